"""Changes that were found and may still be growing. They must neither raise another alarm nor hide another leak."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.detection.sequential.changes import Changes
from leakkit.detection.sequential.signatures import Signatures

# Our estimates, which benchmarks/detect_years.py and detect_false_alarms.py measure together.
_SIGNATURE_ERROR = 0.15  # of a leak's effect on a channel, as a share of it
_SHARED_ERROR = 0.06  # and as a share of its typical effect on all pressures
_GROWING_STDS = 3.0  # standard deviations at which a track counts as still growing
_FEWEST_PLACES, _LEAST_LOG_ODDS = 8, -8  # the pipes that stay plausible at least, and the odds that rule one out
_LONGEST_PAUSE = 72  # hours without growth after which more of it is another leak
_RELOCATION_FACTOR = 1.3  # how much stronger a signal must be to revise where the leak is


@dataclass(eq=False)
class Track:
    start: int  # hours, as are the next two
    detected: int
    until: int  # up to when it is taken to grow
    sign: float
    causes: Array  # the plausible ones
    log_probabilities: Array
    strength: float  # of the clearest signal, in standard deviations
    rate: float  # how fast it may be growing, per hour
    growing: bool
    jump: float  # its size, if it came suddenly

    def directions(self, changes: Changes, model: Signatures) -> tuple[Array, Array]:
        """For each shape of change, the mean signature, and its covariance for not knowing the place."""
        share, signatures = np.exp(self.log_probabilities), model.mean[:, self.causes]
        # Places are compared at the size that moves the channels equally.
        size = np.linalg.norm(signatures / np.sqrt(changes.covariance[0].diagonal())[:, None], axis=0) + 1e-30
        scale = size[share.argmax()] / size
        mean = signatures @ (share * scale)
        apart = (signatures * scale - mean[:, None]) * np.sqrt(share)
        return mean + changes.load[:, None] * (model.slope[:, self.causes] @ (share * scale)), 4 * apart @ apart.T


def model_error(effect: Array, model: Signatures) -> Array:
    """The covariance of the model's error in an `effect` (shapes × channels)."""
    typical = (effect**2 @ model.is_pressure) / max(model.is_pressure.sum(), 1)
    variance = (_SIGNATURE_ERROR * effect) ** 2 + _SHARED_ERROR**2 * typical[:, None] * model.is_pressure
    return variance[:, :, None] * np.eye(effect.shape[1])


def plausible(odds: Array) -> tuple[Array, Array]:
    """The causes that are not ruled out, and their log probabilities."""
    odds = odds - odds.max()
    # The model cannot tell neighbours apart as surely as the noise alone suggests.
    while np.exp(odds).sum() < min(_FEWEST_PLACES, 1 + np.isfinite(odds).sum() / 50) - 0.5:
        odds = 0.7 * odds
    causes = np.flatnonzero(odds > _LEAST_LOG_ODDS)
    return causes, odds[causes] - special.logsumexp(odds[causes])


def site_odds(changes: Changes, model: Signatures, sign: float, pipes: int) -> Array:
    """The log likelihood of each pipe for one shape of change, allowing for the model's error and for absurd sizes."""
    score, information = changes.fits(changes.signatures(model, slice(pipes)))
    return (sign * score[0]).clip(0) ** 2 / (information[0] + (2 / model.total) ** 2) / 2


def allowing_growth(changes: Changes, model: Signatures, tracks: Sequence[Track], hours: Array) -> Changes:
    """With room for what each track may have grown at its known rate in so many `hours`."""
    for track in tracks:
        mean, spread = track.directions(changes, model)
        shape = mean[:, :, None] * mean[:, None] + spread + model_error(mean, model)
        changes = changes.widened(shape * ((track.rate * hours) ** 2)[:, None, None])
    return changes


def allowing_steps(changes: Changes, model: Signatures, tracks: Sequence[Track], now: int, ages: Array) -> Changes:
    """With room for what the regressors leave of a sudden change, whose effect is not linear in the state."""
    gauges = np.arange(len(model.mean)) < len(model.noise)
    for track in tracks:
        effect = track.directions(changes, model)[0] * track.jump * gauges
        left = model_error(effect, model) + _SIGNATURE_ERROR**2 * effect[:, :, None] * effect[:, None]
        fading = 1 / (1 + (now - track.start) / 72) / (ages / 24).clip(1)
        changes = changes.widened(left * fading[:, None, None])
    return changes


class Attribution:
    """Gives the tracks as much of a change as they can explain. `rest` is what a new leak must stand out from."""

    def __init__(self, changes: Changes, model: Signatures, tracks: Sequence[Track]) -> None:
        self._model, self.tracks, self.rest = model, tracks, changes
        count = len(changes.size)
        self.sizes, self.strengths = np.zeros((2, count, len(tracks)))
        if not tracks:
            return
        means, spreads = zip(*(track.directions(changes, model) for track in tracks), strict=True)
        signatures, signs = np.stack(means, axis=-1), np.array([track.sign for track in tracks])
        wide = 1e6 / changes.fits(signatures)[1].clip(1e-6)
        freed = [wide[:, at, None, None] * mean[:, :, None] * mean[:, None] for at, mean in enumerate(means)]
        self._pick(changes, signatures, signs, np.stack(freed, axis=1))
        # Those that show nothing are held back, so that two that look alike do not trade large sizes.
        room = np.where(self.strengths > 0, wide, wide * 1e-5)
        covariance = changes.covariance + (signatures * room[:, None]) @ signatures.mT
        weighted = np.linalg.solve(covariance, changes.size[..., None])
        self.sizes = room * (weighted * signatures).sum(axis=1)
        squares = (self.sizes**2).T[:, :, None, None]
        self._own = [
            (4 * square + 25e-6 * wide[:, at, None, None]) * mean[:, :, None] * mean[:, None] + square * spread
            for at, (mean, square, spread) in enumerate(zip(means, squares, spreads, strict=True))
        ]
        errors = sum(square * model_error(mean, model) for square, mean in zip(squares, means, strict=True))
        self._base = changes.widened(np.asarray(errors))
        self.rest = self._base.widened(np.sum(self._own, axis=0))

    def follow(self, now: int, ages: Array, pipes: int) -> None:
        """Note which tracks still grow, and place them better when they show more clearly."""
        for at, track in enumerate(self.tracks):
            shown = self.strengths[:, at] > 0
            if not shown.any() or track.until < now - _LONGEST_PAUSE - ages[0]:
                continue
            track.until = max(track.until, now - int(ages[shown].min()))
            best = int(self.strengths[:, at].argmax())
            if self.strengths[best, at] > _RELOCATION_FACTOR * track.strength and track.causes[0] < pipes:
                others = [one for other, one in enumerate(self._own) if other != at]
                odds = site_odds(self._base.widened(np.sum(others, axis=0))[[best]], self._model, track.sign, pipes)
                before = np.full(pipes, track.log_probabilities.max() - 10)
                before[track.causes] = track.log_probabilities
                track.causes, track.log_probabilities = plausible((odds + before) / 2)
                track.strength = float(self.strengths[best, at])

    def _pick(self, changes: Changes, signatures: Array, signs: Array, freed: Array) -> None:
        shapes = np.arange(len(freed))
        for _ in self.tracks:
            score, information = changes.fits(signatures)
            strength = signs * score / np.sqrt(information) * (self.strengths == 0)
            best = strength.argmax(axis=1)
            shown = strength[shapes, best] > _GROWING_STDS
            if not shown.any():
                break
            self.strengths[shapes[shown], best[shown]] = strength[shapes, best][shown]
            changes = changes.widened(freed[shapes, best] * shown[:, None, None])
