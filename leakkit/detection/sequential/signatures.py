"""How wrong the model's signature of a change may be."""

from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import LEAK, REPAIR, SENSOR
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.survey import Survey

_CUT_OFF = 1e-3  # of the largest effect: a gauge with less lies beyond a tank, a pump or a PRV
# Our estimates:
_LEAST_GAUGE_ERROR = 0.3  # of the signature's error at the usual gauge, for one at which the signature is 0
_COMMON_ERROR = 2.0  # the error that all pressures share, as a multiple of each one's own
_GROWING_MISFIT = (0.08, 0.5)  # the least and the most for a known signature, which changes as a leak grows
_OWN_PIPES = 0.2  # the share of the pipes' error that each gauge has for itself
_KNOWN_SHARE = 0.05  # the least error of a known change's signature
_KNOWN_WIDENING = 2.0  # on its errors, so that what they leave is taken for no new change


def moved_pressures(survey: Survey, signature: Array) -> Array:
    """By channel: whether it is a pressure that a change of this `signature` reaches."""
    size = np.linalg.norm(signature, axis=1) * survey.is_pressure
    return np.asarray(size > _CUT_OFF * size.max())


def signature_errors(survey: Survey, signature: Array, misfit: float, kind: str) -> Array:
    """Independent errors, as columns, of a `signature` (channels × modulations) that is wrong by the share `misfit`.

    All pressures share the first, and each gauge's part has its own. A zone's total does not depend on the pipes.
    """
    channels, terms = signature.shape
    is_gauge, of_pipes = np.arange(channels) < len(survey.cohort), survey.pipe_error * (kind != SENSOR)
    misfit, shared = np.hypot(misfit, _OWN_PIPES * of_pipes), np.hypot(_COMMON_ERROR * misfit, of_pipes)
    is_moved = moved_pressures(survey, signature)
    usual = np.sqrt((signature[is_moved] ** 2).sum(axis=0) / max(is_moved.sum(), 1))
    anywhere = np.einsum("cg,mn->cmgn", survey.transform[:, is_moved], np.diag(_LEAST_GAUGE_ERROR * usual))
    own = survey.transform[:, None, is_gauge] * signature[is_gauge].T
    common = survey.to_series(signature * survey.is_pressure[:, None])
    return np.hstack([one.reshape(channels * terms, -1) for one in (shared * common, misfit * own, misfit * anywhere)])


def split_signature_errors(survey: Survey, signature: Array, misfit: float, kind: str) -> tuple[Array, Array]:
    """The same as each series' own (series × modulations × errors), and the one that all share."""
    errors = signature_errors(survey, signature, misfit, kind).reshape(*signature.shape, -1)
    variance, axes = np.linalg.eigh(errors[..., 1:] @ errors[..., 1:].mT)
    return axes * np.sqrt(variance.clip(0))[:, None], errors[..., 0]


class Expected(NamedTuple):
    """A known change's signature, as series × modulations."""

    mean: Array
    std: Array


def expected_signature(survey: Survey, change: Change, now: int) -> Expected:
    each, gauges = survey.signatures[..., change.causes], len(survey.cohort)
    if change.kind in (LEAK, REPAIR):
        each = survey.secant(change.reached(np.array([now])), change.causes)[0]
    mean = each * change.factors @ change.probabilities
    apart = each * change.factors - mean[..., None]
    # The totals give the flow, wherever in its zone a leak is. So only its zone is in doubt there.
    apart[gauges:] = each[gauges:] - (each[gauges:] @ change.probabilities)[..., None]
    errors = signature_errors(survey, mean, float(np.clip(change.misfit, *_GROWING_MISFIT)), change.kind)
    variance = survey.to_series(apart) ** 2 @ change.probabilities + (errors**2).sum(axis=1).reshape(mean.shape)
    std = np.sqrt(variance + (_KNOWN_SHARE * survey.to_series(mean)) ** 2)
    return Expected(survey.to_series(mean), _KNOWN_WIDENING * std)
