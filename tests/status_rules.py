"""Whether heads, flows and statuses obey EPANET's rules. It shares no code with the kernel."""

import numpy as np

from leakkit.epanet.model import CLOSED, power_law

HTOL, QTOL = 0.0005 * 0.3048 * 1.01, 0.0001 * 0.3048**3 * 1.01
MINOR = 0.02517 / 0.3048


def broken_rules(model, head, flow, is_open, setting):
    """The IDs of the links that EPANET would switch. `setting` is what controls and the file have ordered."""
    links = model.links
    return [
        links.id[link]
        for link in range(len(links.id))
        if np.isfinite(head[[links.start[link], links.end[link]]]).all()
        and not _obeys(model, link, head, flow[link], is_open[link], setting[link])
    ]


def _obeys(model, link, head, flow, is_open, setting):
    links, nodes = model.links, model.nodes
    kind, start, end = links.kind[link], links.start[link], links.end[link]
    drop = head[start] - head[end]
    if setting == CLOSED or (kind == "pump" and setting == 0):
        return not is_open
    source, sink = (start, end) if (flow if is_open else drop) > 0 or kind == "pump" else (end, start)
    is_full = nodes.kind[sink] == "tank" and head[sink] > nodes.elevation[sink] + nodes.max_level[sink] - 1e-8
    is_empty = nodes.kind[source] == "tank" and head[source] < nodes.elevation[source] + nodes.min_level[source] + 1e-8
    if is_full or is_empty:
        return not is_open or abs(flow) < 1e-12
    if kind == "cv":
        return flow > -QTOL and drop > -HTOL if is_open else drop < HTOL
    if kind == "pump":
        if (curve := links.curves.get(link)) is None:
            return flow > 0 or not is_open
        shutoff = (power_law(curve) or curve[0, 1:])[0] * (setting if np.isfinite(setting) else 1) ** 2
        return -drop < shutoff + HTOL if is_open else -drop > shutoff
    loss = MINOR * links.minor_loss[link] / links.diameter[link] ** 4 * flow**2
    if kind in ("prv", "psv") and np.isfinite(setting):
        excess = head[end] - nodes.elevation[end] - setting
        if kind == "psv":
            excess = nodes.elevation[start] + setting - head[start]
        if not is_open:
            return excess > -HTOL or drop < HTOL
        return flow > -QTOL and excess < HTOL and drop > loss - 2 * HTOL and (excess > -1e-6 or drop < loss + 2 * HTOL)
    if kind == "fcv" and np.isfinite(setting):
        return is_open and flow < setting + QTOL and (flow > setting - QTOL or abs(drop) < loss + HTOL)
    return is_open
