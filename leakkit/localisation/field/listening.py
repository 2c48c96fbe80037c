"""The likelihood of what a crew has heard, has not heard, or has dug up."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.localisation.field.tables import CORRELATOR, FOUND, NOISE, Entry
from leakkit.network import graph

# All our estimates.
_SILENT, _UNHEARD = 0.05, 0.1  # the share of leaks that cannot be heard, and of the others that one search misses
MISSED = _SILENT + (1 - _SILENT) * _UNHEARD
# For each kind of entry, its chance if the leak is in a pipe that it names, and if the leak is just beside it. Then
# the metres over which that falls by a factor of e, and its chance from any other cause.
_CHANCES = {CORRELATOR: (0.8, 0.2, 30.0, 0.01), NOISE: (0.8, 0.8, 100.0, 0.03), FOUND: (1.0, 0.005, 30.0, 0.0005)}
_FLOW_GUESS, _OTHER_FLOWS = 0.6, 2.0  # deviations of the log of a crew's guess at a flow, and of that of other leaks


def unheard(entries: Sequence[Entry], size: int) -> Array:
    """For each of `size` links, the chance that all these searches miss a leak in it."""
    searches = np.bincount(np.concatenate([np.zeros(0, dtype=int), *(one.links for one in entries)]), minlength=size)
    return _SILENT + (1 - _SILENT) * _UNHEARD**searches


def heard(model: Model, entry: Entry) -> tuple[Array, float]:
    """The chance of an alarm or a find that a leak in each link gives, and the chance that anything else does."""
    links, (named, beside, reach, otherwise) = model.links, _CHANCES[entry.kind]
    ends = np.unique(np.r_[entry.nodes, links.start[entry.links], links.end[entry.links]])
    metres = graph.node_distances(model, ends).min(axis=0)
    # The mean along the pipe, from its nearer end.
    span = links.length.clip(1e-6) / reach
    chance = beside * np.exp(-np.minimum(metres[links.start], metres[links.end]) / reach) * -np.expm1(-span) / span
    chance[entry.links] = named
    if entry.kind != NOISE:
        chance[np.isin(links.start, entry.nodes) | np.isin(links.end, entry.nodes)] = named
    return chance, otherwise


def flow_match(entry: Entry, flows: Array) -> Array:
    """How much likelier the stated flow of a leak that was found is from leaks of these flows than from any other."""
    if entry.kind != FOUND or np.isnan(entry.flow):
        return np.ones(np.shape(flows))
    ratio = np.log(entry.flow / np.clip(flows, 1e-12, None))
    return _OTHER_FLOWS / _FLOW_GUESS * np.exp(-0.5 * ratio**2 * (_FLOW_GUESS**-2 - _OTHER_FLOWS**-2))
