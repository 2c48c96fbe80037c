"""Which row above the readings is the header, and one heading for each column where it takes several rows."""

import re
from collections import Counter
from collections.abc import Callable

from leakkit.scada.cells.numbers import is_number
from leakkit.scada.cells.spelling import kind_named, role, split_label, statistic
from leakkit.scada.cells.times import is_clock, is_date
from leakkit.scada.cells.unit_names import simplified, unit_named
from leakkit.scada.layouts.header_block import is_row_of_keys, is_statement

_ROWS_TO_READINGS = 5  # rows of units and the like that may part a header from its readings (our estimate)
_COUNT = ("numberofvalues", "anzahlderwerte", "nombredevaleurs", "numerodevalores")  # PI DataLink's row of counts


def header_row(head: list[list[str]], is_sensor: Callable[[str], bool], *, whole: bool) -> int | None:
    """The position of the header in `head`, a table's first rows: the row that names the most sensors and roles.

    It is -1 if the table has no header, and None if more rows are needed to tell. `whole` says that no more will be
    given.
    """
    best, best_score = -1, (False, 0, 0)  # whether it is no lone title, the names it holds, and its filled cells
    head = [without_counts(row) for row in head]
    data = [_is_data(row) for row in head]
    timed = _row_over_times(head, data)
    if timed is None and not whole and any(is_statement(row) for row in head if not any(map(is_date, row[:6]))):
        return None
    for at, row in enumerate(head):
        filled = [cell for cell in row if cell]
        if (
            timed is not None
            and at < timed
            and (data[at] or _is_key_and_value(row) or (at and is_row_of_keys(head[at - 1])))
        ):
            continue
        if data[at] and (all(data[at : at + 3]) or best_score[1] > 1):
            if best < 0 or best_score[1] or 2 * best_score[2] >= len(filled):
                return best
            return -1
        if data[at] or not filled or any(map(is_date, filled[:6])):
            continue
        if at != timed and _is_units_or_kinds(row) and not is_sensor(row[0]):
            continue
        sensors = sum(is_sensor(cell) for cell in filled[:200])
        score = (len(filled) > 1 or bool(sensors and not row[0]), sensors + len(set(map(role, filled)) - {None}))
        if (*score, len(filled)) > best_score:
            best, best_score = at, (*score, len(filled))
    return best if whole else None


def is_time(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or a number as long as a spreadsheet's day or a Unix time."""
    return is_date(cell) or is_clock(cell) or re.fullmatch(r"\d{5,}([.,]\d+)?", cell) is not None


def is_time_heading(cell: str) -> bool:
    return role(split_label(cell)[1]) in ("time", "date")


def is_mostly(row: list[str], meaning: Callable[[str], object]) -> bool:
    """Whether `meaning` knows most cells of a row, such as a row of units. The first cell does not count."""
    cells = [cell for cell in row[1:] if cell and not role(cell) and not re.search(r"(?i)yy|hh:|^\W*$|utc", cell)]
    return bool(cells) and 2 * sum(meaning(cell) is not None for cell in cells) >= len(cells) and not _is_data(row)


def without_counts(row: list[str]) -> list[str]:
    """A row without each "Number of Values:" and the count after it."""
    labels = {at for at, cell in enumerate(row) if simplified(cell) in _COUNT}
    if labels and all(at in labels or not cell or cell.isdecimal() for at, cell in enumerate(row)) and min(labels) == 0:
        return [""] * len(row)
    return ["" if at in labels or at - 1 in labels else cell for at, cell in enumerate(row)]


def is_labels(row: list[str]) -> bool:
    """Whether a row says only what each column holds, as "Time,Min,Mean,Max" does, and not of which sensor."""
    meanings = [statistic(cell) or _label_role(cell) for cell in row if cell]
    return all(meanings) and "tag" not in meanings and bool({"value", "mean"} & set(meanings))


def repeats_labels(row: list[str]) -> bool:
    """Whether a row of labels serves several sensors."""
    counts = Counter(simplified(cell) for cell in row if role(cell) == "value" or statistic(cell))
    return is_labels(row) and max(counts.values()) > 1


def stacked_headings(names: list[str], labels: list[str]) -> list[str]:
    """Headings such as "n1 Min" from a row of names over a row of labels. A name holds up to the next one."""
    headings, name = [], ""
    for above, label in zip(names, labels, strict=True):
        name = ("" if role(above) in ("time", "date", "tag") else above) if above else name
        if not label:
            headings.append(above)
        elif not name or role(label) in ("time", "date", "timezone", "remark"):
            headings.append(label)
        else:
            headings.append(name if role(label) == "value" and label.isalpha() else f"{name} {label}")
    return headings


def _label_role(cell: str) -> str | None:
    return "quality" if simplified(cell) == "status" else role(cell)


def _is_data(row: list[str]) -> bool:
    """Whether a row looks like readings: a time with numbers beside it."""
    filled = [cell for cell in row if cell]
    if len(filled) < 2:
        return False
    if is_date(row[0]) or is_clock(row[0]) or is_number(row[0]):
        # A header can start with a numeric ID.
        return any(map(is_date, filled)) or not any(role(cell) in ("time", "date") for cell in filled)
    dated = any(is_date(cell) or re.fullmatch(r"\d{10,}|\d{5}[.,]\d+", cell) for cell in filled[:6] + filled[-1:])
    return dated and any(is_number(cell) for cell in filled[1:] + filled[:1])


def _is_units_or_kinds(row: list[str]) -> bool:
    return is_mostly(row, unit_named) or (is_mostly(row, kind_named) and not any(map(role, row)))


def _is_key_and_value(row: list[str]) -> bool:
    may_be_header = any(map(is_time_heading, row)) and any(row[1:]) and not any(map(is_date, row[:6]))
    return not may_be_header and (is_statement(row) or (bool(row[0]) and not any(row[2:])))


def _row_over_times(head: list[list[str]], data: list[bool]) -> int | None:
    """The first row with a heading such as "Time" or "Value" over readings. What precedes it is no reading."""
    for at, row in enumerate(head):
        if sum(map(bool, row)) < 2 or data[at] or any(map(is_date, row[:6])):
            continue
        # "Time,bar" is a row of units, unless only a header block stands above it.
        if _is_units_or_kinds(row) and not _is_header_block(head[:at]):
            continue
        positions = [position for position, cell in enumerate(row[:200]) if cell and is_time_heading(cell)]
        if not positions and "value" in map(role, row) and not is_statement(row):
            positions = list(range(min(len(row), 6)))
        below = list(zip(head[at + 1 : at + 1 + _ROWS_TO_READINGS], data[at + 1 :], strict=False))
        for position in positions:
            if any(is_time(other[position]) and (is_data or not is_statement(other)) for other, is_data in below):
                earlier = [other for other, is_data in zip(head[:at], data, strict=False) if is_data]
                return None if any(is_date(other[position]) and not is_statement(other) for other in earlier) else at
    return None


def _is_header_block(rows: list[list[str]]) -> bool:
    return any(map(is_statement, rows)) and all(_is_key_and_value(row) and not any(row[2:]) for row in rows)


def first_reading(head: list[list[str]]) -> int | None:
    """The first row of readings, if a header block stands straight above it, with no header between them."""
    first = next((at for at, row in enumerate(head) if _is_data(row) and is_time(row[0])), 0)
    if not _is_header_block(head[:first]):
        return None
    last = head[first - 1]
    return first if is_statement(last) or not any(last[1:]) or is_date(last[1]) else None
