"""How well the best explanation fits, and the explanation that is no leak at all: a sensor that jumped."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from leakkit._types import Array
from leakkit.error_model.sources import Emitter
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.sizes import FLAT_INFORMATION

_JUMP_SPAN = 2 * np.log(1e3)  # a jump has either sign, and a log-uniform size over three decades; our estimate
_MIN_ROW_WEIGHT = 0.5  # rows that the fit has faded by more are left out of the table of readings


@dataclass(frozen=True, eq=False)
class Verdict:
    """See `Location`."""

    explained: float
    misfit: float
    readings: pd.DataFrame


def judge(contrast: Contrast, leaks: tuple[Emitter, ...], residual: Array) -> Verdict:
    """The verdict on `leaks`, which leave `residual`."""
    misfit, whole = contrast.misfit(residual), contrast.misfit(contrast.null_residual)
    explained = float(np.clip(1 - (misfit / whole) ** 2, 0, 1)) if whole > 0 else 0.0
    return Verdict(explained, misfit, _readings(contrast, leaks))


def sensor_jump(contrast: Contrast) -> tuple[float, str]:
    """The log evidence that one sensor jumped when the leak was said to start, and the likeliest such sensor."""
    conditions, sensitivities = contrast.fit.conditions, contrast.linear.sensitivities
    is_sensor, inputs = conditions.is_sensor, [at for at, one in enumerate(conditions.inputs) if one.is_measured]
    labels = [*conditions.labels[is_sensor], *(conditions.input_labels[at] for at in inputs)]
    steps = np.concatenate([sensitivities["gauge"][..., is_sensor], sensitivities["input"][..., inputs]], axis=-1)
    steps, residual, weights = contrast.project(steps[contrast.states]), contrast.null_residual, contrast.precision
    chi2 = (weights @ (steps * residual[:, None])) ** 2 / (weights @ steps**2 + 1e-300)
    gain = 0.5 * chi2 - 0.5 * np.log(chi2 / (2 * np.pi) + FLAT_INFORMATION) - np.log(_JUMP_SPAN)
    each = special.logsumexp((contrast.log_norm - 0.5 * weights @ residual**2)[:, None] + gain, axis=0)
    return float(special.logsumexp(each) - np.log(len(each))), labels[int(each.argmax())]


def _readings(contrast: Contrast, leaks: tuple[Emitter, ...]) -> pd.DataFrame:
    fit, without = contrast.fit, contrast.mean_change(())
    # The measured change is that of the fitted leaks, and whatever the fit put down to shifts or noise.
    used = fit.weight > _MIN_ROW_WEIGHT
    rest = pd.DataFrame(fit.shifts_and_noise()[used]).groupby(fit.suspect[used]).mean().reindex([False, True]).fillna(0)
    columns = {"measured": np.diff(rest, axis=0)[0] - without, "modelled": contrast.mean_change(leaks) - without}
    table = pd.DataFrame(columns | {"noise": fit.model.noise(fit.fast_scales)}, fit.conditions.labels)
    return table[fit.conditions.is_sensor]
