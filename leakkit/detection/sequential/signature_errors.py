"""How wrong the model's signature of a change may be."""

from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import LEAK, REPAIR, SENSOR
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.channel_model import ChannelModel

# Our estimates:
_MIN_MOVED_SHARE = 1e-3  # of a change's largest effect; a gauge that moves less lies beyond a tank, a pump or a PRV
_MIN_GAUGE_ERROR_SHARE = 0.3  # the error at a gauge whose signature is 0, as a share of that at a typical gauge
_COMMON_ERROR_FACTOR = 2.0  # the error that all pressures share, as a multiple of each one's own
_OWN_PIPE_ERROR_SHARE = 0.2  # of the pipes' error, that each gauge has for itself
_KNOWN_MISFIT_LIMITS = (0.08, 0.5)  # for a known change, whose signature alters as it grows
_MIN_KNOWN_ERROR_SHARE = 0.05  # of a known change's signature, in every series
_KNOWN_STD_FACTOR = 2.0  # on those errors, so that what they leave is not taken for a new change


def moved_pressures(channel_model: ChannelModel, signature: Array) -> Array:
    """By channel: whether it is a pressure that a change of this `signature` reaches."""
    size = np.linalg.norm(signature, axis=1) * channel_model.is_pressure
    return np.asarray(size > _MIN_MOVED_SHARE * size.max())


def signature_errors(channel_model: ChannelModel, signature: Array, misfit: float, kind: str) -> Array:
    """Independent errors, as columns, of a `signature` (channels × modulations) that is wrong by the share `misfit`.

    All pressures share the first error, and each gauge has its own. A zone's total has none, because it does not depend
    on the pipes. This is equation 27 in docs/methods/detection.md.
    """
    channels, terms = signature.shape
    is_gauge, of_pipes = np.arange(channels) < len(channel_model.cohort), channel_model.pipe_error * (kind != SENSOR)
    misfit, shared = (
        np.hypot(misfit, _OWN_PIPE_ERROR_SHARE * of_pipes),
        np.hypot(_COMMON_ERROR_FACTOR * misfit, of_pipes),
    )
    is_moved = moved_pressures(channel_model, signature)
    usual = np.sqrt((signature[is_moved] ** 2).sum(axis=0) / max(is_moved.sum(), 1))
    anywhere = np.einsum("cg,mn->cmgn", channel_model.transform[:, is_moved], np.diag(_MIN_GAUGE_ERROR_SHARE * usual))
    own = channel_model.transform[:, None, is_gauge] * signature[is_gauge].T
    common = channel_model.to_series(signature * channel_model.is_pressure[:, None])
    return np.hstack([one.reshape(channels * terms, -1) for one in (shared * common, misfit * own, misfit * anywhere)])


def split_signature_errors(
    channel_model: ChannelModel, signature: Array, misfit: float, kind: str
) -> tuple[Array, Array]:
    """`signature_errors` in two parts: each series' own (series × modulations × errors), and the shared one."""
    errors = signature_errors(channel_model, signature, misfit, kind).reshape(*signature.shape, -1)
    variance, axes = np.linalg.eigh(errors[..., 1:] @ errors[..., 1:].mT)
    return axes * np.sqrt(variance.clip(0))[:, None], errors[..., 0]


class ExpectedSignature(NamedTuple):
    """A known change's signature, as series × modulations."""

    mean: Array
    std: Array


def expected_signature(channel_model: ChannelModel, change: Change, now: int) -> ExpectedSignature:
    """The mean and std of a known change's signature, over its possible causes and the errors of each."""
    each, gauges = channel_model.signatures[..., change.causes], len(channel_model.cohort)
    if change.kind in (LEAK, REPAIR):
        each = channel_model.secant(change.reached(np.array([now])), change.causes)[0]
    mean = each * change.factors @ change.probabilities
    apart = each * change.factors - mean[..., None]
    # The totals give the flow, wherever in its zone a leak is. So only its zone is in doubt there.
    apart[gauges:] = each[gauges:] - (each[gauges:] @ change.probabilities)[..., None]
    errors = signature_errors(channel_model, mean, float(np.clip(change.misfit, *_KNOWN_MISFIT_LIMITS)), change.kind)
    variance = channel_model.to_series(apart) ** 2 @ change.probabilities + (errors**2).sum(axis=1).reshape(mean.shape)
    std = np.sqrt(variance + (_MIN_KNOWN_ERROR_SHARE * channel_model.to_series(mean)) ** 2)
    return ExpectedSignature(channel_model.to_series(mean), _KNOWN_STD_FACTOR * std)
