"""The answer of `zones`."""

import os
import shlex
import subprocess
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from leakkit._json import named, plain, with_units
from leakkit._shown import Shown
from leakkit._text import counted
from leakkit.districts.balance import VOLUMES
from leakkit.districts.leakage import SECONDS_A_DAY

_LPS, _M3_DAY = {"_lps": 1e3}, {"_m3_day": SECONDS_A_DAY}
# Each column of the table, with the endings of its names in files and the factors to those units.
FIGURES: dict[str, dict[str, Any]] = {
    "night_flow": _LPS,
    "last_night": {},
    "night_use": _LPS,
    "night_leakage": _LPS,
    "night_day_factor": {"_h": 1},
    "leakage": _LPS | _M3_DAY,
    "leakage_low": _LPS,
    "leakage_high": _LPS,
    "leakage_per_connection": {"_l_day": 1e3 * SECONDS_A_DAY},
    "leakage_per_km": _M3_DAY,
    "pressure": {"_m": 1},
    "unavoidable": _LPS,
    "ili": {"": 1},
    "best_night_flow": _LPS,
    "best_night": {},
    "recoverable": _LPS | _M3_DAY,
    "recoverable_value": {"_per_year": 1},
    "rate_of_rise": {"_lps_per_year": 1e3},
    "n1": {"": 1},
    "n1_std": {"": 1},
    "saving": _LPS | _M3_DAY,
    "saving_value": {"_per_year": 1},
}


@dataclass(frozen=True, eq=False, repr=False)
class ZoneRanking(Shown):
    """Metered zones, worst first. Flows are in m³/s, and what cannot be worked out is NaN.

    Attributes:
        table: A row per zone. Its columns are the figures of docs/guides/zones.md, without the unit at the end of the
            name. Every flow is in m³/s, `rate_of_rise` in m³/s a year, `night_day_factor` in hours and `pressure` in m.
        nights: Each night's minimum flow, with a column per zone.
        events: The leak alarms, as in `Detection`, with their `zone`.
        repairs: The falls in losses, as in `Detection`, with their `zone`.
        changes: The rises that are no leak, with their `kind`, the `zone` that rose, the `neighbour` that fell by as
            much, `start`, `detected`, `ended` and `flow`.
        balances: The IWA water balance in m³, with a row for each row of `billed`.
        missing: By zone and by column of `table`, what is needed to work out a figure that is NaN.
        zone_notes: By zone, sentences on what was assumed.
        zone_warnings: By zone, sentences on what looks wrong.
        since: The time of the first reading.
        until: The time of the last reading.
        events_since: The time from which events were looked for.
        price: What a m³ is worth, or None if that was not given.
        pressure_reduction: The reduction in m for which the saving is given, or None.
        notes: Sentences on what was assumed or set aside in reading the files.
    """

    table: pd.DataFrame
    nights: pd.DataFrame
    events: pd.DataFrame
    repairs: pd.DataFrame
    changes: pd.DataFrame
    balances: pd.DataFrame
    missing: Mapping[str, Mapping[str, str]]
    zone_notes: Mapping[str, tuple[str, ...]]
    zone_warnings: Mapping[str, tuple[str, ...]]
    since: pd.Timestamp
    until: pd.Timestamp
    events_since: pd.Timestamp
    price: float | None
    pressure_reduction: float | None
    notes: tuple[str, ...]
    _locate: tuple[str, ...] = field(default=(), kw_only=True)  # the files and options for `leakkit locate`

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of all zones, each after its zone's name."""
        return tuple(f"{zone}: {text}" for zone, texts in self.zone_warnings.items() for text in texts)

    @property
    def answer(self) -> str:
        """Which zone to go to first, in a few sentences."""
        table, name, first = self.table, self.table.index[0], self.table.iloc[0]
        if pd.isna(first["night_flow"]):
            return "No zone's night flow is known."
        if first["recoverable"] > 0:
            flow, value = first["recoverable"], first["recoverable_value"]
            worth = f", worth {value:,.0f} a year" if value > 0 else ""
            text = f"Start with {name}: a return to its best night flow would recover about {1e3 * flow:,.2f} L/s, "
            text += f"or {SECONDS_A_DAY * flow:,.0f} m³ a day{worth}."
        elif table["recoverable"].isna().all():
            text = "The readings are too short to show what could be recovered."
        else:
            text = "No zone's night flow is clearly above its best."
        if table["leakage"].max() > 0:
            most = table["leakage"].idxmax()
            text += f" Leakage is highest in {most}, at about {1e3 * table['leakage'].max():,.2f} L/s."
        elif not first["recoverable"] > 0:
            most = table["night_flow"].idxmax()
            text += f" Night flow is highest in {most}, at {1e3 * table['night_flow'].max():,.2f} L/s."
        return text

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit zones --json` prints, in JSON's types and with the unit in each name."""
        parts = {"events": event_rows(self), "repairs": with_units(self.repairs), "balances": balance_rows(self)}
        by_zone: dict[tuple[str, str], list[Any]] = {}
        for part, table in parts.items():
            for row in table.to_dict("records"):
                by_zone.setdefault((row.pop("zone"), part), []).append(row)
        zones = []
        for row in league_table(self).to_dict("records"):
            name = row["zone"]
            row |= {part: by_zone.get((name, part), []) for part in parts}
            row["missing"] = {one + end: need for one, need in self.missing[name].items() for end in FIGURES[one]}
            zones.append(row | {"notes": self.zone_notes[name], "warnings": self.zone_warnings[name]})
        content = named(self, "answer", "since", "until", "events_since", "price")
        content |= {"pressure_reduction_m": self.pressure_reduction, "zones": zones, "changes": change_rows(self)}
        return plain(content | named(self, "notes", "warnings"))

    def __repr__(self) -> str:
        span = f"from {self.since:%Y-%m-%d} to {self.until:%Y-%m-%d}"
        return f"<ZoneRanking of {counted(len(self.table), 'zone')} {span}: {counted(len(self.events), 'leak alarm')}>"


def what_is_missing(found: ZoneRanking) -> list[str]:
    """A sentence for the leakage, and one for the ILI, if some zones lack it."""
    sentences = []
    for name, title in (("leakage", "Leakage"), ("ili", "The ILI")):
        if needs := Counter(one[name] for one in found.missing.values() if name in one):
            ((need, count),) = needs.most_common(1)
            where = f"{needs.total():,} of {counted(len(found.table), 'zone')}"
            sentences.append(
                f"{title} is not known in {where}. {'Most need' if count < needs.total() else 'It needs'}: {need}."
            )
    return sentences


def league_table(found: ZoneRanking) -> pd.DataFrame:
    """`table` in the units of files."""
    columns: dict[str, Any] = {"zone": found.table.index, "rank": range(1, len(found.table) + 1)}
    for name, units in FIGURES.items():
        values = found.table[name]
        dates = {name: [None if pd.isna(day) else f"{day:%Y-%m-%d}" for day in values]} if not units else {}
        columns |= dates | {name + ending: values.to_numpy(float) * factor for ending, factor in units.items()}
    return pd.DataFrame(columns)


def event_rows(found: ZoneRanking) -> pd.DataFrame:
    """With the command that looks for each leak, if there is a network."""
    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    commands = []
    for start, ended in zip(found.events["start"], found.events["ended"], strict=True):
        times = {"--since": start, "--until": ended}
        period = [
            part for flag, time in times.items() if pd.notna(time) for part in (flag, time.isoformat("T", "minutes"))
        ]
        commands.append(quoted(["leakkit", "locate", *found._locate, *period]) if found._locate else None)
    return with_units(found.events).assign(locate=pd.Series(commands, dtype=object))


def change_rows(found: ZoneRanking) -> pd.DataFrame:
    return with_units(found.changes)


def balance_rows(found: ZoneRanking) -> pd.DataFrame:
    return found.balances.rename(columns={name: f"{name}_m3" for name in VOLUMES})
