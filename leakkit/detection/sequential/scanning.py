"""The test itself: the odds that something began within a window, and if they are high, what it was and when."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.detection.sequential.changes import Changes, Window
from leakkit.detection.sequential.signatures import Signatures
from leakkit.detection.sequential.tracks import model_error, site_odds

# Our estimates, which benchmarks/detect_years.py and detect_false_alarms.py measure together.
LEAST_DURATION = 4  # hours for which a change must hold, so that a fire or a flushing is no leak
SUDDEN_LOG_ODDS = 6.0  # log odds of a step over a ramp at which a change is surely sudden
_PRIOR_SIZE = 4.0  # the size of the changes that are looked for, in standard deviations
_MOST_ONSETS = 12  # that one shape stands for, as less is known about the noise over weeks
_SENSOR_MARGIN = 4.0  # log odds by which an instrument must beat every leak


@dataclass(frozen=True)
class Scan:
    """Every so many hours, the last `length` are searched for changes of each age: steps, or in slow ones ramps."""

    length: int
    every: int
    ages: tuple[int, ...]
    slow: bool


SCANS = (
    Scan(8 * 24, 3, (4, 7, 12, 20, 32, 48), False),
    Scan(21 * 24, 12, (48, 96, 192), True),
    Scan(63 * 24, 24, (14 * 24, 28 * 24), True),
)


@dataclass(frozen=True)
class Evidence:
    leak: float  # log odds, summed over onsets
    other: float  # the same for a fall in losses or an instrument's change
    shape: int  # the one that shows the stronger of the two best


@dataclass(frozen=True, eq=False)
class Cause:
    index: int
    sign: float
    strength: float  # standard deviations
    odds: Array  # of each cause


@dataclass(frozen=True)
class Onset:
    shape: str  # "step", "ramp" or "pulse"
    age: int
    length: int  # of a pulse
    size: float
    margin: float  # log odds of the best step over the best ramp


def log_odds(score: Array, information: Array, size: Array | float) -> Array:
    """The log Bayes factor of a positive size, half-normal with scale `size`, against none.

    `score` and `information` are s'C⁻¹r and s'C⁻¹s for the signature s, the residual r and its covariance C.
    """
    gain = 1 + information * np.square(size)
    z = score * size / np.sqrt(gain)
    return z**2 / 2 + special.log_ndtr(z) + np.log(2 / np.sqrt(gain))


def evidence_of(changes: Changes, model: Signatures, ages: Array, pipes: int) -> Evidence:
    """A Shiryaev-Roberts sum: while nothing changes, it exceeds a large A about once in A hours."""
    sites = len(model.sites)
    score, information = changes.fits(changes.signatures(model, np.r_[model.sites, pipes : model.mean.shape[1]]))
    size = (_PRIOR_SIZE / np.sqrt(information)).clip(max=model.total / 2)
    onsets = np.log(np.diff(ages, prepend=0).clip(max=_MOST_ONSETS))[:, None]
    leak = log_odds(score[:, :sites], information[:, :sites], size[:, :sites]) + onsets - np.log(sites)
    score[:, sites:] = -np.abs(score[:, sites:])
    other = log_odds(-score, information, size) + onsets - np.log(score.shape[1])
    totals = [float(one.max() + np.log(np.exp(one - one.max()).sum())) for one in (leak, other)]
    return Evidence(totals[0], totals[1], int(np.maximum(leak.max(axis=1), other.max(axis=1)).argmax()))


def likeliest(changes: Changes, model: Signatures, pipes: int) -> Cause:
    """For one shape of change. An instrument that a leak can mimic is taken for a leak."""
    score, information = (one[0] for one in changes.fits(changes.signatures(model, slice(None))))
    odds = score**2 / (information + (2 / model.total) ** 2) / 2
    leak, instrument = int(odds[:pipes].argmax()), pipes + int(odds[pipes:].argmax())
    effect = changes.signatures(model, np.array([leak]))[..., 0] * score[leak] / information[leak]
    loose, sign = changes.widened(model_error(effect, model)), float(np.sign(score[leak]))
    places = site_odds(loose, model, sign, pipes)
    instrument_score, instrument_information = loose.fits(changes.signatures(model, np.array([instrument])))
    instrument_odds = instrument_score.item() ** 2 / instrument_information.item() / 2
    if odds[instrument] > odds[leak] + _SENSOR_MARGIN and instrument_odds > places.max():
        only = np.where(np.arange(len(odds)) == instrument, 0, -np.inf)
        return Cause(instrument, float(np.sign(score[instrument])), float(np.sqrt(2 * odds[instrument])), only)
    return Cause(int(places.argmax()), sign, float(np.sqrt(2 * odds[leak])), places / 2)


def onset(window: Window, seen: Changes, span: int, model: Signatures, cause: Cause) -> Onset:
    """The shape in time that fits the cause best. `seen` is the change that was found, with room for others."""
    oldest = min(int(window.age[0]) - 6, 3 * span if window.slow else 96)
    ages = np.unique(np.r_[1 : min(oldest, 48), np.linspace(1, oldest, 80).round()]).astype(int)
    ramps = ages[ages >= 12][::2]
    pulses = np.array([(age, length) for age in range(2, 13) for length in range(1, min(age, LEAST_DURATION + 1))])
    boxes = window.steps(pulses[:, 0]) - window.steps(pulses[:, 0] - pulses[:, 1])
    profiles = np.c_[window.steps(ages), window.ramps(ramps), boxes]
    changes = window.changes(profiles, np.full(profiles.shape[1], span))
    # All shapes are read through one filter, which is blind to the other changes.
    signature = seen.signatures(model, np.array([cause.index]))[0, :, 0]
    weights = np.linalg.solve(seen.covariance[0], signature)
    weights /= weights @ signature
    variance = weights @ (changes.covariance - window.drift(np.array([span]))) @ weights
    sizes = changes.size @ weights
    odds = (cause.sign * sizes).clip(0) ** 2 / variance / 2
    step, ramp, pulse = np.split(odds, [len(ages), len(ages) + len(ramps)])
    margin = float(step.max() - ramp.max(initial=0))
    # A clear step would have been found in the short window.
    is_step = not len(ramps) or margin > SUDDEN_LOG_ODDS * window.slow
    best = int(step.argmax() if is_step else len(ages) + ramp.argmax())
    if pulse.max() > max(step.max(), odds[best]):
        return Onset("pulse", *pulses[pulse.argmax()].tolist(), 0.0, 0.0)  # type: ignore[call-arg]
    # For the size, a water balance is worth more than pressures that rest on the model.
    effect = signature * sizes[best] * (np.arange(len(signature)) < len(model.noise))
    covariance = changes.covariance[best] + model_error(effect[None], model)[0] + np.outer(effect, effect) / 4
    weights = np.linalg.solve(covariance + seen.covariance[0], signature)
    size = changes.size[best] @ weights / (weights @ signature)
    size = size if size * sizes[best] > 0 else sizes[best]
    return Onset("step" if is_step else "ramp", int(np.r_[ages, ramps][best]), 0, float(size), margin)
