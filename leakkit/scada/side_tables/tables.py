"""Small side tables, such as the sensor table, read as tolerantly as readings are."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from leakkit._checks import choice, first_few, warn
from leakkit._types import Array
from leakkit.errors import LeakkitError, OptionError, ScadaError
from leakkit.network import Network
from leakkit.scada.cells.numbers import GAP, NUMBER, Cells, read_numbers
from leakkit.scada.cells.spelling import split_unit
from leakkit.scada.files.formats import naming_memory_errors, read_tables
from leakkit.scada.files.grid import Source, text as cell_text
from leakkit.scada.names import NameIndex
from leakkit.scada.side_tables.table_header import KnownColumns, SideTable, find_table
from leakkit.scada.side_tables.table_times import read_time_columns, time_columns


def read_table(
    source: Source,
    *,
    required: Sequence[str] = (),
    text: Sequence[str] = (),
    numbers: Sequence[str] | None = None,
    times: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
    below_thousand: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    usual_order: str | None = None,
    notes: list[str] | None = None,
) -> pd.DataFrame:
    """A file in any format that readings may have, or a DataFrame, as columns of stripped text and of floats.

    Titles above the header, empty rows and unnamed columns are dropped. Headers that match a name given here,
    whatever their case and punctuation, take that name; the others stay as written. The files of an archive that
    have the same columns are one table.

    Args:
        required: Columns that must be there. They also pick the header row and the sheet.
        text: Columns that stay text even if they look like numbers, as IDs must. An empty cell is "".
        numbers: Columns that must hold numbers; an empty cell is NaN. By default, every column outside
            `text` and `times` that holds nothing but numbers becomes floats.
        times: Columns that must hold times, perhaps with the date and the time of day apart. They become ISO 8601
            text, with the offset from UTC if there is one. An empty cell is "".
        aliases: Other headers for a column, as {"node": "element"}.
        below_thousand: Columns that never reach a thousand, in which 1,234 therefore has decimals.
        date_order: The order of day and month, which the dates must have.
        usual_order: That of the readings, which the dates are taken to have unless they show another.
        notes: Gets a sentence on each thing that was left out or assumed. Without it, they are warnings.

    Returns:
        The rows, indexed by their place ("sensors.csv, line 4") for use in messages.
    """
    if decimal is not None:
        choice("decimal", decimal, ".,")
    wanted = KnownColumns([*required, *text, *times, *(numbers or ())], numbers or (), times, aliases or {})
    said: list[str] = []
    with naming_memory_errors(source):
        parts = []
        for found in _best_tables(source, wanted, encoding, said):
            said += found.grid.notes + found.notes
            clocks = _time_columns(found, wanted)
            table = _texts(found, required)
            table |= read_time_columns(found, clocks, date_order, usual_order, said)
            numeric = [name for name in table if (name not in [*text, *times] if numbers is None else name in numbers)]
            table |= _numbers(found, numeric, below_thousand, decimal, said, strict=numbers is not None)
            parts.append(pd.DataFrame(table, pd.Index([found.grid.place(row) for row in found.rows], name="place")))
    for note in dict.fromkeys(said):
        (warn if notes is None else notes.append)(note)
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def find_ids(net: Network, kind: str, ids: pd.Series, error: type[LeakkitError] = ScadaError) -> Array:
    """`net.find` for a column of `read_table`, whatever case or leading zeros a spreadsheet left the IDs with.

    The `error` gives the line of the first ID that is wrong.
    """
    meant = exact_ids(net, kind, ids, error)
    try:
        return net.find(kind, meant)
    except OptionError as cause:
        first = cause.ids[0]
        place = ids.index[meant.index(first)]
        raise error(f"{place}: {cause if first else f'the row names no {kind}.'}", [first]) from None


def exact_ids(net: Network, kind: str, ids: pd.Series, error: type[LeakkitError] = ScadaError) -> list[str]:
    """`ids` as the network spells them. Those that it does not have stay as they are."""
    # Nodes and links are searched apart, because the pipe 007 that became 7 must not be taken for the node 7.
    known = net.node_ids if kind in ("node", "junction", "reservoir", "tank") else net.link_ids
    index, meant = NameIndex(known), {}
    for place, name in ids[~ids.isin(known)].drop_duplicates().items():
        close = index.closest(name) or [name]
        if len(close) > 1:
            raise error(f"{place}: {name!r} could be {' or '.join(close)}. Write the exact ID.", [name])
        meant[name] = close[0]
    return [meant.get(name, name) for name in ids]


def _best_tables(source: Source, wanted: KnownColumns, encoding: str | None, notes: list[str]) -> list[SideTable]:
    """The table that has the most of the wanted columns, with those of an archive's other files that are like it."""
    tables = [
        (table.member, find_table(table.whole(), wanted)) for table in read_tables(source, notes, encoding=encoding)
    ]
    if not tables:
        raise ScadaError(" ".join([f"{source}: the workbook or archive is empty.", *notes[:3]]))
    _, best = max(tables, key=lambda table: len(set(table[1].names) & set(wanted.names)))
    chosen: dict[str | None, SideTable] = {}
    for member, found in tables:
        if set(found.names) - {""} == set(best.names) - {""} and member not in chosen:
            chosen[member] = found
        elif len(found.rows):
            notes.append(f"Left out {found.grid.source}, as the table was found in {best.grid.source}.")
    return list(chosen.values())


def _time_columns(found: SideTable, wanted: KnownColumns) -> dict[str, tuple[int, ...]]:
    """Where each column of times is. The other half of a date and time loses its name."""
    columns: dict[str, tuple[int, ...]] = {}
    for name in (name for name in wanted.times if name in found.names):
        taken = [at for group in columns.values() for at in group]
        columns[name] = time_columns(found, name, taken, wanted.names)
        for at in columns[name]:
            found.names[at] = name if found.names[at] == name else ""
    return columns


def _texts(found: SideTable, required: Sequence[str]) -> dict[str, object]:
    """Each named column as text. Missing or repeated columns, and cells without a heading, are refused."""
    grid, names, rows = found.grid, found.names, found.rows
    if absent := [name for name in required if name not in names]:
        present = first_few(filter(None, found.headings), 8) or "none"
        raise ScadaError(f"{grid.source}: no column is named {first_few(absent)}; found {present}.", absent)
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ScadaError(f"{grid.source}: more than one column is named {first_few(twice)}.", twice)
    last = max((position for position, heading in enumerate(found.headings) if heading), default=-1)
    for column in grid.columns[last + 1 :]:
        if len(extra := rows[[bool(cell_text(cell)) for cell in column.iloc[rows]]]):
            raise ScadaError(f"{grid.place(extra[0])}: the row has more cells than the header has names.")
    named = [(name, column) for name, column in zip(names, grid.columns, strict=False) if name]
    return {name: [cell_text(cell) for cell in column.iloc[rows]] for name, column in named}


def _numbers(
    found: SideTable,
    names: list[str],
    below_thousand: Sequence[str],
    decimal: str | None,
    notes: list[str],
    *,
    strict: bool,
) -> dict[str, Array]:
    """Those of the columns `names` that hold nothing but numbers, as all must if `strict`."""
    grid, rows = found.grid, found.rows
    columns = {name: grid.columns[found.names.index(name)].iloc[rows] for name in names}
    cells = [Cells(column, below_thousand=name in below_thousand) for name, column in columns.items()]
    parsed = read_numbers(cells, lambda at: grid.place(rows[at]), decimal=decimal, separator=grid.separator)
    values = {}
    for name, column in zip(names, parsed, strict=True):
        wrong = ~np.isin(column.types, [NUMBER, GAP]) | (column.units is not None and column.units != "")
        if not wrong.any():
            values[name] = column.values.copy()
        elif strict:
            at = int(np.argmax(wrong))
            raise ScadaError(
                f"{grid.place(rows[at])}: {name} must be a number; got {columns[name].iloc[at]!r}.", [name]
            )
        unit = split_unit(found.headings[found.names.index(name)])[1]
        if strict and "_" not in name and unit.strip("-"):
            notes.append(f"{grid.source}: the numbers under {name} were taken as they stand, not as {unit}.")
    return values
