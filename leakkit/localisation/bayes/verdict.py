"""How well the best explanation fits, and the explanation that is no leak at all: a sensor that jumped."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.posterior import Posterior

_JUMP_SPAN = 2 * np.log(1e3)  # a jump has either sign, and a log-uniform size over three decades


@dataclass(frozen=True, eq=False)
class Verdict:
    """See `Location`."""

    explained: float
    misfit: float
    readings: pd.DataFrame


def judge(contrast: Contrast, found: Posterior) -> Verdict:
    left, whole = contrast.misfit(found.residual), contrast.misfit(contrast.bare)
    explained = float(np.clip(1 - (left / whole) ** 2, 0, 1)) if whole > 0 else 0.0
    return Verdict(explained, left, _readings(contrast, found))


def sensor_jump(contrast: Contrast) -> tuple[float, str]:
    """The log evidence that one sensor jumped when the leak was said to start, and the likeliest such sensor."""
    conditions, channels = contrast.fit.conditions, contrast.linear.channels
    net, is_sensor = conditions.net, np.isin(conditions.kinds, ("pressure", "flow"))
    labels, inputs = list(conditions.labels[is_sensor]), []
    for at, one in enumerate(conditions.inputs):
        if one.is_measured:
            inputs.append(at)
            labels.append(f"{one.kind}:{(net.node_ids if one.kind == 'head' else net.link_ids)[one.index]}")
    steps = np.concatenate([channels["gauge"][..., is_sensor], channels["input"][..., inputs]], axis=-1)
    steps, bare, weights = contrast.project(steps[contrast.states]), contrast.bare, contrast.precision
    chi2 = (weights @ (steps * bare[:, None])) ** 2 / (weights @ steps**2 + 1e-300)
    gain = 0.5 * chi2 - 0.5 * np.log(chi2 / (2 * np.pi) + 0.25) - np.log(_JUMP_SPAN)
    each = special.logsumexp((contrast.log_norm - 0.5 * weights @ bare**2)[:, None] + gain, axis=0)
    return float(special.logsumexp(each) - np.log(len(each))), labels[int(each.argmax())]


def _readings(contrast: Contrast, found: Posterior) -> pd.DataFrame:
    fit, nothing = contrast.fit, np.zeros((1, 0))
    best = contrast.changes(found.links[:1], found.coefficients[:1])[0][..., 0]
    bare = contrast.changes(nothing.astype(int), nothing)[0][..., 0]
    fitted = -contrast.mean(bare)
    # Over the suspect rows, what the fit put down to shifts or left over is part of the measured change too.
    left = pd.DataFrame(fit.left + fit.effect_of_shifts()[fit.state] - fit.row_effect(contrast.linear.channels))
    left = left[fit.weight > 0.5].groupby(fit.suspect[fit.weight > 0.5]).mean().reindex([False, True]).fillna(0)
    columns = {"measured": fitted + np.diff(left, axis=0)[0], "modelled": contrast.mean(best - bare)}
    table = pd.DataFrame(columns | {"noise": fit.model.noise(fit.fast_scales)}, fit.conditions.labels)
    return table[np.isin(fit.conditions.kinds, ("pressure", "flow"))]
