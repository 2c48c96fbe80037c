"""The search for a layout, and its figures from simulated leaks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from leakkit._checks import whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.placement.distance.confusion import SIZE_PRECISION, Confusion
from leakkit.placement.distance.evidence import Evidence, evidence
from leakkit.placement.problem import Choice, Problem, Step, sample_note, with_one_more
from leakkit.search.subsets import best_first, local_search, local_steps

_ROWS = 24  # a day of hourly readings
_TRIALS = 6000  # simulated leaks; a share of them then has a standard error of at most 0.7%
_TRIAL_BLOCKS = 48  # a memory budget
_NEAR_M = 300.0  # BattLeDIM's distance for a leak to count as found
_MIN_SIGNAL_STD = 3.0  # standard deviations below which a leak cannot be told from noise, by the usual convention


def choose(problem: Problem, *, rows: int = _ROWS, sweeps: int = 3) -> Choice:
    """Minimise the mean distance along pipes from a leak to the pipe that would be ranked first.

    Args:
        rows: How many readings, spread over the day, there are of the leak, and as many before it.
        sweeps: How many times over each sensor may be moved to a better site.
    """
    sweeps, limits = whole("sweeps", sweeps, 0), problem.limits
    trials = Objective(problem, rows=rows)
    known, confusion = trials.evidence, Confusion(trials.evidence, problem.seed)
    with progress("Placing sensors", local_steps(limits, sweeps)) as tick:
        layout = local_search(confusion.value, confusion.extend, limits, sweeps=sweeps, tick=tick)
        layout = best_first(confusion.extend, layout)
    curve = [trials.step(layout[:size]) for size in range(0 if known.installed else 1, len(layout) + 1)]
    one_more = with_one_more(layout, len(problem.candidates), confusion.extend, trials.step)
    metres = trials.distances(layout).mean(axis=0)
    by_pipe = pd.Series(metres, problem.net.link_ids[known.pipes[: len(metres)]].rename("pipe"), name="mean_distance_m")
    return Choice(curve[-1], curve, one_more, by_pipe=by_pipe, notes=_notes(problem, known, layout))


class Trials:
    """Simulated leaks on the watched pipes. A site has the same errors in every layout, so layouts compare fairly."""

    def __init__(self, known: Evidence, seed: int) -> None:
        self.evidence, self._seed, self._errors = known, seed, dict[int, Array]()
        self._leaks = np.arange(len(known.metres))
        self._repeats = -(-_TRIALS // len(self._leaks))
        shape = (len(known.shared), known.shared.shape[2], self._repeats * len(self._leaks))
        self._draws = np.random.default_rng([seed, 3]).standard_normal(shape, dtype=np.float32)

    def step(self, layout: Sequence[int]) -> Step:
        return Step(layout, self.figures(layout))

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        metres = self.distances(layout)
        return {"mean_distance_m": float(metres.mean()), "within_300_m": float((metres <= _NEAR_M).mean())}

    def distances(self, layout: Sequence[int]) -> Array:
        """Repeats × leaks: from the leak to the likeliest pipe, whatever size of leak that needs."""
        sites = [*self.evidence.installed, *layout]
        whitening, signal = self.evidence.whitened(sites)
        signal = signal.reshape(-1, signal.shape[-1])
        errors = (whitening @ np.stack([self._error(site) for site in sites], axis=1)).reshape(len(signal), -1)
        seen = errors + np.tile(signal[:, self._leaks], self._repeats)
        power = (signal**2).sum(axis=0) + SIZE_PRECISION
        templates = np.vstack([signal, np.full(len(power), SIZE_PRECISION)]) / np.sqrt(power)
        seen = np.vstack([seen, np.ones(seen.shape[1])]).T
        fits = (np.maximum(part @ templates, 0) for part in np.array_split(seen, _TRIAL_BLOCKS))
        found = np.concatenate([(fit * fit - np.log(power)).argmax(axis=1) for fit in fits])
        return self.evidence.metres[self._leaks, found.reshape(self._repeats, -1)]

    def _error(self, site: int) -> Array:
        if site not in self._errors:
            sensor = self.evidence.sensors[site]
            own = np.random.default_rng([self._seed, 4, sensor.on_link, sensor.index])
            shared = (self.evidence.shared[:, site, None] @ self._draws)[:, 0]
            self._errors[site] = shared + own.standard_normal(shared.shape)
        return self._errors[site]


class Objective(Trials):
    def __init__(self, problem: Problem, *, rows: int = _ROWS) -> None:
        super().__init__(evidence(problem, whole("rows", rows, 1)), problem.seed)


def _notes(problem: Problem, known: Evidence, layout: Sequence[int]) -> tuple[str, ...]:
    watched = len(known.metres)
    notes = sample_note(watched, len(problem.pipes), "pipes")
    signal = known.whitened([*known.installed, *layout])[1][..., :watched]
    if (faint := np.mean((signal**2).sum(axis=(0, 1)) < _MIN_SIGNAL_STD**2)) > 0.5:
        size = f"{problem.leak_flow * 1e3:g} L/s"
        notes.append(f"On {faint:.0%} of the pipes these sensors cannot tell a leak of {size} from noise.")
    return tuple(notes)
