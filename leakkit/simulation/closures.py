"""Choosing the pipes whose valves are shut or throttled in a simulated town, so that every customer stays supplied."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, Model
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import carried_settings, engine
from leakkit.network import Network, graph
from leakkit.simulation.model_day import model_day

_LOSS_COEFFICIENT_RANGE = (100.0, 5000.0)  # of a valve that is open by about 15% to 2% of its area: our estimate
_MAX_UNNOTICED_DROP = 3.0  # m at peak demand; customers would report more, and the valve be found: our estimate


def closable_pipes(
    model: Model, random: np.random.Generator, *, closed: Sequence[int] = (), excluded: Sequence[int] = ()
) -> Iterator[int]:
    """Random pipes that can all be closed, together with `closed`, without cutting any node off."""
    always_open = _always_open(model, [*closed, *excluded])
    for pipe in _shuffled(model, random):
        if _is_in_loop(model, always_open, pipe):
            always_open[pipe] = False
            yield pipe


def unnoticed_closures(
    net: Network,
    random: np.random.Generator,
    *,
    closed: Sequence[int] = (),
    excluded: Sequence[int] = (),
    among: Array | bool = True,
) -> Iterator[int]:
    """As `closable_pipes`, but no pressure falls so far that customers would complain. `among` marks candidates."""
    model, peak = net.model, model_day(net).peak
    always_open, held = _always_open(model, [*closed, *excluded]), dict.fromkeys(closed, CLOSED)
    scenario = replace(peak.scenario, initial=carried_settings(peak, graph.switched(model)))
    before = engine(net).solve(replace(scenario, held=held))
    for pipe in _shuffled(model, random, among):
        if not _is_in_loop(model, always_open, pipe):
            continue
        try:
            after = engine(net).solve(replace(scenario, held=held | {pipe: CLOSED}))
        except HydraulicError:
            continue
        if (before.head - after.head)[~before.cut_off].max() <= _MAX_UNNOTICED_DROP:
            always_open[pipe], held[pipe] = False, CLOSED
            yield pipe


def loss_coefficients(random: np.random.Generator, count: int) -> Array:
    """The minor loss coefficients of `count` valves that were left nearly shut."""
    least, most = np.log(_LOSS_COEFFICIENT_RANGE)
    return np.exp(random.uniform(least, most, count))


def _shuffled(model: Model, random: np.random.Generator, among: Array | bool = True) -> list[int]:
    """The candidates in a random order that ignores what is closed, so a change leaves the rest of a town alone."""
    return random.permutation(np.flatnonzero(_always_open(model) & model.links.is_pipe & among)).tolist()


def _always_open(model: Model, excluded: Sequence[int] = ()) -> Array:
    """The links that a supply can rely on. A pump or a control valve may shut, and a tank may run empty."""
    links = model.links
    always_open = ((links.kind == "pipe") | graph.isolation_valves(model)) & (links.setting != CLOSED)
    always_open &= (links.start < model.n_junctions) & (links.end < model.n_junctions)
    always_open[[*graph.switched(model), *excluded]] = False
    return always_open


def _is_in_loop(model: Model, always_open: Array, pipe: int) -> bool:
    if not always_open[pipe]:
        return False
    part = graph.components(model, always_open & (np.arange(len(always_open)) != pipe))
    return bool(part[model.links.start[pipe]] == part[model.links.end[pipe]])
