"""Cells to times, whatever their spelling.

Texts are grouped by shape (every digit written as 0). Each shape is matched once, and its fields are then cut
from all texts of that shape together, so a million stamps cost a few regular expressions.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.files.grid import text

# In this package, times and durations are whole numbers of microseconds.
NO_TIME = np.iinfo(np.int64).min
SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
# The steps at which loggers are commonly set to record.
ROUND_STEPS = SECOND * np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents. Any unique start will do.
_MONTHS = [
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
# Abbreviations with one meaning. CST, IST and BST each name several time zones.
UTC_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2}
UTC_OFFSETS |= {"eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
UTC_OFFSETS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZEROS = str.maketrans("123456789", "0" * 9)
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")
_WORD = r"[^\W\d_]"
_DATES = [  # a, b and c are the parts of a date such as 05/10/18, whose order is not known yet
    r"(?P<year>0000) ?[-/. 年년] ?(?P<month>00?) ?[-/. 月월] ?(?P<day>00?)[.日일]?",
    r"(?P<a>00?)(?P<mark>[-/. ]) ?(?P<b>00?)(?P=mark) ?(?P<c>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*(?:de |of )?(?P<name>{_WORD}{{3,}})[-/., ]*(?:de )?(?P<year>0000|00)",
    rf"(?P<name>{_WORD}{{3,}})[-/. ]*(?P<day>00?)(?:st|nd|rd|th)?[-/., ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/. ](?P<name>{_WORD}{{3,}})[-/. ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
]
_CLOCK_SUFFIX = (
    r"(?:[.,:](?P<fraction>0+))? *(?:(?P<half>[ap])\.? ?m\b\.?|uhr|hrs|h\b)? *"
    r"(?:\(?(?P<zone>z|utc|gmt|[a-z]{1,3}[tz])\b\)?)? *(?:(?P<sign>[-+−])(?P<zh>00?)(?::?(?P<zm>00))?)?"
    r"(?: ?(?:\[[\w/]+\]|\([a-z ]+\)|utc))?"
)
_CLOCK = r"(?P<hour>00?)(?:[:.h-]?(?P<minute>00)(?:(?:[:.]|(?<!:00)-)?(?P<second>00))?|(?= ?[ap]\.?m))" + _CLOCK_SUFFIX
_CLOCK_WITH_COLONS = r"(?P<hour>00?):(?P<minute>00)(?::(?P<second>00))?" + _CLOCK_SUFFIX
_WEEKDAY = rf"(?:{_WORD}{{2,}}\.?,? +)??"
_STAMPS = [rf"{_WEEKDAY}{date}(?:(?:[t ,_:@-]+|,? at |(?<=0{{8}})){_CLOCK})?" for date in _DATES]
_STAMPS += [rf"{_CLOCK_WITH_COLONS}[ ,]+{date}" for date in _DATES]
_STAMPS += [rf"{_WEEKDAY}(?P<name>{_WORD}{{3}}) +(?P<day>00?) {_CLOCK_WITH_COLONS} (?P<year>0000)"]
# An hour without minutes comes last, so that it never takes a stamp that has them.
_STAMPS += [rf"{_WEEKDAY}{date}(?:t|,? +|(?<=0{{8}})(?=00$))(?P<hour>00?){_CLOCK_SUFFIX}" for date in _DATES]
_FIELDS = ["year", "month", "day", "a", "b", "c", "hour", "minute", "second", "zh", "zm"]
_HOUR_ONLY, _WITH_MINUTES = 1, 2
_NO_MINUTE = 60  # makes a stamp invalid
SPREADSHEET_1970 = 25_569  # the day number of 1970-01-01
_SPREADSHEET_DAYS = (25_600, 80_000)  # day numbers that are believed to be dates: the years 1970 to 2119
_UNIX_SECONDS = (3e8, 5e9)  # the same for Unix times: 1979 to 2128
_DAY_ROUNDING_S = 4.4  # s: a day number with four decimals is off by up to 0.00005 × 86,400
# These limits are our estimates.
_SECOND_ROUNDING = 20_000  # µs by which a spreadsheet's time may miss the second
_MIN_SWAP_GAIN = np.timedelta64(14, "D")  # by which swapping day and month must shorten the period to be blamed
_MIDNIGHT_STEPS = 3  # usual steps between two readings that still run on through midnight


@dataclass
class Timestamps:
    """The times of a column, as they were written."""

    wall: Array  # microseconds from 1970 as the clock showed them; NO_TIME where there is no time
    offset: Array  # microseconds by which that clock was ahead of UTC; NO_TIME where it is not stated
    tz: dt.tzinfo | None = None  # a DataFrame's own, or one that the table states; it holds where there is no offset
    order: str | None = None
    notes: list[str] = field(default_factory=list)
    stated_at: str = ""  # the place above the readings that states the time zone


class DateOrderError(ScadaError):
    """The dates of a table do not show whether the day or the month comes first."""


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    """The match of the first pattern that fits a shape, which is a text with every digit written as 0."""
    if not 6 <= len(shape) <= 64 or shape.count("0") < 3:
        return None
    for pattern in _STAMPS:
        found = re.fullmatch(pattern, shape, re.I)
        if found and ("name" not in found.re.groupindex or _month(found["name"])):
            return found
    return None


def _month(name: str) -> int:
    name = unicodedata.normalize("NFKD", name.lower()).encode("ascii", "ignore").decode()
    fits = [number for number, names in enumerate(_MONTHS, 1) if name and f" {name}" in f" {names}"]
    return fits[0] if len(fits) == 1 else 0


def _shape(cell: str) -> str:
    return cell.translate(_ZEROS).replace("\u202f", " ").replace("\u00a0", " ")


def is_date(cell: str) -> bool:
    """Whether a text is a date, with or without a time of day. Bare digits do not count."""
    return len(cell) >= 6 and not _PLAIN_NUMBER.fullmatch(cell) and _match(_shape(cell)) is not None


def is_clock(cell: str) -> bool:
    return ":" in cell and len(cell) < 40 and re.fullmatch(_CLOCK_WITH_COLONS, _shape(cell), re.I) is not None


def has_clock(cell: str) -> bool:
    found = _match(_shape(cell))
    return found is not None and found["hour"] is not None


def join_clock(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """One column of text from a column of dates and a column of times of day."""

    def day(cell: object) -> str:
        if isinstance(cell, dt.date) and cell is not pd.NaT:
            return cell.isoformat()[:10]
        cell = text(cell)
        if re.fullmatch(r"[2-7]\d{4}", cell):
            return (dt.date(1899, 12, 30) + dt.timedelta(int(cell))).isoformat()
        return re.sub(r"[ T]00?:00(:00)?$", "", cell)

    def clock(cell: object) -> str:
        if isinstance(cell, dt.datetime) and cell is not pd.NaT:
            cell = cell.time()
        if isinstance(cell, dt.time):
            cell = dt.timedelta(0, cell.second, cell.microsecond, 0, cell.minute, cell.hour)
        if isinstance(cell, dt.timedelta):
            cell = cell / dt.timedelta(1)
        cell = text(cell)
        if fractions and re.fullmatch(r"[01]([.,]\d+)?", cell):
            seconds = round(float(cell.replace(",", ".")) * 86400)
        elif cell.isdecimal() and len(cell) <= 6:
            return f"{cell}:00" if digits <= 2 else cell.zfill(4 if digits <= 4 else 6)
        else:
            return cell or "?"
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    day_codes, days = pd.factorize(dates.to_numpy(dtype=object))
    clock_codes, times = pd.factorize(clocks.to_numpy(dtype=object))
    written = [text(cell) for cell in times]
    digits = max((len(cell) for cell in written if cell.isdecimal()), default=0)
    fractions = not any(re.fullmatch(r"([2-9]|\d\d+)([.,]\d+)?", cell) for cell in written)
    left = np.array([*map(day, days), ""], dtype=object)[day_codes]
    right = np.array([*map(clock, times), "?"], dtype=object)[clock_codes]
    return pd.Series(np.where((left == "") & (right == "?"), "", left + " " + right), dtype=object)


def read_times(column: pd.Series, place: Callable[[int], str], order: str | None = None) -> Timestamps:
    """The time in each cell. `order` settles dates such as 05/10/2018."""
    if column.dtype.kind == "M":
        index = pd.DatetimeIndex(column).as_unit("us")
        wall = index.tz_localize(None).asi8
        if index.tz is None:
            return Timestamps(wall, np.full(len(wall), NO_TIME))
        return Timestamps(wall, np.where(index.isna(), NO_TIME, wall - index.asi8), index.tz)
    codes, distinct = pd.factorize(column.to_numpy(dtype=object))
    cells = [cell.strip() if type(cell) is str and cell[-1:].isalnum() else _cell_text(cell) for cell in distinct]
    cells.append("")  # the code of a missing cell is -1
    fields = _fields(cells)
    stamps = _assemble(fields, order, lambda at: f"{place(int(np.argmax(codes == at)))}: {cells[at]!r}")
    _read_numeric_times(cells, fields["is_number"] > 0, stamps)
    stamps.wall, stamps.offset = stamps.wall[codes], stamps.offset[codes]
    return stamps


def _cell_text(cell: object) -> str:
    if type(cell) is dt.datetime and not _SECOND_ROUNDING < cell.microsecond < SECOND - _SECOND_ROUNDING:
        # A spreadsheet keeps times as fractions of a day, which miss the second by a little.
        cell = (cell + dt.timedelta(seconds=0.5)).replace(microsecond=0)
    return text(cell)


def _fields(cells: list[str]) -> dict[str, Array]:
    """The year, month, day and other fields of each cell, as arrays by name."""
    fields = {
        name: np.zeros(len(cells), np.int64) for name in [*_FIELDS, "micro", "dots", "unordered", "is_number", "clock"]
    }
    fields["offset"] = np.full(len(cells), NO_TIME)
    shapes = _shape("\0".join(cells)).split("\0")
    if len(shapes) != len(cells):
        shapes = [_shape(cell) for cell in cells]
    codes, distinct = pd.factorize(np.array(shapes, dtype=object))
    texts = np.array(cells, dtype=object)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(distinct, groups, strict=True):
        if re.fullmatch(r"0+([.,]0+)?", shape):
            fields["is_number"][rows] = 1
            if len(shape) not in (8, 10, 12, 14) or shape.strip("0"):
                continue
        if found := _match(shape):
            digits = texts[rows].astype(f"U{len(shape)}").view(np.uint32).reshape(len(rows), -1)
            for name, values in _read_fields(found, digits).items():
                fields[name][rows] = values
    hours, minutes = fields["clock"] == _HOUR_ONLY, fields["clock"] == _WITH_MINUTES
    if hours.sum() <= minutes.sum():
        fields["minute"][hours] = _NO_MINUTE  # among full stamps, "2024-01-31 1" is one that was cut
    return fields


def _read_fields(found: re.Match[str], digits: Array) -> dict[str, Array | int]:
    """The fields of all cells of one shape. `digits` has a row of character codes for each cell."""

    def number(name: str, most: int = 4) -> Array:
        start, end = found.span(name)
        end = min(end, start + most)
        return (digits[:, start:end].astype(np.int64) - 48) @ 10 ** np.arange(end - start)[::-1]

    groups = {name: value for name, value in found.groupdict().items() if value}
    fields: dict[str, Array | int] = {name: number(name) for name in _FIELDS if name in groups}
    if "hour" in groups:
        fields["clock"] = _WITH_MINUTES if "minute" in groups or "half" in groups else _HOUR_ONLY
    if "name" in groups:
        fields["month"] = _month(groups["name"])
    if "a" in groups:
        fields["unordered"], fields["dots"] = len(groups["c"]), int(groups["mark"] == ".")
    if "fraction" in groups:
        if "second" not in groups:
            return {}
        fields["micro"] = number("fraction", 6) * 10 ** max(6 - len(groups["fraction"]), 0)
    if "half" in groups:
        hour = number("hour")
        fields["hour"] = np.where(hour > 12, hour, hour % 12 + (12 if groups["half"].lower() == "p" else 0))
    if "sign" in groups:
        minutes = fields["zh"] * 60 + fields.get("zm", 0)
        fields["offset"] = minutes * (60 if groups["sign"] == "+" else -60) * SECOND
    elif groups.get("zone", "").lower() in UTC_OFFSETS:
        fields["offset"] = UTC_OFFSETS[groups["zone"].lower()] * HOUR
    return fields


def _wall_clock(fields: dict[str, Array], order: str) -> Array:
    """The times that the fields give if their dates are in `order`, with NO_TIME where that is no valid time."""
    parts = dict(zip(order, (fields["a"], fields["b"], fields["c"]), strict=True))
    year, month, day = (np.where(fields["unordered"] > 0, parts[name[0]], fields[name]) for name in _FIELDS[:3])
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in (months, months + 1))
    clock = ((fields["hour"] * 60 + fields["minute"]) * 60 + fields["second"]) * SECOND + fields["micro"]
    valid = (year > 1970) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    valid &= (clock <= DAY) & (fields["minute"] < 60) & (fields["second"] <= 60) & (fields["zh"] <= 14)
    return np.where(valid, (first + day - 1) * DAY + clock, NO_TIME)


def _assemble(fields: dict[str, Array], order: str | None, cite: Callable[[int], str]) -> Timestamps:
    """The times, once the order of day and month is settled. `cite` names a cell for a message."""
    unordered = fields["unordered"] > 0
    if not unordered.any():
        return Timestamps(_wall_clock(fields, "dmy"), fields["offset"])
    walls = {name: _wall_clock(fields, name) for name in ORDERS}
    valid = {name: unordered & (wall != NO_TIME) for name, wall in walls.items()}
    notes, shown = [], True
    if order is None:
        most = max(mask.sum() for mask in valid.values())
        fitting = {name: walls[name][valid[name]] for name in ORDERS if valid[name].sum() == most}
        order, why = _choose_order(fitting, dots=bool(fields["dots"][unordered].all()))
        example = int(np.argmax(unordered & (walls["dmy"] != walls["mdy"])))
        if order is None:
            raise DateOrderError(
                f"{cite(example)} is ambiguous: the day or the month could come first. "
                f"Give --date-order {' or --date-order '.join(fitting)} (date_order=)."
            )
        shown = len(fitting) == 1 or not np.array_equal(walls["dmy"], walls["mdy"])  # 05/05 shows nothing
        if why:
            notes.append(f"{cite(example)} was read {ORDERS[order]}, because {why}; --date-order overrides that.")
    other = (valid["dmy"] | valid["mdy"]) & ~valid[order]
    if other.any():
        raise ScadaError(
            f"{cite(int(np.argmax(other)))} is no date with the {ORDERS[order]}. "
            "All dates of a table must have the same order, which --date-order (date_order=) can give."
        )
    _refuse_half_swapped(walls[order], unordered, cite)
    return Timestamps(walls[order], fields["offset"], order=order if shown else None, notes=notes)


def _refuse_half_swapped(wall: Array, unordered: Array, cite: Callable[[int], str]) -> None:
    """A spreadsheet that expects the other order converts days 1 to 12 wrongly, and leaves the rest as text."""
    converted, left = (wall != NO_TIME) & ~unordered, (wall != NO_TIME) & unordered
    if not converted.any() or not left.any():
        return
    dates, texts = (pd.DatetimeIndex(wall[mask].view("datetime64[us]")) for mask in (converted, left))
    if dates.day.max() <= 12 < texts.day.min():
        swapped = pd.DatetimeIndex(pd.to_datetime({"year": dates.year, "month": dates.day, "day": dates.month}))
        if np.ptp(texts.union(swapped).to_numpy()) + _MIN_SWAP_GAIN < np.ptp(texts.union(dates).to_numpy()):
            raise ScadaError(
                f"{cite(int(np.argmax(converted)))} lies far from the dates that are text: a spreadsheet seems to "
                "have swapped its day and month. Use the export as it was before a spreadsheet opened it."
            )


def _choose_order(fitting: dict[str, Array], *, dots: bool) -> tuple[str | None, str]:
    """The order that the dates themselves show, and the reason if it is short of proof."""
    first = next(iter(fitting))
    if all(np.array_equal(wall, fitting[first]) for wall in fitting.values()):
        return first, ""
    unbroken = [name for name, wall in fitting.items() if _runs_through_midnight(wall)]
    usual = [name for name in fitting if name != "ymd"]
    if len(unbroken) == 1:
        return unbroken[0], "" if unbroken == usual else "only then do the readings run on through midnight"
    if dots and "dmy" in fitting:
        return "dmy", "dates with points are written so"
    if len(usual) == 1 or np.array_equal(fitting["dmy"], fitting["mdy"]):
        return usual[0], "a two-digit year seldom comes first"
    return None, ""


def _runs_through_midnight(wall: Array) -> bool:
    """Whether the step from one day's last time to the next day's first is mostly an ordinary step."""
    wall = np.unique(wall)
    steps, new_day = np.diff(wall), np.diff(wall // DAY) > 0
    if new_day.all() or not new_day.any():
        return False
    return bool(np.mean(steps[new_day] <= min(_MIDNIGHT_STEPS * np.median(steps[~new_day]), DAY / 2)) >= 0.5)


def _read_numeric_times(cells: list[str], is_number: Array, stamps: Timestamps) -> None:
    """Times written as numbers: a spreadsheet's days from 1900, or seconds (or parts of them) from 1970."""
    rows = np.flatnonzero(is_number)
    if not len(rows) or np.mean(stamps.wall[rows] != NO_TIME) > 0.9:
        return
    stamps.wall[rows] = NO_TIME
    counts = np.array([cells[row].replace(",", ".") for row in rows], dtype=float)
    middle = np.median(counts)
    if _SPREADSHEET_DAYS[0] < middle < _SPREADSHEET_DAYS[1]:
        if len(rows) > 1 and np.median(np.diff(np.sort(counts))) > 31:
            return  # seconds into a simulation
        seconds = (counts - SPREADSHEET_1970) * 86_400
        minutes = np.round(seconds / 60) * 60
        seconds = minutes if np.all(np.abs(seconds - minutes) < _DAY_ROUNDING_S) else np.round(seconds)
        fits = (seconds > 0) & (seconds < _UNIX_SECONDS[1])
    else:
        seconds = counts / next((scale for scale in (1, 1e3, 1e6) if middle < _UNIX_SECONDS[1] * scale), 1e9)
        fits = (seconds > _UNIX_SECONDS[0]) & (seconds < _UNIX_SECONDS[1])
        stamps.offset[rows[fits]] = 0
    stamps.wall[rows[fits]] = np.round(seconds[fits] * 1000).astype(np.int64) * 1000
