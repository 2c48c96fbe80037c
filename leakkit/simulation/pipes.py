"""Pipes that have aged, and pipes whose valves are shut or throttled."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, Model
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import carried_settings, engine
from leakkit.network import Network, graph
from leakkit.simulation import drawing
from leakkit.simulation.usual import usual_day

_HAZEN_WILLIAMS_EXPONENT = 1.852  # head loss grows as C to minus this
_TYPICAL_VELOCITY = 0.5  # m/s, at which a Darcy-Weisbach pipe ages as much as a Hazen-Williams one: our choice
_LOSS_COEFFICIENTS = (100.0, 5000.0)  # of a valve that is open by about 15% to 2% of its area: our estimate
_MOST_UNNOTICED_FALL = 3.0  # m at peak demand; customers would report more, and the valve be found: our estimate


def aged(model: Model, roughness: Array, diameter: Array, most: float, random: np.random.Generator) -> Array:
    """Each link's roughness, when the pipes of each district have lost up to the share `most` of their C."""
    district = drawing.districts(model, random)
    kept = 1 - most * random.uniform(size=district.max() + 1)[district[model.links.start]]
    pipes, roughness = model.links.is_pipe, roughness.copy()
    roughness[pipes] = _with_share_of_c(model, roughness[pipes], diameter[pipes], kept[pipes])
    return roughness


def _with_share_of_c(model: Model, roughness: Array, diameter: Array, kept: Array) -> Array:
    """The roughness, in the model's own law, that adds as much head loss as a Hazen-Williams C times `kept`."""
    more_loss = kept**-_HAZEN_WILLIAMS_EXPONENT
    if model.options.head_loss == "hazen-williams":
        return roughness * kept
    if model.options.head_loss == "chezy-manning":
        return roughness * np.sqrt(more_loss)
    # The friction factor of Swamee and Jain (1976) is 0.25 / log10(roughness / 3.7 diameter + viscous)².
    viscous = 5.74 / (_TYPICAL_VELOCITY * diameter / model.options.viscosity) ** 0.9
    argument = (roughness / (3.7 * diameter) + viscous) ** (1 / np.sqrt(more_loss))
    return np.maximum(3.7 * diameter * (argument - viscous), roughness)


def looped(
    model: Model, random: np.random.Generator, *, closed: Sequence[int] = (), spared: Sequence[int] = ()
) -> Iterator[int]:
    """Random pipes that can all be closed, with `closed`, and leave every node its supply."""
    reliable = _reliable(model, [*closed, *spared])
    for pipe in _shuffled(model, random):
        if _has_way_round(model, reliable, pipe):
            reliable[pipe] = False
            yield pipe


def unnoticed(
    net: Network,
    random: np.random.Generator,
    *,
    closed: Sequence[int] = (),
    spared: Sequence[int] = (),
    among: Array | bool = True,
) -> Iterator[int]:
    """As `looped`, but no pressure falls by so much that customers would complain. `among` marks the candidates."""
    model, peak = net.model, usual_day(net).peak
    reliable, held = _reliable(model, [*closed, *spared]), dict.fromkeys(closed, CLOSED)
    scenario = replace(peak.scenario, initial=carried_settings(peak, graph.switched(model)))
    before = engine(net).solve(replace(scenario, held=held))
    for pipe in _shuffled(model, random, among):
        if not _has_way_round(model, reliable, pipe):
            continue
        try:
            after = engine(net).solve(replace(scenario, held=held | {pipe: CLOSED}))
        except HydraulicError:
            continue
        if (before.head - after.head)[~before.cut_off].max() <= _MOST_UNNOTICED_FALL:
            reliable[pipe], held[pipe] = False, CLOSED
            yield pipe


def throttling(random: np.random.Generator, count: int) -> Array:
    """The minor loss coefficients of `count` valves that were left nearly shut."""
    least, most = np.log(_LOSS_COEFFICIENTS)
    return np.exp(random.uniform(least, most, count))


def _shuffled(model: Model, random: np.random.Generator, among: Array | bool = True) -> list[int]:
    """The order does not depend on what else is closed or spared, so a change leaves the rest of a town as it is."""
    return random.permutation(np.flatnonzero(_reliable(model) & model.links.is_pipe & among)).tolist()


def _reliable(model: Model, unreliable: Sequence[int] = ()) -> Array:
    """A pump, a control valve or a tank's pipe is no way round: it may be shut, or its tank may run empty."""
    links = model.links
    reliable = ((links.kind == "pipe") | graph.isolation_valves(model)) & (links.setting != CLOSED)
    reliable &= (links.start < model.n_junctions) & (links.end < model.n_junctions)
    reliable[[*graph.switched(model), *unreliable]] = False
    return reliable


def _has_way_round(model: Model, reliable: Array, pipe: int) -> bool:
    if not reliable[pipe]:
        return False
    part = graph.components(model, reliable & (np.arange(len(reliable)) != pipe))
    return bool(part[model.links.start[pipe]] == part[model.links.end[pipe]])
