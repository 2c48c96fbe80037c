"""Units that a header block states for a whole table, and the notes on every stated unit that is not used."""

import contextlib
import re
from collections.abc import Sequence

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import is_number
from leakkit.scada.cells.spelling import split_unit
from leakkit.scada.cells.unit_names import unit_named, unit_stated
from leakkit.scada.channels import Channel, Heading
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.header_block import Statement
from leakkit.scada.layouts.loggers import NO_UNIT, statements_about
from leakkit.scada.layouts.raw_series import RawSeries
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog
from leakkit.scada.units import LENGTHS, suits

_SCALING = {r"\b(scal|multipl|factor|gain)": 1, r"\boffset": 0}  # keys, and the value that changes nothing


def apply_table_units(
    block: Block, found: Sequence[RawSeries], channels: Sequence[Channel], names: NameResolver, log: ReadLog
) -> bool:
    """Give a unit that is stated for the whole table to the sensors that it suits. Returns whether any took one."""
    placed = {one.unit_place for one in found}
    statements = [
        one for one in statements_about(block, names, "unit") if one.channel is None and one.place not in placed
    ]
    statements = [one for one in statements if len(found) != 1 or not NO_UNIT.fullmatch(one.values[0])]
    stated = [(one, unit) for one in statements for unit in one.values]
    used = set()
    for series, channel in zip(found, channels, strict=True):
        fitting = [(one, unit) for one, unit in stated if _fits(one, unit, channel)]
        fitting = [(one, unit) for one, unit in fitting if one.kind] or fitting
        if channel.sensor.kind == "pressure":  # "bar, m" gives the pressures' unit and the levels'
            fitting = [(one, unit) for one, unit in fitting if unit_stated(unit) not in LENGTHS] or fitting
        if len({unit_stated(unit) for _, unit in fitting}) > 1:
            raise ScadaError(
                f"{fitting[0][0].place}: {channel.tag} could be in {first_few(unit for _, unit in fitting)}. Put its "
                "unit in its heading, and leave out that line by giving its key to --ignore (ignore=).",
                [channel.tag],
            )
        for one, unit in fitting[:1]:
            used.add(one.place)
            if not _has_own_unit(series):
                series.heading.unit, series.unit_place = unit, one.place
            elif channel.unit != unit_stated(unit):
                log.notes.append(f"{one.place}: {channel.tag} was read in its own unit, {channel.unit}, not in {unit}.")
    for one in statements:
        if one.place not in used:
            log.notes.append(
                f"{one.place}: the unit {first_few(one.values)} suits no column, and was not used. --unit (units=) "
                "gives the unit of a column or a kind."
            )
    return bool(used)


def _fits(one: Statement, unit: str, channel: Channel) -> bool:
    kind, name = channel.sensor.kind, unit_stated(unit)
    if name in (None, "%") or kind in ("status", "setting") or not suits(channel.sensor, unit):
        return False
    if one.kind:
        return one.kind == kind
    return kind not in ("level", "head") or name in LENGTHS


def _has_own_unit(series: RawSeries) -> bool:
    words = re.split(r"[\s_:]+", series.heading.name)
    in_name = split_unit(series.heading.name)[1] or (len(words) > 1 and any(map(unit_named, words)))
    return bool(series.heading.unit or in_name)


def note_stated_units(
    found: Sequence[RawSeries], channels: Sequence[Channel], names: NameResolver, log: ReadLog
) -> None:
    """Name each conflict between --unit and a unit above the header."""
    for series, channel in zip(found, channels, strict=True):
        place, unit = series.unit_place, series.heading.unit
        if not place or not channel.unit:
            continue
        if channel.unit != unit_stated(unit):
            log.notes.append(f"{place}: {channel.tag} was read in {channel.unit}, as --unit says, not in {unit}.")
            continue
        with contextlib.suppress(ScadaError):
            (without,) = names.resolve([Heading(series.heading.name, channel.sensor.kind)], [], place)
            if without.unit_is_given and without.unit != channel.unit:
                log.notes.append(
                    f"{place}: {channel.tag} was read in {unit}, as this line says, not in the {without.unit} that "
                    f"--unit gives its kind. --unit {channel.sensor.label}=UNIT (units=) overrides the file."
                )


def note_scaling(block: Block, names: NameResolver, log: ReadLog) -> None:
    """Some loggers have applied the scaling that their header gives, and some have not."""
    for one in block.statements:
        neutral = next(
            (
                value
                for key, value in _SCALING.items()
                if re.search(key, " ".join([one.key, *one.values]), re.IGNORECASE)
            ),
            None,
        )
        if one.topic != "remark" or neutral is None or names.matches_ignored([one.key]):
            continue
        numbers = filter(is_number, re.findall(r"[^\s:=;]+", " ".join(one.values)))
        if changing := [value for value in numbers if not re.fullmatch(rf"[-+]?{neutral}([.,]0*)?", value)]:
            log.notes.append(
                f"{one.place}: a scaling by {first_few(changing)} was not applied. If the readings still need it, "
                "give it as factor or offset in the sensor table (--sensors)."
            )


def note_mentioned_units(block: Block, channels: Sequence[Channel], names: NameResolver, log: ReadLog) -> None:
    """A line that was not understood may still give the unit of a sensor whose unit was only assumed."""
    assumed = [channel for channel in channels if not channel.unit_is_given]
    for one in block.statements:
        if one.topic != "remark" or names.matches_ignored([one.key]):
            continue
        # Lengths are left out: they are mostly elevations and diameters.
        words = re.findall(r"[^\s,;:=()\[\]]{3,}", " ".join(one.values))
        for word in [word for word in words if unit_named(word) not in (None, *LENGTHS)]:
            if other := [c for c in assumed if _fits(one, word, c) and c.unit != unit_named(word)]:
                log.notes.append(
                    f"{one.place} mentions {word}, but {first_few(channel.tag for channel in other)} was read in "
                    f"{other[0].unit}{', the unit of the network file' * bool(names.net)}. "
                    "--unit (units=) gives another."
                )
                break
