"""The search for a layout, and its figures from simulated leaks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from leakkit._checks import whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.placement.distance.confusion import SIZE_PRECISION, Confusion
from leakkit.placement.distance.evidence import Evidence, evidence
from leakkit.placement.problem import Choice, Problem, Step
from leakkit.search.subsets import Limits, best_first, local_search, local_steps

_TRIALS = 6000
_NEAR_M = 300.0
_FAINT = 3.0  # standard deviations below which a leak cannot be told from noise


def choose(problem: Problem, *, rows: int = 24, sweeps: int = 3) -> Choice:
    """Minimise the mean distance along pipes from a leak to the pipe that would be ranked first.

    Args:
        rows: How many readings, spread over the day, there are of the leak, and as many before it.
        sweeps: How many times over each sensor may be moved to a better site.
    """
    sweeps, limits = whole("sweeps", sweeps, 0), problem.limits
    known = evidence(problem, whole("rows", rows, 1))
    confusion, trials = Confusion(known, problem.seed), Trials(known, problem.seed)
    with progress("Placing sensors", local_steps(limits, sweeps)) as tick:
        layout = local_search(confusion.value, confusion.extend, limits, sweeps=sweeps, tick=tick)
        layout = best_first(confusion.extend, layout)
    curve = [trials.step(layout[:size]) for size in range(0 if known.installed else 1, len(layout) + 1)]
    others, one_more = Limits(len(layout) + 1, limits.costs).open_to(layout), None
    if len(others):
        one_more = trials.step([*layout, int(others[confusion.extend(layout, others).argmin()])])
    metres = trials.distances(layout).mean(axis=0)
    by_pipe = pd.Series(metres, problem.net.link_ids[known.pipes[: len(metres)]].rename("pipe"), name="mean_distance_m")
    return Choice(curve[-1], curve, one_more, by_pipe=by_pipe, notes=_notes(problem, known, layout))


def score(problem: Problem, *, rows: int = 24) -> dict[str, float]:
    return dict(Trials(evidence(problem, whole("rows", rows, 1)), problem.seed).step([]).figures)


class Trials:
    """Each watched leak several times over, with errors that are the same for a site in every layout."""

    def __init__(self, known: Evidence, seed: int) -> None:
        self._known, self._seed, self._errors = known, seed, dict[int, Array]()
        self._leaks = np.arange(len(known.metres))
        self._repeats = -(-_TRIALS // len(self._leaks))
        shape = (len(known.shared), known.shared.shape[2], self._repeats * len(self._leaks))
        self._draws = np.random.default_rng([seed, 3]).standard_normal(shape, dtype=np.float32)

    def step(self, layout: Sequence[int]) -> Step:
        metres = self.distances(layout)
        return Step(
            layout, {"mean_distance_m": float(metres.mean()), "within_300_m": float((metres <= _NEAR_M).mean())}
        )

    def distances(self, layout: Sequence[int]) -> Array:
        """Repeats × leaks: from the leak to the likeliest pipe, whatever size of leak that needs."""
        sites = [*self._known.installed, *layout]
        turn, signal = self._known.whitened(sites)
        signal = signal.reshape(-1, signal.shape[-1])
        errors = (turn @ np.stack([self._error(site) for site in sites], axis=1)).reshape(len(signal), -1)
        seen = errors + np.tile(signal[:, self._leaks], self._repeats)
        power = (signal**2).sum(axis=0) + SIZE_PRECISION
        templates = np.vstack([signal, np.full(len(power), SIZE_PRECISION)]) / np.sqrt(power)
        seen = np.vstack([seen, np.ones(seen.shape[1])]).T
        fits = (np.maximum(part @ templates, 0) for part in np.array_split(seen, 48))
        found = np.concatenate([(fit * fit - np.log(power)).argmax(axis=1) for fit in fits])
        return self._known.metres[self._leaks, found.reshape(self._repeats, -1)]

    def _error(self, site: int) -> Array:
        if site not in self._errors:
            sensor = self._known.sensors[site]
            own = np.random.default_rng([self._seed, 4, sensor.on_link, sensor.index])
            shared = (self._known.shared[:, site, None] @ self._draws)[:, 0]
            self._errors[site] = shared + own.standard_normal(shared.shape)
        return self._errors[site]


def _notes(problem: Problem, known: Evidence, layout: Sequence[int]) -> tuple[str, ...]:
    notes, watched = [], len(known.metres)
    if watched < len(problem.pipes):
        notes.append(f"The figures are for {watched:,} of the {len(problem.pipes):,} pipes, drawn at random.")
    signal = known.whitened([*known.installed, *layout])[1][..., :watched]
    if (faint := np.mean((signal**2).sum(axis=(0, 1)) < _FAINT**2)) > 0.5:
        size = f"{problem.leak_flow * 1e3:g} L/s"
        notes.append(f"On {faint:.0%} of the pipes these sensors cannot tell a leak of {size} from noise.")
    return tuple(notes)
