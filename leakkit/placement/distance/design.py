"""The search for a layout, and its figures from simulated leaks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from leakkit._checks import whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.placement.distance.signal_model import SignalModel, signal_model
from leakkit.placement.distance.surrogate import SIZE_PRECISION, Surrogate
from leakkit.placement.problem import Choice, Problem, ScoredLayout, sample_note, with_one_more
from leakkit.search.subsets import best_first, local_search, local_steps

_ROWS = 24  # a day of hourly readings
_SIMULATED_LEAKS = 6000  # a share of so many has a standard error of at most 0.7%
_BLOCKS = 48  # a memory budget
_NEAR_M = 300.0  # BattLeDIM's distance for a leak to count as found
_MIN_SIGNAL_STD = 3.0  # standard deviations below which a leak cannot be told from noise, by the usual convention


def choose(problem: Problem, *, rows: int = _ROWS, sweeps: int = 3) -> Choice:
    """Minimise the mean distance along pipes from a leak to the pipe that would be ranked first.

    Args:
        rows: How many readings, spread over the day, there are of the leak, and as many before it.
        sweeps: How many times over each sensor may be moved to a better site.
    """
    sweeps, limits = whole("sweeps", sweeps, 0), problem.limits
    simulated = Objective(problem, rows=rows)
    signals, surrogate = simulated.signals, Surrogate(simulated.signals, problem.seed)
    with progress("Placing sensors", local_steps(limits, sweeps)) as tick:
        layout = local_search(surrogate.value, surrogate.extend, limits, sweeps=sweeps, tick=tick)
        layout = best_first(surrogate.extend, layout)
    curve = [simulated.step(layout[:size]) for size in range(0 if signals.installed else 1, len(layout) + 1)]
    one_more = with_one_more(layout, len(problem.candidates), surrogate.extend, simulated.step)
    metres = simulated.distances(layout).mean(axis=0)
    pipes = problem.net.link_ids[signals.pipes[: len(metres)]].rename("pipe")
    by_pipe = pd.Series(metres, pipes, name="mean_distance_m")
    return Choice(curve[-1], curve, one_more, by_pipe=by_pipe, notes=_notes(problem, signals, layout))


class SimulatedLeaks:
    """Simulated leaks on the watched pipes. A site has the same errors in every layout, so layouts compare fairly."""

    def __init__(self, signals: SignalModel, seed: int) -> None:
        self.signals, self._seed, self._errors = signals, seed, dict[int, Array]()
        self._leaks = np.arange(len(signals.metres))
        self._repeats = -(-_SIMULATED_LEAKS // len(self._leaks))
        shape = (len(signals.shared), signals.shared.shape[2], self._repeats * len(self._leaks))
        self._draws = np.random.default_rng([seed, 3]).standard_normal(shape, dtype=np.float32)

    def step(self, layout: Sequence[int]) -> ScoredLayout:
        return ScoredLayout(layout, self.figures(layout))

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        """The mean distance is equation 5 in docs/methods/placement.md."""
        metres = self.distances(layout)
        return {"mean_distance_m": float(metres.mean()), "within_300_m": float((metres <= _NEAR_M).mean())}

    def distances(self, layout: Sequence[int]) -> Array:
        """Repeats × leaks: metres from the leak to the likeliest pipe by equation 4 in docs/methods/placement.md."""
        sites = [*self.signals.installed, *layout]
        whitening, signal = self.signals.whitened(sites)
        signal = signal.reshape(-1, signal.shape[-1])
        errors = (whitening @ np.stack([self._error(site) for site in sites], axis=1)).reshape(len(signal), -1)
        seen = errors + np.tile(signal[:, self._leaks], self._repeats)
        squared_norm = (signal**2).sum(axis=0) + SIZE_PRECISION
        templates = np.vstack([signal, np.full(len(squared_norm), SIZE_PRECISION)]) / np.sqrt(squared_norm)
        seen = np.vstack([seen, np.ones(seen.shape[1])]).T
        fits = (np.maximum(part @ templates, 0) for part in np.array_split(seen, _BLOCKS))
        found = np.concatenate([(fit * fit - np.log(squared_norm)).argmax(axis=1) for fit in fits])
        return self.signals.metres[self._leaks, found.reshape(self._repeats, -1)]

    def _error(self, site: int) -> Array:
        """States × simulated leaks: the error of one site's reading."""
        if site not in self._errors:
            sensor = self.signals.sensors[site]
            own = np.random.default_rng([self._seed, 4, sensor.on_link, sensor.index])
            shared = (self.signals.shared[:, site, None] @ self._draws)[:, 0]
            self._errors[site] = shared + own.standard_normal(shared.shape)
        return self._errors[site]


class Objective(SimulatedLeaks):
    """The mean distance from simulated leaks to the pipe that is ranked first."""

    def __init__(self, problem: Problem, *, rows: int = _ROWS) -> None:
        super().__init__(signal_model(problem, whole("rows", rows, 1)), problem.seed)


def _notes(problem: Problem, signals: SignalModel, layout: Sequence[int]) -> tuple[str, ...]:
    watched = len(signals.metres)
    notes = sample_note(watched, len(problem.pipes), "pipes")
    signal = signals.whitened([*signals.installed, *layout])[1][..., :watched]
    if (faint := np.mean((signal**2).sum(axis=(0, 1)) < _MIN_SIGNAL_STD**2)) > 0.5:
        size = f"{problem.leak_flow * 1e3:g} L/s"
        notes.append(f"On {faint:.0%} of the pipes these sensors cannot tell a leak of {size} from noise.")
    return tuple(notes)
