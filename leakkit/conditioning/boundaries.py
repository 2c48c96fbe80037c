"""How the network was run in each row: its tank levels, pump flows, statuses and settings, as far as SCADA knows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, OPEN, Model
from leakkit.hydraulics.snapshot import running_setting
from leakkit.network import Network, graph

Measured = Mapping[tuple[str, int], Array]  # readings by (kind, index)

_ONE_WAY = ("cv", "prv", "psv", "fcv")
_AT_LIMIT = 0.02  # m from its limit at which a tank counts as full or empty
_INSIDE = 1e-3  # m by which any other tank is kept from its limits
_IDLE = 0.05  # share of its usual flow below which a link is off
_LEAST_KNOWN = 0.7  # share of rows that must give a link's status for it to be used


@dataclass(frozen=True, eq=False)
class Input:
    """A boundary value of the hydraulics, for each row.

    A measured pump or valve flow is imposed in place of the link, so that it does not matter for how much of a row
    the link ran. An unmeasured one is imposed too, as an unknown.
    """

    kind: str  # "head" of a tank or reservoir, "flow" or "setting" of a link
    index: int
    values: Array
    unknown: Array  # rows whose value is a guess
    spread: float  # of such a guess
    size: float  # a usual flow or setting
    low: float = -np.inf
    high: float = np.inf
    is_measured: bool = False


@dataclass(frozen=True, eq=False)
class Boundaries:
    inputs: tuple[Input, ...]
    links: Array  # those that `modes` describes
    modes: Array  # rows × links: OPEN, CLOSED, 0 for working at a setting, or NaN if the row does not say
    at_limit: Array  # rows × fixed nodes: 1 full, -1 empty
    running: dict[int, Array]  # for each switched link that is measured: 1 on, 0 off, NaN unknown

    @property
    def clear(self) -> Array:
        """The rows that say how the network was run. A tank that has only just neared its limit may not have shut."""
        clear = ~np.asarray(np.isnan(self.modes).any(axis=1))
        arriving = np.r_[False, ((self.at_limit[1:] != 0) & (self.at_limit[:-1] == 0)).any(axis=1)]
        return clear & ~arriving if arriving.mean() < 1 - _LEAST_KNOWN else clear


def boundaries(net: Network, measured: Measured, time: Array) -> Boundaries:
    model, links = net.model, net.model.links
    inputs, at_limit = _heads(model, measured, time)
    switched = set(graph.switched(model).tolist())
    told = {index for kind, index in measured if kind in ("status", "setting") and links.kind[index] != "cv"}
    operated = sorted(switched | told | set(np.flatnonzero(~links.is_pipe).tolist()))
    can_stop = {link for link in operated if _can_stop(model, link)}
    free = _between_free_heads(model, can_stop | set(np.flatnonzero(links.kind == "pump").tolist()))
    schedule = _schedule(model, time)
    modes, running = {}, {}
    for link in operated:
        flow = measured.get(("flow", link)) if link in can_stop or links.kind[link] == "pump" else None
        size = _usual_flow(model, link, flow)
        status = _status(measured, link, flow, size, is_pump=links.kind[link] == "pump")
        if status is not None:
            running[link] = status
        if link in free and (flow is not None or (status is None and link in can_stop)):
            inputs.append(_imposed(model, link, flow, size, time))
        elif status is not None or ("setting", link) in measured or not _follows_state(model, link):
            values = schedule.get(link, np.full(len(time), links.setting[link]))
            modes[link], setting = _command(net, link, values, status, measured.get(("setting", link)), time)
            inputs += [setting] if setting else []
    table = np.array(list(modes.values())).reshape(len(modes), len(time)).T
    return Boundaries(tuple(inputs), np.array(list(modes), dtype=int), table, at_limit, running)


def filled(values: Array, time: Array) -> Array:
    """`values` with straight lines across their gaps."""
    known = np.isfinite(values)
    return np.where(known, values, np.interp(time, time[known], values[known]))


def _heads(model: Model, measured: Measured, time: Array) -> tuple[list[Input], Array]:
    nodes, first = model.nodes, model.n_junctions
    nominal = model.heads_at(time)
    inputs, at_limit = [], np.zeros(nominal.shape, dtype=int)
    for node in range(first, len(nodes.id)):
        level = measured.get(("level", node), measured.get(("pressure", node)))
        head = measured.get(("head", node), None if level is None else level + nodes.elevation[node])
        unknown = np.full(len(time), nodes.kind[node] == "tank") if head is None else np.isnan(head)
        if nodes.kind[node] == "reservoir":
            values = nominal[:, node - first] if head is None else filled(head, time)
            inputs.append(Input("head", node, values, unknown, 0.5, 1.0, is_measured=head is not None))
            continue
        low, high = nodes.elevation[node] + (nodes.min_level[node], nodes.max_level[node])
        values = np.full(len(time), (low + high) / 2) if head is None else filled(head, time)
        for side, limit in ((1, high), (-1, low)):
            at_limit[(side * (limit - values) < _AT_LIMIT) & ~unknown, node - first] = side
        limits = (low + _INSIDE, high - _INSIDE)
        inputs.append(Input("head", node, values, unknown, (high - low) / 3, 1.0, *limits, head is not None))
    return inputs, at_limit


def _can_stop(model: Model, link: int) -> bool:
    orders = [control.setting for control in model.controls if control.link == link]
    orders += [setting for other, setting in model.rule_actions if other == link]
    if model.links.speed_pattern[link] >= 0:
        orders += [speed or CLOSED for speed in model.patterns[model.links.speed_pattern[link]].tolist()]
    return bool(orders) and CLOSED in (*orders, model.links.setting[link])


def _follows_state(model: Model, link: int) -> bool:
    """Whether EPANET decides the link from a level or a pressure."""
    return any(control.link == link and control.node >= 0 for control in model.controls)


def _between_free_heads(model: Model, candidates: set[int]) -> set[int]:
    """The links whose flow can be any value: without them all, tanks or reservoirs feed and drain their ends."""
    links, size = model.links, len(model.nodes.id)
    usable = links.setting != CLOSED
    usable[list(candidates)] = False
    both = usable & ~np.isin(links.kind, _ONE_WAY)
    fixed = np.arange(model.n_junctions, size)
    tails, heads = np.r_[links.start[usable], links.end[both]], np.r_[links.end[usable], links.start[both]]
    fed, drained = _reached(tails, heads, fixed, size), _reached(heads, tails, fixed, size)
    free = {link for link in candidates if fed[links.start[link]] and fed[links.end[link]] and drained[links.end[link]]}
    # Between a pump and a booster the bypass shuts, and only the first pump's curve can then give the head.
    tied = _reached(np.r_[links.start[both], links.end[both]], np.r_[links.end[both], links.start[both]], fixed, size)
    loose, suctions = ~tied[tails] & ~tied[heads], links.start[sorted(free)]
    drawn_on = _reached(heads[loose], tails[loose], suctions[~tied[suctions]], size)
    return {link for link in free if not drawn_on[links.end[link]]}


def _reached(tails: Array, heads: Array, sources: Array, size: int) -> Array:
    """The nodes to which edges from `tails` to `heads` lead from any of `sources`."""
    if not len(sources):
        return np.zeros(size, dtype=bool)
    edges = sparse.csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), (size, size))
    return np.isfinite(csgraph.dijkstra(edges, indices=sources, min_only=True))


def _schedule(model: Model, time: Array) -> dict[int, Array]:
    if not (model.links.speed_pattern >= 0).any() and all(control.node >= 0 for control in model.controls):
        return {}
    table = pd.DataFrame([model.scheduled(one) for one in time.tolist()])
    return {link: table[link].fillna(model.links.setting[link]).to_numpy() for link in table}


def _usual_flow(model: Model, link: int, flow: Array | None) -> float:
    links = model.links
    seen = 0.0 if flow is None else float(np.nanquantile(np.abs(flow), 0.95))
    if links.kind[link] != "pump":
        usual = np.pi / 4 * links.diameter[link] ** 2  # at 1 m/s
    elif link in links.curves:
        usual = links.curves[link][:, 0].mean() if len(links.curves[link]) != 3 else links.curves[link][1, 0]
    else:
        usual = np.abs(model.demands.base).sum()
    return seen if seen > _IDLE * usual else float(usual)


def _status(measured: Measured, link: int, flow: Array | None, size: float, *, is_pump: bool) -> Array | None:
    status = measured.get(("status", link))
    if status is not None:
        # A status holds across a gap if it is the same on both sides.
        series = pd.Series(status)
        status = series.ffill().where(series.ffill() == series.bfill()).to_numpy()
        status = np.where(np.isin(status, (0, 1)), status, np.nan)
    elif is_pump and ("setting", link) in measured:
        status = np.sign(measured["setting", link])
    elif flow is not None:
        return np.where(np.isnan(flow), np.nan, np.abs(flow) > _IDLE * size)
    return status if status is not None and np.isfinite(status).mean() >= _LEAST_KNOWN else None


def _imposed(model: Model, link: int, flow: Array | None, size: float, time: Array) -> Input:
    low = 0.0 if model.links.kind[link] in ("pump", "prv", "psv") else -np.inf
    if flow is None:
        return Input("flow", link, np.full(len(time), size / 2 * (low == 0)), np.ones(len(time), bool), size, size)
    return Input("flow", link, filled(flow, time).clip(low), np.isnan(flow), size / 2, size, is_measured=True)


def _command(
    net: Network, link: int, values: Array, status: Array | None, setting: Array | None, time: Array
) -> tuple[Array, Input | None]:
    """A link's mode in each row, and its setting as an input if it ever works at one."""
    is_pump = net.model.links.kind[link] == "pump"
    values = np.where(is_pump & (values <= 0), CLOSED, np.where(is_pump & (values == OPEN), 1.0, values))
    if status is not None:
        values = np.where(status == 0, CLOSED, np.where(values == CLOSED, running_setting(net, link, 0), values))
    if setting is not None:
        values = np.where(values == CLOSED, CLOSED, filled(setting, time))
        values[is_pump & (values <= 0)] = CLOSED
    working = np.isfinite(values)
    mode = np.where(working, 0.0, values)
    if status is not None:
        mode[np.isnan(status)] = np.nan
    if not working.any():
        return mode, None
    is_pressure = net.model.links.kind[link] in ("prv", "psv", "pbv")
    size = 1.0 if is_pressure else float(np.abs(values[working]).mean())
    unknown = np.zeros(len(time), bool) if setting is None else np.isnan(setting)
    values, low = np.where(working, values, values[working].mean()), -np.inf if is_pressure else size / 100
    return mode, Input("setting", link, values, unknown, 2.0 if is_pressure else size / 10, size, low)
