"""How well the best explanation fits, and reasons to doubt it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Verdict:
    explained: float
    misfit: float
    sensor_fault: float
    readings: pd.DataFrame | None
    warnings: tuple[str, ...]
    details: dict[str, Any]


def judge(contrast: Contrast, found: Posterior) -> Verdict:
    return Verdict(0.0, 0.0, 0.0, None, (), {"fit": contrast.fit, "contrast": contrast, "found": found})
