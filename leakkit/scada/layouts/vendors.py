"""What the exports of InfluxDB, Ignition, WinCC and PI DataLink hold beside times, tags and readings."""

import re

import numpy as np

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import is_number
from leakkit.scada.cells.times import DAY, ORDERS, SPREADSHEET_1970, is_date, read_times
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.flag_schemes import PI_ATTRIBUTES
from leakkit.scada.layouts.headings import is_time_heading
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog

# Each vendor's headings that would otherwise be misunderstood, after those by which its export is known.
_OWN_ROLES: list[tuple[set[str], dict[str, str | None]]] = [
    ({"_time"}, {"result": "statistic", "table": "remark", "_measurement": "kind"}),  # InfluxDB 2
    ({"_value"}, {"result": "statistic", "table": "remark", "_measurement": "kind"}),
    ({"tagid", "floatvalue"}, {"stringvalue": "value", "datevalue": "remark"}),  # Ignition
    ({"varname", "timestring"}, {"time_ms": "remark", "checksum": "remark"}),  # WinCC
]
_WINCC_EVENT = re.compile(r"\$RT_\w+\$")
_DAY_NUMBER = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_WINCC_DAY = 10**6  # Time_ms counts millionths of a spreadsheet's day


def adapt_vendor_layout(block: Block, names: NameResolver, log: ReadLog) -> Block:
    """The block with each heading over its readings, and without a vendor's own rows."""
    folded = [name.casefold() for name in block.header]
    for signature, roles in _OWN_ROLES:
        if signature <= set(folded):
            block = block.changed(own_roles={at: roles[name] for at, name in enumerate(folded) if name in roles})
    if "varname" in folded:
        block = _without_wincc_events(block, folded.index("varname"), log)
    if {"tagid", "floatvalue"} <= set(folded):
        _note_ignition_numbers(block, folded.index("tagid"), names, log)
    return _datalink_headings(block, names) if len(block.rows) and block.grid.header is None else block


def wincc_date_order(block: Block) -> str | None:
    """The order of day and month in WinCC's TimeString, if its Time_ms shows that."""
    folded = [name.casefold() for name in block.header]
    if not {"timestring", "time_ms"} <= set(folded):
        return None
    fitting = set(ORDERS)
    for at in (0, len(block.rows) - 1):
        (row,) = block.grid.rows(block.rows[at : at + 1])
        count = re.fullmatch(r"(\d{11})([.,]\d+)?", row[folded.index("time_ms")])
        if count is None:
            return None
        wall = (int(count[1]) / _WINCC_DAY - SPREADSHEET_1970) * DAY
        fitting = {order for order in fitting if _is_near(block, at, folded.index("timestring"), order, wall)}
    return fitting.pop() if len(fitting) == 1 else None


def _is_near(block: Block, at: int, position: int, order: str, wall: float) -> bool:
    try:
        stamps = read_times(block.grid.columns[position].iloc[block.rows[at : at + 1]], block.place, order)
    except ScadaError:
        return False
    return abs(int(stamps.wall[0]) - wall) < DAY


def _without_wincc_events(block: Block, position: int, log: ReadLog) -> Block:
    """WinCC logs the stops of its runtime, and the number of rows, as if they were tags."""
    codes, labels = block.groups([position])
    is_event = np.array([_WINCC_EVENT.fullmatch(name) is not None for (name,) in labels])
    if not is_event.any():
        return block
    events = sorted(name for (name,), event in zip(labels, is_event, strict=True) if event)
    log.notes.append(f"{block.grid.source}: left out the rows about WinCC's runtime ({first_few(events)}).")
    return block.changed(rows=block.rows[~is_event[codes]])


def _note_ignition_numbers(block: Block, position: int, names: NameResolver, log: ReadLog) -> None:
    if like_ids := sorted({tag for tag in block.sample[position] if names.elements.like(tag)}):
        log.notes.append(
            f"{block.grid.source}: tagid is Ignition's own number for a tag, but the network has such IDs too "
            f"({first_few(like_ids)}). Make sure that the sensor table (--sensors) maps every tagid."
        )


def _datalink_headings(block: Block, names: NameResolver) -> Block:
    """PI DataLink heads nothing itself, so a tag stands wherever it was typed: over its times, or to their left."""
    header, units, kinds = list(block.header), list(block.units), list(block.kinds)
    own_roles = dict(block.own_roles)
    for at in range(len(header) - 1):
        if not _holds_times(block, at, names) or (at and _holds_times(block, at - 1, names)):
            continue
        # Calculated data have an interval's start and end before the value.
        is_interval = at + 2 < len(header) and not header[at + 1] and block.mostly(at + 1, is_date)
        values = at + 1 + is_interval
        is_tag = names.is_sensor(header[at]) and not is_time_heading(header[at]) and not names.is_sensor(header[values])
        if (header[values] and not is_tag) or block.mostly(values, is_date):
            continue
        if is_tag or (header[at] and not is_time_heading(header[at]) and block.sample[values]):
            source = at
        elif at and not header[at] and header[at - 1] and not block.sample[at - 1]:
            source = at - 1
        elif at and not header[at] and _is_lone_tag(block, at - 1):
            source, header[at - 1], own_roles[at - 1] = at - 1, block.sample[at - 1][0], "remark"
        else:
            continue
        beside = header[values] if unit_named(header[values]) else ""
        header[values], header[source] = header[source], ""
        header[at:values] = ["Start", "End"] if is_interval else ["Time"]
        units[values], kinds[values] = units[values] or units[source] or beside, kinds[values] or kinds[source]
    for at in range(1, len(header)):
        if header[at - 1] and not header[at] and at not in own_roles and _holds_attributes(block, at):
            header[at] = f"{header[at - 1]} quality"
    return block.changed(header=header, units=units, kinds=kinds, own_roles=own_roles)


def _holds_times(block: Block, position: int, names: NameResolver) -> bool:
    """A sheet's day numbers count only under a tag, and beside readings that have no heading."""
    if block.mostly(position, is_date):
        return True
    is_pair = position + 1 < len(block.header) and not block.header[position + 1] and bool(block.sample[position + 1])
    return is_pair and names.is_sensor(block.header[position]) and block.mostly(position, _DAY_NUMBER.fullmatch)


def _holds_attributes(block: Block, position: int) -> bool:
    if not all(map(PI_ATTRIBUTES.fullmatch, block.sample[position])):
        return False
    cells = [cell for (cell,) in block.groups([position])[1] if cell]
    return bool(cells) and all(map(PI_ATTRIBUTES.fullmatch, cells))


def _is_lone_tag(block: Block, position: int) -> bool:
    """Whether a column without a heading holds one name, in the first row of readings, and nothing else."""
    if block.header[position] or len(block.rows) < 2 or len(block.sample[position]) != 1:
        return False
    codes, labels = block.groups([position])
    (name,), is_alone = labels[codes[0]], len(labels) == 2 and not (codes[1:] == codes[0]).any()
    return is_alone and bool(name) and (name.isdecimal() or not is_number(name))
