"""The answer of `monitor`."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from leakkit._json import named, plain, with_units
from leakkit._shown import Shown
from leakkit._text import counted
from leakkit.conditioning.causes import Finding
from leakkit.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Monitoring(Shown):
    """Every loss and report so far. Flows are in m³/s, lengths in m and volumes in m³.

    A loss is a leak that has been confirmed. It gets a report once it can be placed near one pipe.

    Attributes:
        net: The network, with any calibration applied.
        since: The start of the first hour that was monitored, also by earlier runs on the same state.
        until: The time of the last reading.
        sensors: The labels of the sensors, in the order in which they first reported.
        leaks: A row per report, numbered from 1. These columns never change: `pipe`, `start`, `reported`, `flow`, the
            `probability` that the leak is within 280 m of the pipe, and the 90% `search_area` with its `search_length`.
            These are what is known by now: `latest_pipe`, `latest_flow`, `repaired` (NaT while it runs) and the
            `volume` lost. `is_new` marks the reports that no earlier run has delivered.
        updates: News after a report, with its `time`, `leak`, `kind` ("grown", "moved", "repaired" or "resumed"),
            `pipe` and `flow`.
        suspected: The running losses that cannot yet be placed well enough, and `since` when each shows.
        flows: Each reported leak's estimated flow, with a row per day and a column per report.
        faults: Sensors that failed, as in `Detection`.
        warnings: Sentences on what looks wrong in the readings, the calibration or the findings.
        notes: Sentences on what was assumed, set aside or not watched.
        data_findings: What looks wrong in this call's readings, each as a `Finding`. The `warnings` say it too.
        losses: A row per confirmed loss, placed or not, numbered from 1. It has its `zone`, `start`, when it was
            `confirmed`, when it `ended` (NaT while it runs), its last `flow`, the `volume` lost, the likeliest `pipe`
            with its `probability` as in `leaks`, the 90% `search_area` with its `search_length`, and `leak`, its number
            in `leaks` if it has one. `is_withdrawn` marks a loss that proved to be something else. `is_new` is as in
            `leaks`.
        changes: The changes that are no leak, as in `Detection`.
        unwatched: The times in which something could not be watched, with the `reason`, the `sensor` if it was just
            one, `start` and `end`.
    """

    net: Network
    since: pd.Timestamp
    until: pd.Timestamp
    sensors: tuple[str, ...]
    leaks: pd.DataFrame
    updates: pd.DataFrame
    suspected: pd.DataFrame
    flows: pd.DataFrame
    faults: pd.DataFrame
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    data_findings: tuple[Finding, ...] = ()
    losses: pd.DataFrame = field(default_factory=pd.DataFrame)
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    unwatched: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def answer(self) -> str:
        """The result in a few sentences. The first gives all the water that is being lost."""
        losses, span = self.losses, f"From {self.since:%Y-%m-%d} to {self.until:%Y-%m-%d}"
        losses = losses[~losses["is_withdrawn"]] if len(losses) else losses
        if losses.empty:
            return f"{span}, no loss was found and no leak was reported.{self._unwatched()}"
        running, text = losses[losses["ended"].isna()], "No known loss still runs."
        if len(running):
            unplaced = int(running["leak"].isna().sum())
            text = f"{1e3 * running['flow'].sum():.1f} L/s is being lost in {counted(len(running), 'place')}"
            text += f", of which {unplaced:,} cannot yet be pinned to a pipe." if unplaced else "."
        text += f" {span}, {len(losses):,} loss{'es' * (len(losses) > 1)} took {losses['volume'].sum():,.0f} m³, and "
        count = len(self.leaks)
        return f"{text}{count or 'no'} leak{'s were' if count > 1 else ' was'} reported.{self._unwatched()}"

    def _unwatched(self) -> str:
        if self.unwatched.empty:
            return ""
        gaps, text = self.unwatched, ""
        whole = gaps[gaps["sensor"].isna() & ((gaps["reason"] != "reference") | gaps["end"].isna())]
        if len(whole):
            hours = (whole["end"].fillna(self.until) - whole["start"]).sum() / pd.Timedelta(hours=1)
            last = "and still cannot" if whole["end"].isna().any() else f"last on {whole['end'].max():%Y-%m-%d}"
            text = f" The network could not be watched in full for {counted(round(hours), 'hour')}, {last}."
        if len(out := gaps[gaps["sensor"].notna() & gaps["end"].isna()]):
            text += f" {counted(len(out), 'sensor')} {'are' if len(out) > 1 else 'is'} out, "
            text += f"{'the first ' * (len(out) > 1)}since {out['start'].min():%Y-%m-%d}."
        return text

    def __repr__(self) -> str:
        return f"<Monitoring: {self.answer}>"

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit monitor --json` prints, in L/s and m."""
        tables = {"losses": self.losses.reset_index(), "leaks": self.leaks.reset_index()}
        tables |= {"updates": self.updates, "suspected": self.suspected}
        content = {"network": self.net.name} | named(self, "since", "until", "answer")
        content |= {name: with_units(table) for name, table in tables.items()}
        return plain(content | named(self, "faults", "changes", "unwatched", "warnings", "notes", "data_findings"))
