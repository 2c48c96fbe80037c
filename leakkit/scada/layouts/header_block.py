"""The header block: the lines above a table that state a logger's site, channels, units and time zone."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

from leakkit.scada.cells.spelling import kind_and_unit, kind_named, split_unit, words_of
from leakkit.scada.cells.timezone_names import parse_timezone
from leakkit.scada.cells.unit_names import by_spelling, unit_named

# A key's words, joined and without those of _FILLER_WORDS.
_TOPICS = by_spelling(
    {
        "site": "site location station node junction asset element standort messstelle lieu sito sitio locatie",
        "serial": "serial sn logger device instrument meter loggerserial deviceserial seriennummer",
        "channel": "channel channels ch kanal canal voie tag tags point sensor signal variable name type parameter "
        "quantity measurement measurand description messgrosse",
        "unit": "unit units uom engunits engineeringunit engineeringunits measurementunit measurementunits "
        "unitmeasure unitmeasurement unitsmeasure unitsmeasurement einheit unite unidad unidades unita eenheid",
        "timezone": "timezone timezoneoffset tz utcoffset gmtoffset offsetutc offsetgmt timeoffsetutc timebase "
        "timebasis timestandard timereference zeitzone fuseauhoraire zonahoraria fusoorario tijdzone",
        "daylight": "dst daylightsaving daylightsavings daylightsavingtime summertime sommerzeit",
        "statistic": "default statistic aggregate aggregation",  # InfluxDB's "#default" names its result
    }
)
_FILLER_WORDS = {"id", "name", "no", "nr", "number", "ref", "reference", "code", "of", "from", "to", "data", "value"}
_FILLER_WORDS |= {"display", "output", "logged", "measured", "reading", "rate"}  # as in "Flow rate units"
_KEY_PREFIXES = {"logger", "device", "site", "station", "channel", "ch", "sensor", "export"}  # as in "Logger time zone"
CHANNEL_LETTERS = list("abcdefgh")
_COMMENT = re.compile(r"^(?:#+|//|[;%*!']+)\s*")
_ASSIGNMENT = re.compile(r"([^:=,;\t]{1,40}?)\s*[:=,;\t]\s*(.*)", re.S)
_NEXT_KEY = re.compile(r"\s*[,;|\t]\s*(?=[^\W\d][\w .]{0,30}[:=])|\s{2,}(?=[^\W\d][\w .]{0,30}[:=])")
_ZONE_SENTENCE = re.compile(
    r"(?i)(?:\ball )?\b(?:time ?zone|time ?stamps?|times|dates)(?: (?:are|is|shown|given|recorded|in))* (.+?)[.)]?$"
)
_CLOCK_LINE = re.compile(r"(?i)(?:\w+ )?(?:time|clock|zeit)\b\D*?\(?\b((?:utc|gmt)(?: ?[-+][\d:]+)?|[a-z]+/\w+)\)?")
_UNIT_SENTENCE = re.compile(r"(?i)(?:all )?(?:values|readings|units?)(?: (?:are|is|given|in))* (\S+?)\.?")


@dataclass(frozen=True)
class Statement:
    """One key of a header block and its values, such as "Site,North"."""

    topic: str  # one of those in _TOPICS, such as site or unit, or remark for a line that is not understood
    key: str  # as written
    values: tuple[str, ...]
    columns: tuple[int, ...] = ()  # in which the values stand, if each has its own cell
    channel: int | None = None  # the number of the channel that it is about
    kind: str | None = None  # as in "Flow units"
    place: str = field(default="", compare=False)
    inherited: bool = False  # it stands above an earlier table of the file

    @property
    def is_general(self) -> bool:
        """Whether it gives one value for the whole table."""
        return self.channel is None and len(self.values) == 1


def is_statement(row: Sequence[str]) -> bool:
    """Whether a row starts with a key that is understood."""
    first = next(filter(None, row), "")
    return _parse_key(_split_key(first)[0]) is not None


def read_statements(
    rows: Sequence[list[str]], places: Sequence[str], is_sensor: Callable[[str], bool]
) -> list[Statement]:
    """The statements in the rows above a header. A title that is only a sensor's name states the site."""
    found: list[Statement] = []
    at = 0
    while at < len(rows):
        row, place = rows[at], places[at]
        below = rows[at + 1] if at + 1 < len(rows) else []
        filled = [cell for cell in row if cell]
        at += 1
        if is_row_of_keys(row) and any(below) and not is_statement(below):
            own = []
            for values in _rows_of_values(row, rows[at:]):
                pairs = zip(row, values, strict=True)
                own += [_statement(_split_key(key)[0], [value]) for key, value in pairs if key and value]
                at += 1
        elif len(filled) == 1 and is_sensor(filled[0]):
            own = [Statement("site", filled[0], (filled[0],))]
        else:
            key = _split_key(filled[0])[0]
            own = _in_row(row) or [_in_sentence(key, " ".join(filled))]
            own.append(Statement("remark", key, tuple(filled)))
        found += [replace(one, place=place) for one in own if one]
    return _with_channel_numbers(found)


def _rows_of_values(keys: list[str], rows: Sequence[list[str]]) -> list[list[str]]:
    """The row beneath a row of keys, and those like it if there is one for each channel."""
    filled = list(map(bool, keys))
    others = takewhile(
        lambda row: sum(filled) > 1 and list(map(bool, row)) == filled and not is_statement(row), rows[1:]
    )
    return [rows[0], *others]


def is_row_of_keys(row: list[str]) -> bool:
    """Whether a row holds only keys, so that their values stand beneath them."""
    cells = [cell for cell in row if cell]
    keys = [cell for cell in cells if _parse_key(_split_key(cell)[0]) and not _split_key(cell)[1]]
    if len(cells) == 1:
        return bool(keys) and cells[0].endswith(":")
    topics = {_parse_key(_split_key(key)[0]) for key in keys}
    return len(topics) > 1 and len(cells) > 2 and bool(_parse_key(cells[0])) and bool(_parse_key(cells[1]))


def _split_key(cell: str) -> tuple[str, str]:
    """The key in a cell, and the value if the cell holds that too."""
    cell = _COMMENT.sub("", cell)
    found = _ASSIGNMENT.fullmatch(cell)
    return (found[1].strip("\"'"), found[2].strip("\"' ")) if found else (cell, "")


def _in_row(row: list[str]) -> list[Statement | None]:
    """A row may hold several keys: "Site,North,Unit,bar" or "Site: North; Unit: bar"."""
    pieces = [(at, piece) for at, cell in enumerate(row) if cell for piece in _NEXT_KEY.split(cell) if piece]
    runs: list[tuple[str, list[str], list[int]]] = []
    for at, piece in pieces:
        key, value = _split_key(piece)
        if again := next((run for run in runs if run[0] == key), None):  # loggers side by side
            runs.append(runs.pop(runs.index(again)))
            again[1].extend([value] if value else [])
            continue
        follows_value = bool(runs and runs[-1][1])
        is_assignment = re.match(r"[^\W\d][\w .]*[:=](\s|$)|[^\W\d][\w .]*=", piece) is not None
        is_bare_key = (
            not value and _parse_key(key) is not None and _parse_key(key) != _parse_key(runs[-1][0]) if runs else False
        )
        is_value = kind_named(key) or re.search(r"\d$", key)  # "Pressure: bar", or a channel named "Sensor 2"
        if (
            not runs
            or (follows_value and (is_assignment or (is_bare_key and not is_value)))
            or (value and _parse_key(key))
        ):
            runs.append((key, [value] if value else [], []))
        else:
            runs[-1][1].append(piece)
            runs[-1][2].append(at)
    return [one for run in runs if (one := _statement(*run))]


def _statement(key: str, values: list[str], columns: Sequence[int] = ()) -> Statement | None:
    if not values:
        return None
    about = _parse_key(key)
    if about is None:
        kind = kind_named(key)  # "Pressure: bar"
        return Statement("unit", key, (values[0],), kind=kind) if kind and unit_named(values[0]) else None
    topic, channel, kind = about
    if topic == "timezone":  # "(UTC+01:00) Amsterdam, Berlin" was split at its comma
        joined = ", ".join(dict.fromkeys(values))
        unit = split_unit(key)[1]
        return Statement(topic, key, (f"{joined} {unit}" if unit.startswith("min") else joined,))
    if topic == "unit" and len(values) == 1 and not unit_named(values[0]):
        listed = re.split(r"\s*[,;|]\s*", values[0])
        values = listed if any(map(unit_named, listed)) else [kind_and_unit(values[0])[1] or values[0]]
    return Statement(topic, key, tuple(values), tuple(columns) if len(columns) == len(values) else (), channel, kind)


def _parse_key(key: str) -> tuple[str, int | None, str | None] | None:
    """The topic of a key such as "Site ID", "Ch2 units" or "Flow unit", and the channel or kind that it names."""
    words = words_of(split_unit(key)[0]) if len(key) < 60 else []
    numbers = [int(word) for word in words if word.isdecimal()]
    kinds = [kind for kind in map(kind_named, words) if kind]
    named = [word for word in words if not word.isdecimal() and not kind_named(word)]
    if named[:1] in (["channel"], ["ch"]) and named[1:2] and named[1] in CHANNEL_LETTERS:
        numbers.append(CHANNEL_LETTERS.index(named.pop(1)) + 1)
    plain = [word for word in named if word not in _FILLER_WORDS] or named
    topic = _TOPICS.get("".join(plain))
    if topic is None and plain and plain[0] in _KEY_PREFIXES:
        topic = _TOPICS.get("".join(plain[1:]))
    if topic == "unit" and {"id", "name", "no", "nr", "number"} & set(named):
        topic = "serial"  # the unit is the device
    if topic is None or len(numbers) > 1 or (kinds and topic not in ("unit", "channel")):
        return None
    if numbers and topic not in ("channel", "unit"):
        return None
    return topic, numbers[0] if numbers else None, kinds[0] if kinds else None


def _in_sentence(key: str, line: str) -> Statement | None:
    line = _COMMENT.sub("", line[:200])
    if (found := _ZONE_SENTENCE.search(line)) and not found[1].isdecimal() and parse_timezone(found[1].strip("(:, ")):
        return Statement("timezone", key, (found[1].strip("(:, "),))
    if (found := _CLOCK_LINE.fullmatch(line)) and parse_timezone(found[1]):
        return Statement("timezone", key, (found[1],))
    if (found := _UNIT_SENTENCE.fullmatch(line)) and unit_named(found[1]):
        return Statement("unit", key, (found[1],))
    return None


def _with_channel_numbers(statements: list[Statement]) -> list[Statement]:
    """Where a key such as "Channel" comes again, each time starts the lines about the next channel."""
    plain = [one for one in statements if one.is_general]
    counts = Counter(one.key for one in plain if one.topic == "channel")
    opener = next((key for key, count in counts.items() if count > 1), None)
    numbered, channel = [], None
    for one in statements:
        if one.key == opener and one.topic == "channel":
            channel = int(one.values[0]) if one.values[0].isdecimal() else (channel or 0) + 1
        elif one.topic == "channel" and one.channel is not None:
            channel = one.channel
        inherits = one.topic in ("channel", "unit") and one.channel is None and one.kind is None
        numbered.append(replace(one, channel=channel) if inherits and len(one.values) == 1 else one)
    return numbered
