"""The IWA's water balance of a zone for a period, from its meters and the volumes that were billed."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.districts.hours import DAY, HOUR, Clock
from leakkit.districts.table import ZONE_ALIASES, checked_number
from leakkit.districts.zone import Zone
from leakkit.errors import OptionError, ScadaError
from leakkit.scada import Scada
from leakkit.scada.files.grid import Source
from leakkit.scada.side_tables.spellings import Spellings
from leakkit.scada.side_tables.tables import read_table

_STATED = ["billed_metered", "billed_unmetered", "unbilled_metered", "unbilled_unmetered", "unauthorised"]
_METER_ERROR = "meter_error_percent"
_NUMBERS = [*(f"{name}_m3" for name in _STATED), _METER_ERROR]
_ALIASES = ZONE_ALIASES | {"billed m3": "billed_metered_m3", "unauthorized m3": "unauthorised_m3"}
_ALIASES |= {"from": "start", "since": "start", "to": "end", "until": "end"}
VOLUMES = ["system_input", *_STATED, "meter_error", "authorised", "water_losses", "apparent_losses", "real_losses"]
VOLUMES += ["non_revenue_water"]
COLUMNS = ["zone", "start", "end", "read_share", *VOLUMES, "ili"]
# Our estimates:
_MIN_READ_SHARE, _WELL_READ_SHARE = 0.5, 0.9  # of a period's hours: for a balance, and for one without a warning
_MAX_VOLUME_M3, _MAX_METER_ERROR_PERCENT = 1e11, 50  # beyond which an entry is refused


class Period(NamedTuple):
    start: pd.Timestamp
    end: pd.Timestamp
    stated: Mapping[str, float]  # by column; NaN if it is not given


def read_billed(
    source: Source, zones: Sequence[Zone], scada: Scada, clock: Clock, notes: list[str]
) -> dict[str, list[Period]]:
    given: dict[str, Any] = {"encoding": scada._encoding, "decimal": scada._decimal, "usual_order": scada._date_order}
    given |= {"text": ["zone"], "times": ["start", "end"], "numbers": _NUMBERS, "below_thousand": [_METER_ERROR]}
    table = read_table(source, required=["zone", "start", "end", _NUMBERS[0]], aliases=_ALIASES, notes=notes, **given)
    if table.empty:
        notes.append("The table of billed volumes has no rows, so there is no water balance.")
    if unused := [name for name in table if name not in ["zone", "start", "end", *_NUMBERS]]:
        notes.append(
            f"The billed volumes' column {first_few(unused)} is not used; only these are: {', '.join(_NUMBERS)}."
        )
    names, found = Spellings([zone.name for zone in zones]), dict[str, list[Period]]()
    for place, row in zip(table.index, table.to_dict("records"), strict=True):
        try:
            start, end = (scada.moment(row[name], name) for name in ("start", "end"))
        except OptionError as cause:
            raise ScadaError(f"{place}: {cause}") from None
        if clock.at(end) <= clock.at(start):
            raise ScadaError(f"{place}: the period must end after it starts.")
        limits = dict.fromkeys(_NUMBERS, _MAX_VOLUME_M3) | {_METER_ERROR: _MAX_METER_ERROR_PERCENT}
        stated = {name: checked_number(row, name, place, most) for name, most in limits.items()}
        if np.isnan([stated[name] for name in _NUMBERS[:2]]).all():
            raise ScadaError(f"{place}: the row gives no billed volume.")
        found.setdefault(names.one(row["zone"], place, "zone"), []).append(Period(start, end, stated))
    return found


def water_balance(zone: Zone, period: Period, inflow: Array, clock: Clock, unavoidable: float) -> dict[str, Any]:
    """A row of `COLUMNS`, in m³; equation 17 in docs/methods/night-flow.md.

    An hour without a reading counts as the mean of that hour of the week in the period.
    """
    first, last = clock.at(period.start), clock.at(period.end)
    hours = np.arange(len(clock))
    is_inside = (hours >= first) & (hours < last)
    share, seconds = np.isfinite(inflow[is_inside]).sum() / (last - first), (last - first) * HOUR.total_seconds()
    supplied = np.nan
    if share >= _MIN_READ_SHARE:
        supplied = clock.filled(np.where(is_inside, inflow, np.nan), 7 * DAY)[is_inside].mean() * seconds
    row = {name: float(np.nan_to_num(period.stated[f"{name}_m3"])) for name in _STATED}
    under_read = np.nan_to_num(period.stated[_METER_ERROR]) / 100
    row["meter_error"] = (row["billed_metered"] + row["unbilled_metered"]) * under_read / (1 - under_read)
    row["authorised"] = sum(row[name] for name in _STATED[:4])
    row["water_losses"] = supplied - row["authorised"]
    row["apparent_losses"] = row["unauthorised"] + row["meter_error"]
    row["real_losses"] = row["water_losses"] - row["apparent_losses"]
    row["non_revenue_water"] = supplied - row["billed_metered"] - row["billed_unmetered"]
    name = f"The water balance from {period.start:%Y-%m-%d}"
    if share < _WELL_READ_SHARE:
        outcome = "is partly estimated" if share >= _MIN_READ_SHARE else "is not known"
        zone.warnings.append(f"{name} {outcome}: only {share:.0%} of its hours have readings.")
    if row["real_losses"] < 0:
        zone.warnings.append(f"{name} has more use than supply. Check the meters, the volumes and the dates.")
    if np.isnan([period.stated["unauthorised_m3"], period.stated[_METER_ERROR]]).all():
        zone.notes.append(
            f"{name} counts apparent losses as real. To tell them apart, give unauthorised_m3 or {_METER_ERROR}."
        )
    ili = row["real_losses"] / seconds / unavoidable if row["real_losses"] >= 0 else np.nan
    known = {"zone": zone.name, "start": period.start, "end": period.end, "read_share": share}
    return known | row | {"system_input": supplied, "ili": ili}
