"""From a block to the traces of its sensors, whether it is wide or long."""

import numpy as np

from leakkit._checks import first_few
from leakkit.scada.cells.numbers import GAP, MARKED, NUMBER, STATE, TEXT
from leakkit.scada.channels import Channel
from leakkit.scada.layouts import loggers, stated_units, vendors
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.long import read_long, tag_column
from leakkit.scada.layouts.raw_series import RawSeries, ReadOptions
from leakkit.scada.layouts.time_columns import find_time_columns
from leakkit.scada.layouts.wide import read_wide
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import MARKED_MISSING, ReadLog, Trace


def read_block(block: Block, names: NameResolver, options: ReadOptions, log: ReadLog) -> list[Trace]:
    """A trace for each sensor of a block."""
    block = vendors.adapt_vendor_layout(block, names, log)
    if not len(block.rows):
        return []
    found = [one for one in _series(block, names, options, log) if not names.is_ignored(one.heading.name)]
    for one in found:
        types = one.numbers.types
        one.heading.has_states = bool((types == STATE).any() and not (one.numbers.values[types == NUMBER] > 2).any())
    empty = [one for one in found if np.isnan(one.numbers.values).all() and not names.is_sensor(one.heading.name)]
    if empty:
        names.empty.update(one.heading.name for one in empty)
        log.notes.append(f"{block.grid.source}: left out {first_few(o.heading.name for o in empty)}, with no readings.")
    found = [one for one in found if one not in empty]
    channels = _channels(block, found, names, log)
    return [_trace(block, one, channel) for one, channel in zip(found, channels, strict=True)]


def _series(block: Block, names: NameResolver, options: ReadOptions, log: ReadLog) -> list[RawSeries]:
    time_groups = find_time_columns(block, names)
    rest = [at for at in range(len(block.header)) if not any(at in group for group in time_groups)]
    rest = [at for at in rest if not (block.header[at] and names.is_ignored(block.header[at]))]
    tag = tag_column(block, rest, names)
    if tag is None:
        return read_wide(block, time_groups, names, options, log)
    return read_long(block, time_groups, tag, [at for at in rest if at != tag], names, options, log)


def _channels(block: Block, found: list[RawSeries], names: NameResolver, log: ReadLog) -> list[Channel]:
    """The sensor and unit of each series, with notes on any stated unit or scaling that was not used."""
    headings = [one.heading for one in found]
    titles = block.titles + [
        one.values[0] for one in loggers.statements_about(block, names, "channel") if one.is_general
    ]
    channels = names.resolve(headings, titles, block.grid.source)
    # Which sensors a unit for the whole table suits shows only once they are known.
    if stated_units.apply_table_units(block, found, channels, names, log):
        channels = names.resolve(headings, titles, block.grid.source)
    stated_units.note_stated_units(found, channels, names, log)
    stated_units.note_mentioned_units(block, channels, names, log)
    stated_units.note_scaling(block, names, log)
    return channels


def _trace(block: Block, one: RawSeries, channel: Channel) -> Trace:
    types = one.numbers.types
    rejected = {
        "text in place of a number": (types == TEXT) | ((types == STATE) & (channel.sensor.kind != "status")),
        MARKED_MISSING: types == MARKED,
    }
    if one.bad is not None:
        rejected["flagged as bad quality"] = one.bad & (types != GAP)
    return Trace(channel, block.grid.source, one.stamps, one.rows, one.numbers.values, rejected)
