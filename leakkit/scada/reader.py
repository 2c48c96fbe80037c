"""`read_scada`: from exports to one table of readings in SI units.

1. `files` turns each file into a `Grid` of cells, or into several if it is large (`large_tables`).
2. `layouts` finds each `Block` of a header and its rows, and makes a `Trace` of each sensor in it. `cells` parses the
   times, numbers and units, and `resolver` tells which sensor a heading stands for.
3. `timezones` and `merge` put all traces on one time axis, as one `Record` for each sensor.
4. `faults` sets aside the readings that cannot be right, and corrects the faults of meters and clocks.
5. This module assembles the records into a `Scada`.
"""

import datetime as dt
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit._checks import choice, first_few
from leakkit._types import Array
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.network.sensors import KINDS
from leakkit.scada.cells.times import ORDERS
from leakkit.scada.cells.unit_names import unit_stated
from leakkit.scada.data import Scada, column_order, sensor_frame
from leakkit.scada.faults import plausibility
from leakkit.scada.faults.bounds import DistrictBounds, NetworkBounds
from leakkit.scada.faults.cleaning import clean
from leakkit.scada.faults.clocks import correct_clocks
from leakkit.scada.faults.on_change import hold_values
from leakkit.scada.faults.sentinels import mark_sentinels
from leakkit.scada.faults.signs import correct_signs
from leakkit.scada.faults.speeds import convert_speeds
from leakkit.scada.faults.totalisers import convert_totalisers
from leakkit.scada.files import limits
from leakkit.scada.files.formats import naming_memory_errors
from leakkit.scada.files.grid import Source
from leakkit.scada.layouts.raw_series import ReadOptions
from leakkit.scada.merge import merge
from leakkit.scada.names import NetworkIds
from leakkit.scada.records import Record
from leakkit.scada.resolver import NameResolver
from leakkit.scada.sensor_table import adjust_values, read_sensor_table
from leakkit.scada.sources import read_all, shared_date_order
from leakkit.scada.timezones import TimeAxis, choose_axis, timezone_named
from leakkit.scada.traces import ReadLog, Trace, as_index
from leakkit.scada.without_network import ResolverWithoutNetwork, check_stated_units

_NOTES_IN_REFUSAL = 3  # how many notes are quoted to explain why there are no readings


def read_scada(
    paths: Source | Iterable[Source],
    net: Network | None = None,
    *,
    sensors: Source | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | dt.tzinfo | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Iterable[float | str] = (),
    ignore: Iterable[str] = (),
    kinds: Mapping[str, str] | None = None,
) -> Scada:
    """Read SCADA exports, wide or long, and set aside the readings that cannot be right.

    Totalisers become flows, pump speeds become ratios, and values that were logged only on change are held. A reversed
    or unsigned meter and a wrong clock are corrected where the readings leave no doubt. The notes tell of each.

    Args:
        paths: A CSV, TSV, xlsx or Parquet file, an archive of them, a DataFrame, or a list of these. They may hold
            different sensors, have different steps, or continue one another.
        net: The network whose IDs name the columns: a junction means pressure, a tank level and a link flow,
            unless written as "kind:ID". Without one, each column is a sensor of its own, for `zones`. It is a flow
            unless its heading or unit says otherwise, and a flow's unit must be stated.
        sensors: A table with the columns tag, element and optionally kind, unit, accuracy, factor, offset and
            time_offset_min. The reading is factor × value + offset, and the minutes are added to the logger's times.
        units: Units by kind or by column, as ``{"flow": "L/s", "n1": "bar"}``. If neither this nor the table
            states a sensor's unit, that of the network file is assumed, also for a DataFrame.
        timezone: The utility's time zone, such as "Europe/Nicosia". Times without an offset are in it.
        date_order: "dmy", "mdy" or "ymd", for dates such as 05/10/2018.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: The code page of files that are not Unicode.
        missing: Further numbers or words that stand for no reading. "Quality=1" names a bad quality flag.
        ignore: Columns, tags or sheets to leave out; ``*`` and ``?`` are wildcards.
        kinds: Without a network, what columns hold if their headings do not say, as ``{"PT-12": "pressure"}``.

    Returns:
        The readings in SI units, with what was set aside or assumed.

    Raises:
        ScadaError: A table cannot be read, or not without a guess. The message names the option that settles it.
        OptionError: An option is not valid.

    Example:
        >>> scada.readings.to_csv("scada.csv")
        >>> again = leakkit.read_scada("scada.csv", net, units={"pressure": "m", "level": "m", "flow": "m3/s"})
    """
    if not isinstance(net, Network | None):
        raise OptionError(f"net must be a network from leakkit.load; got {type(net).__name__}.")
    sources, tz = _listed(paths), timezone_named(timezone)
    if not sources:
        raise OptionError("No SCADA file was given.")
    missing_numbers, missing_words = _missing(missing)
    order = date_order if date_order is None else choice("--date-order (date_order=)", str(date_order).lower(), ORDERS)
    decimal = decimal if decimal is None else choice("--decimal (decimal=)", decimal, ".,")
    options = ReadOptions(order, decimal, missing_words, encoding)
    elements, log = NetworkIds(net), ReadLog()
    table = {} if sensors is None else read_sensor_table(sensors, elements, log, encoding=encoding, decimal=decimal)
    given = table, _units(units), [str(pattern) for pattern in _listed(ignore)]
    kinds = _kinds(kinds, net)
    names = NameResolver(elements, *given) if net else ResolverWithoutNetwork(*given, kinds)
    traces = read_all(sources, names, options, log)
    names.finish()
    log.notes += names.notes
    if net is None:
        check_stated_units(traces, log)
    axis = choose_axis(traces, tz, log)
    mark_sentinels(traces, missing_numbers)
    adjust_values(traces)
    order, read = (
        options.date_order or shared_date_order(traces),
        first_few(dict.fromkeys(trace.source for trace in traces)),
    )
    with naming_memory_errors(read):
        scada = _assemble(_records(traces, axis, net, log), axis, log, order, read)
    return replace(
        scada, _encoding=encoding, _decimal=decimal, _names_without_readings=scada._names_without_readings | names.empty
    )


def _records(traces: list[Trace], axis: TimeAxis, net: Network | None, log: ReadLog) -> list[Record]:
    """Each sensor's readings, cleaned and corrected. Each step relies on those before it."""
    bounds = NetworkBounds(net) if net else DistrictBounds()
    medians = plausibility.medians(traces, bounds)
    records = convert_totalisers(merge(traces, axis, log), bounds, log)
    totalled = {record.channel.sensor for record in records if record.from_volumes}
    plausibility.check_units([one for one in medians if one.channel.sensor not in totalled], net, log)
    clean(records, net, log)
    hold_values(records, net, log)
    correct_clocks(records, net, axis, log)
    if net:
        correct_signs(records, net, axis, log)
        convert_speeds(records, net, log)
    return records


def _listed(values: object) -> list:
    """An argument that may be one item or several, as a list."""
    if isinstance(values, str | bytes | os.PathLike | pd.DataFrame | Mapping) or not isinstance(values, Iterable):
        return [] if values is None else [values]
    return [values] if isinstance(values, pd.Series) and values.index.dtype.kind == "M" else list(values)


def _missing(markers: Iterable[float | str]) -> tuple[list[float], frozenset[str]]:
    """The markers of `missing`, split into numbers and words."""
    values, words = [], set()
    for marker in _listed(markers):
        if not isinstance(marker, str | numbers.Real):
            raise OptionError(f"--missing (missing=) takes numbers and words; got {marker!r}.")
        try:
            values.append(float(str(marker).replace(",", ".")))
        except ValueError:
            words.add(str(marker).strip().casefold())
    return values, frozenset(words)


def _units(units: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(units, Mapping | None):
        raise OptionError(f"units must map kinds or columns to units, as {{'flow': 'L/s'}}; got {units!r}.")
    for key, unit in (units or {}).items():
        if not isinstance(unit, str) or not unit_stated(unit):
            raise OptionError(f"--unit (units=) {key}={unit}: the unit is not known. Examples: m, bar, psi, L/s, m3/h.")
    return {str(key).strip(): unit for key, unit in (units or {}).items()}


def _kinds(kinds: Mapping[str, str] | None, net: Network | None) -> dict[str, str]:
    if not isinstance(kinds, Mapping | None):
        raise OptionError(f"kinds must map columns to kinds, as {{'PT-12': 'pressure'}}; got {kinds!r}.")
    if kinds and net:
        raise OptionError("kinds is for readings without a network. With one, give the kinds in a sensor table.")
    return {str(name): choice(f"The kind of {name}", kind, KINDS) for name, kind in (kinds or {}).items()}


def _assemble(records: list[Record], axis: TimeAxis, log: ReadLog, order: str | None, sources: str) -> Scada:
    """The records as one table. It empties `records`, to free their memory as the table fills."""
    if silent := [record.channel for record in records if not len(record.times)]:
        log.notes.append(f"Left out {first_few(one.tag for one in silent)}, with no usable reading.")
    records[:] = [record for record in records if len(record.times)]
    records.sort(key=lambda record: column_order(record.channel.sensor))
    set_aside = log.table(axis.tz)
    notes = log.sentences(set_aside)
    if not records:
        start = [f"{sources}: there are no usable readings."] if sources else []
        raise ScadaError(
            " ".join([*start, *notes[:_NOTES_IN_REFUSAL]])
            or "There are no readings but those that --ignore leaves out."
        )
    times = _all_times(records, sources)
    sensors = sensor_frame(record.channel for record in records)
    unwritten = frozenset(record.channel.sensor.label for record in records if not record.channel.unit_is_in_file)
    assumed = frozenset(record.channel.sensor.label for record in records if not record.channel.unit_is_given)
    faults = tuple(fault for record in records for fault in record.faults)
    values = np.empty((len(times), len(records)), order="F")
    for column in values.T[::-1]:
        record = records.pop()  # which frees its memory as the table fills
        column[:] = np.nan
        column[slice(None) if len(record.times) == len(times) else np.searchsorted(times, record.times)] = record.values
    readings = pd.DataFrame(values, as_index(times, axis.tz), sensors.index, copy=False)
    return Scada(
        readings,
        sensors,
        set_aside,
        notes,
        _assumed_units=assumed,
        _questionable_units=unwritten,
        _offsets=axis.offsets,
        _date_order=order,
        _faults=faults,
        _names_without_readings=frozenset(
            name for one in silent for name in (one.tag, one.sensor.element, one.sensor.label)
        ),
    )


def _all_times(records: list[Record], sources: str) -> Array:
    """The sorted union of the records' times."""
    times = records[0].times
    for record in records:
        # Sensors of one table mostly share their times, which then need no sorting.
        if not np.array_equal(record.times, times):
            places = np.searchsorted(times, record.times)
            is_new = times[places.clip(max=len(times) - 1)] != record.times
            times = np.insert(times, places[is_new], record.times[is_new])
        limits.check_shape(f"{sources}, on one time axis", len(times), len(records))
    return times
