"""`zones`: from inflow meters to a league table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import first_few, number, whole
from leakkit.detection.problem import Event
from leakkit.detection.result import event_tables
from leakkit.districts import balance
from leakkit.districts.assessment import Assessment, Transfer
from leakkit.districts.changes import CHANGE_COLUMNS, take_out_transfers
from leakkit.districts.events import EventSearch, find_events
from leakkit.districts.hours import Clock, hourly_values
from leakkit.districts.leakage import SECONDS_A_DAY
from leakkit.districts.modelled import MeteredNetwork
from leakkit.districts.nights import YEAR_DAYS
from leakkit.districts.result import FIGURES, ZoneRanking
from leakkit.districts.table import from_table
from leakkit.districts.zone import Zone, add_named_loggers, from_columns, link_neighbours
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.holidays import country_code
from leakkit.scada import Scada
from leakkit.scada.data import faults_of, rows_with_readings
from leakkit.scada.files.grid import Source


def zones(
    scada: Scada,
    zones: Source | None = None,
    *,
    net: Network | None = None,
    billed: Source | None = None,
    price: float | None = None,
    pressure_reduction: float | None = None,
    false_alarms: float = 1.0,
    events_since: Moment | None = None,
    country: str | None = None,
    n_jobs: int = 1,
) -> ZoneRanking:
    """Rank metered zones by the water that could be recovered in them; see docs/guides/zones.md.

    Args:
        scada: The readings, from `read_scada` with or without a network.
        zones: A file or DataFrame with a row per zone: `zone`, its `inflow` and `outflow` columns, and what is known
            of it. Without it the zones are those between the meters of `net`, or else each flow column is one.
        net: The network that the readings were read with. It gives each zone's tanks, mains and neighbours.
        billed: A file or DataFrame of `zone`, `start`, `end` and `billed_m3`, for the IWA water balance.
        price: What a m³ is worth, in any currency.
        pressure_reduction: Metres, for which to give the saving.
        false_alarms: How many alarms a year to accept in each zone while no leak begins, as for `detect`.
        events_since: Look for events only from this time on, which is much faster on a long record.
        country: Whose public holidays count, as for `detect`.
        n_jobs: The most cores on which to look for events; -1 means all.

    Returns:
        The zones, worst first, with their night flows, events and water balances.

    Raises:
        ScadaError: There is no flow meter, or a table is wrong. The message gives its line.
        OptionError: An argument is out of range.

    Example:
        >>> worst = leakkit.zones(scada, net=net).table.index[0]
    """
    rows_with_readings(scada)
    if not isinstance(net, Network | None):
        raise OptionError(f"net must be a network from leakkit.load; got {type(net).__name__}.")
    reduction = (
        np.nan if pressure_reduction is None else number("pressure_reduction", pressure_reduction, 0, above=True)
    )
    price = None if price is None else number("price", price, 0)
    if whole("n_jobs", n_jobs, -1) == 0:
        raise OptionError("n_jobs must be -1, or at least 1; got 0.")
    rate, index = number("false_alarms", false_alarms, 0, 365, above=True), scada.readings.index
    search = EventSearch(rate, country_code(country, index.tz), scada._offsets)
    since = index[0] if events_since is None else scada.moment(events_since, "--events-since (events_since=)")
    notes, clock = list(scada.notes), Clock(scada)
    if since > index[-1]:
        notes.append("No events were looked for, as --events-since (events_since=) is after the last reading.")
    listed = _zones(scada, zones, net, notes)
    periods = {} if billed is None else balance.read_billed(billed, listed, scada, clock, notes)
    hourly = [hourly_values(zone, scada, clock, net) for zone in listed]

    events = find_events(listed, hourly, scada, clock, search, since, n_jobs)
    changes = take_out_transfers(listed, events, hourly, clock)
    rows, nights, missing, balances = {}, {}, {}, []
    for zone, values, own in zip(listed, hourly, events, strict=True):
        one, name = Assessment(zone, values, clock), zone.name
        sides = [(change, (change["zone"] == name) - (change["neighbour"] == name)) for change in changes]
        transfers = [Transfer(c["start"], c["ended"], side * c["flow"]) for c, side in sides if side]
        rows[name], nights[name] = one.row(own, transfers, reduction), one.nights.minimum
        missing[name] = one.missing(rows[name], reduction)
        balances += [
            balance.water_balance(zone, at, values.net_inflow, clock, one.unavoidable) for at in periods.get(name, ())
        ]
    table = _ranked(rows, price)
    by_name = {zone.name: zone for zone in listed}
    return ZoneRanking(
        table=table,
        nights=pd.DataFrame(nights, clock.days)[table.index],
        **_event_tables(listed, events, index),
        changes=pd.DataFrame(changes, columns=CHANGE_COLUMNS),
        balances=pd.DataFrame(balances, columns=balance.COLUMNS),
        missing=missing,
        zone_notes={name: tuple(by_name[name].notes) for name in table.index},
        zone_warnings={name: tuple(by_name[name].warnings) for name in table.index},
        since=index[0],
        until=index[-1],
        events_since=max(since, index[0]),
        price=price,
        pressure_reduction=None if np.isnan(reduction) else reduction,
        notes=tuple(notes),
        _locate=(net.name, "SCADA") if net else (),
    )


def _zones(scada: Scada, table: Source | None, net: Network | None, notes: list[str]) -> list[Zone]:
    if not scada.sensors["kind"].isin(["flow", "demand"]).any():
        raise ScadaError(f"Zones need a flow meter, but the readings have only {first_few(scada.readings.columns)}.")
    network = MeteredNetwork(net, scada) if net else None
    if table is None:
        found = network.zones() if network else from_columns(scada)
    else:
        found = from_table(table, scada, notes)
        if network:
            for zone in found:
                network.complete(zone)
    if not found:
        raise ScadaError("No part of the network between its flow meters has customers or mains.")
    if not net:
        add_named_loggers(found, scada)
    link_neighbours(found)
    faults = [fault for fault in faults_of(scada) if not fault.is_corrected]
    for zone in found:
        zone.warnings += [fault.message for fault in faults if fault.sensor in zone.sensors]
    used = {label for zone in found for label in zone.sensors}
    unused = [tag for label, tag in scada.sensors["tag"].items() if label not in used]
    if unused and not (net and table is None):
        advice = " If one is an inflow, head it flow:NAME." * (table is None)
        notes.append(f"No zone uses the readings of {first_few(unused)}.{advice}")
    return found


def _event_tables(listed: list[Zone], events: Sequence[list[Event]], index: pd.DatetimeIndex) -> dict[str, Any]:
    each = {zone.name: event_tables(own, index, with_ends=True) for zone, own in zip(listed, events, strict=True)}
    return {
        kind: pd.concat({name: one[kind] for name, one in each.items()}, names=["zone", None])
        .reset_index("zone")
        .reset_index(drop=True)
        for kind in ("events", "repairs")
    }


def _ranked(rows: dict[str, dict[str, Any]], price: float | None) -> pd.DataFrame:
    """By recoverable water; among equals by the leakage that is not unavoidable, and then by night flow."""
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="zone")).reindex(columns=list(FIGURES))
    for name in ("recoverable", "saving"):
        table[f"{name}_value"] = table[name] * SECONDS_A_DAY * YEAR_DAYS * (np.nan if price is None else price)
    avoidable = table["leakage"] - table["unavoidable"].fillna(0)
    keys = [table["night_flow"].fillna(-np.inf), avoidable.fillna(0), table["recoverable"].fillna(0)]
    return table.iloc[np.lexsort([*(-key.to_numpy() for key in keys), table["night_flow"].isna().to_numpy()])]
