"""The utility's list of repairs, and the losses that they end."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.hours import HOUR
from leakkit.epanet.model import Model
from leakkit.monitoring.reports import REACH_M, site_of
from leakkit.network import Network, graph
from leakkit.scada import Scada
from leakkit.scada.side_tables.tables import find_ids, read_table

_HEADINGS = dict.fromkeys(("end", "repaired", "repair", "fixed", "completed", "date", "timestamp"), "time")
_HEADINGS |= dict.fromkeys(("link", "id", "pipe id", "link id"), "pipe")
# Our estimates:
_MAX_DISTANCE_M = 1.5 * REACH_M  # from a loss's pipe, within which a listed repair ends that loss
SAME_REPAIR_HOURS = 8 * 24  # after the readings showed a repair, within which a listed one is the same


@dataclass(frozen=True)
class Repair:
    link: int
    time: float  # seconds since 1970

    @property
    def key(self) -> str:
        return f"{self.link} {self.time}"

    @property
    def hour(self) -> int:
        return int(self.time // HOUR)


def read_repairs(net: Network, scada: Scada, source: Any, notes: list[str]) -> list[Repair]:
    """The listed repairs in order of time. `notes` gets a sentence on each row that is not used."""
    if source is None:
        return []
    columns: dict[str, Any] = {"required": ("pipe", "time"), "text": ("pipe",), "times": ("time",), "numbers": ()}
    spelling: dict[str, Any] = {"usual_order": scada._date_order, "encoding": scada._encoding}
    table, repairs = read_table(source, aliases=_HEADINGS, notes=notes, **columns, **spelling), set()
    for place, pipe in table["pipe"][table["time"] == ""].items():
        notes.append(f"{place}: left out the repair{f' of {pipe}' * bool(pipe)}, which has no time.")
    table = table[table["time"] != ""]
    for (place, row), link in zip(table.iterrows(), find_ids(net, "pipe", table["pipe"]).tolist(), strict=True):
        time = scada.moment(row["time"], f"{place}: the time")
        repairs.add(Repair(link, time.timestamp()))
        if time > scada.readings.index.max():
            notes.append(f"{place}: the repair of {row['pipe']} at {row['time']} is later than these readings.")
    return sorted(repairs, key=lambda one: (one.time, one.link))


def repaired_loss(model: Model, changes: list[Change], repair: Repair) -> int | None:
    """The position of the running loss that `repair` ends: the nearest, if it is close or its area holds the pipe."""
    sites = {
        at: site_of(model, one, 0.0)
        for at, one in enumerate(changes)
        if one.is_loss and one.start <= repair.hour < (one.end or np.inf) + SAME_REPAIR_HOURS
    }
    metres = graph.link_distances(model, np.array([repair.link]), through_valves=True)[0]
    near = [at for at, site in sites.items() if metres[site.link] <= _MAX_DISTANCE_M or repair.link in site.area]
    nearest = min(near, key=lambda at: metres[sites[at].link], default=None)
    return None if nearest is None or changes[nearest].end is not None else nearest
