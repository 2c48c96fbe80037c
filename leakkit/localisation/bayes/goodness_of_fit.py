"""How well the best explanation fits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.error_model.sources import Emitter
from leakkit.localisation.bayes.contrast import Contrast

_MIN_ROW_WEIGHT = 0.5  # rows that the fit has faded by more are left out of the table of readings


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """The fields of `Location` that have these names."""

    explained: float
    misfit: float
    readings: pd.DataFrame


def assess_fit(contrast: Contrast, leaks: tuple[Emitter, ...], residual: Array) -> GoodnessOfFit:
    """How well `leaks` fit, which leave `residual`; equation 16 in docs/methods/bayes.md."""
    misfit, whole = contrast.likelihood.misfit(residual), contrast.likelihood.misfit(contrast.null_residual)
    explained = float(np.clip(1 - (misfit / whole) ** 2, 0, 1)) if whole > 0 else 0.0
    return GoodnessOfFit(explained, misfit, _readings(contrast, leaks))


def _readings(contrast: Contrast, leaks: tuple[Emitter, ...]) -> pd.DataFrame:
    fit, without = contrast.fit, contrast.trials.mean_change(())
    # The measured change is that of the fitted leaks, and whatever the fit put down to shifts or noise.
    used = fit.weight > _MIN_ROW_WEIGHT
    rest = pd.DataFrame(fit.shifts_and_noise()[used]).groupby(fit.suspect[used]).mean().reindex([False, True]).fillna(0)
    columns = {"measured": np.diff(rest, axis=0)[0] - without, "modelled": contrast.trials.mean_change(leaks) - without}
    table = pd.DataFrame(columns | {"noise": fit.model.noise(fit.fast_scales)}, fit.conditions.labels)
    return table[fit.conditions.is_sensor]
