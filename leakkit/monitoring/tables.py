"""The tables of a `Monitoring`, from the monitor's state."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit.detection.result import event_tables
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.hours import HOUR
from leakkit.detection.sequential.summary import Summary, end_or_withdrawal
from leakkit.epanet.model import DAY
from leakkit.monitoring.findings import Narrowed
from leakkit.monitoring.reports import Site, flow_at, site_of, volume
from leakkit.monitoring.result import Monitoring
from leakkit.monitoring.state import MonitorState
from leakkit.network import Network, graph

_SITE = ("pipe", "flow", "probability", "search_area", "search_length")


@dataclass(frozen=True)
class Tables:
    net: Network
    state: MonitorState
    estimator: Estimator
    known: Narrowed

    def result(self, warnings: tuple[str, ...], notes: tuple[str, ...]) -> Monitoring:
        state, summary, changes = self.state, Summary(self.estimator), self.known.changes
        days = np.append(np.arange(state.begun or self._last, self._last, DAY), self._last)
        numbered, losses = list(enumerate(state.leaks, 1)), self._losses()
        updates = [
            (up.time, at, up.kind, self.net.link_ids[up.link], up.flow) for at, one in numbered for up in one.updates
        ]
        flows = {at: flow_at(changes[one.change], days, one.start, one.end) for at, one in numbered}
        suspected = losses.loc[losses["ended"].isna() & losses["leak"].isna(), [*_SITE, "start"]]
        earlier = [(one.sensor, one.kind, one.start, one.detected) for one in state.earlier_faults]
        faults = event_tables(summary.events(), self._times([]))["faults"]
        if earlier:
            faults = pd.concat([self._table(earlier, tuple(faults), ("start", "detected")), faults], ignore_index=True)
        since, until = self._times([days[0], self._last])
        return Monitoring(
            self.net,
            since,
            until,
            tuple(state.sensors),
            leaks=(leaks := self._leaks()),
            updates=self._table(sorted(updates), ("time", "leak", "kind", "pipe", "flow"), ("time",)),
            suspected=suspected.rename(columns={"start": "since"}).reset_index(drop=True),
            flows=pd.DataFrame(flows, self._times(days).rename("time"), leaks.index),
            faults=faults,
            warnings=warnings,
            notes=(*summary.unwatched_notes(), *notes),
            losses=losses,
            changes=summary.changes(),
            unwatched=summary.unwatched(),
        )

    @property
    def _last(self) -> float:
        return self.state.last or 0.0

    def _leaks(self) -> pd.DataFrame:
        rows = []
        for number, one in enumerate(self.state.leaks, 1):
            loss = self.estimator.state.changes[one.change]
            flow, lost = self._flow(loss) * (one.end is None), volume(loss, one.start, one.end, self._last)
            latest = self.net.link_ids[one.link], flow, one.end, lost, number > self.state.delivered_leaks
            rows.append((*self._site(one.first_site), one.start, one.reported, *latest))
        columns = (*_SITE, "start", "reported", "latest_pipe", "latest_flow", "repaired", "volume", "is_new")
        table = self._table(rows, columns, ("start", "reported", "repaired"))
        return table.set_axis(pd.RangeIndex(1, len(rows) + 1, name="leak"))

    def _losses(self) -> pd.DataFrame:
        reports = {one.change: (number, one) for number, one in enumerate(self.state.leaks, 1)}
        changes, rows, zones = self.known.changes, [], self._zone_names()
        places = [one for one in self.state.valid_refits if one.change not in self.known.positions]
        further = {one.change: one.own_area.tolist() for one in places}
        alarms = sorted((one.alarm.told, at) for at, one in enumerate(changes) if one.alarm)
        for number, (confirmed, at) in enumerate(alarms, 1):
            loss, (leak, report), end = changes[at], reports.get(at, (None, None)), end_or_withdrawal(changes[at])
            start, ended = (report.start, report.end) if report else (loss.confirmed_start * HOUR, end and end * HOUR)
            site, zone, lost = (None, 0.0, 0.0, (), 0.0), None, 0.0
            if loss.is_loss:
                found = site_of(self.net.model, loss, self._flow(loss))
                found = replace(found, area=list(dict.fromkeys(found.area + further.get(at, []))))
                site, zone, lost = self._site(found), zones[found.link], volume(loss, start, ended, self._last)
            is_new = number > self.state.delivered_losses
            rows.append((zone, start, confirmed * HOUR, ended, lost, *site, leak, not loss.is_loss, is_new))
        columns = ("zone", "start", "confirmed", "ended", "volume", *_SITE, "leak", "is_withdrawn", "is_new")
        table = self._table(rows, columns, ("start", "confirmed", "ended"))
        types = {"leak": "Int64", "is_withdrawn": bool, "is_new": bool, "flow": float, "volume": float}
        return table.astype(types).set_axis(pd.RangeIndex(1, len(rows) + 1, name="loss"))

    def _flow(self, loss: Change) -> float:
        return max(float(loss.step + loss.grown(self._last / HOUR - 1)), 0.0)

    def _zone_names(self) -> list[str]:
        """For each link, the flow meters that lead into its zone, or else the network's name."""
        links = self.net.model.links
        meters = np.array([one.index for one in self.estimator.setup.sensors if one.kind == "flow"], dtype=int)
        zone = graph.zones(self.net.model, meters)
        inlets = meters[zone[links.start[meters]] != zone[links.end[meters]]]
        names = {
            one: " + ".join(sorted(self.net.link_ids[inlets[zone[links.end[inlets]] == one]])) for one in set(zone)
        }
        return [names[one] or self.net.name for one in zone[links.end]]

    def _site(self, one: Site) -> tuple[Any, ...]:
        ids, length = self.net.link_ids, float(self.net.model.links.length[one.area].sum())
        return ids[one.link], one.flow, one.within_reach, tuple(ids[one.area]), length

    def _times(self, seconds: Any) -> pd.DatetimeIndex:
        return self.estimator.times(np.asarray(seconds, dtype=float) / HOUR)

    def _table(self, rows: list[tuple[Any, ...]], columns: tuple[str, ...], times: tuple[str, ...]) -> pd.DataFrame:
        made = pd.DataFrame(rows, columns=list(columns))
        return made.assign(**{name: self._times(made[name].tolist()) for name in times})
