"""The many ways in which exports write a kind of sensor, a column's role or a statistic."""

import re

from leakkit.scada.cells.unit_names import by_spelling, simplified, unit_named

_KINDS = by_spelling(
    {
        "pressure": "pressure pressures pressurehead press druck pression presion pressione pressao druk",
        "head": "head heads hgl totalhead hydraulichead hydraulicgrade",
        "level": "level levels tanklevel waterlevel depth fullstand niveau nivel livello",
        "flow": "flow flows flowrate flowrates discharge durchfluss debit caudal portata vazao debiet",
        "demand": "demand demands consumption consumptions amr amrs verbrauch consommation demanda consumo",
        "status": "status statuses state states",
        "setting": "setting settings setpoint speed",
    }
)
_ROLES = by_spelling(
    {
        "time": "time times timestamp timestamps datetime dateandtime ts t epoch unixtime unix utc localtime hour "
        "hours timeofday clock zeit uhrzeit zeitstempel heure horodatage hora ora tijd fechahora readingtime "
        "tstamp timestring zeitpunkt",
        "timezone": "timezone tz tzcd wwtimezone utcoffset zeitzone",
        "date": "date day datum fecha data jour",
        "tag": "tag tags tagname tagid sensor sensorid sensorname id name element elementid node nodeid link point "
        "pointname pointid channel signal station site location logger series variable item messstelle capteur "
        "varname variablename valueid valuename tagpath path dataitem",
        "value": "value values val reading readings result measurement wert messwert valeur valor valore waarde "
        "varvalue realvalue floatvalue intvalue valuey",
        "unit": "unit units uom engunits engineeringunits einheit unite unidad unita eenheid",
        "quality": "quality qual flag flags qualityflag qualitycode qc valid validity statuscode qualitat qualite "
        "opcquality opcstatus qualitydetail dataquality dataintegrity qcflag statusflag errorflag errorcode isvalid "
        "invalid good isgood percentgood bad isbad suspect questionable substituted",
        "kind": "kind type parameter quantity measurand sensortype field",
        "remark": "comment comments remark remarks note notes description index row weekday dayofweek "
        "annotated annotation annotations record recordno no nr seq sequence",
    }
)
_STATISTICS = by_spelling(
    {
        "mean": "mean avg average ave mittel mittelwert moy moyenne media promedio gemiddelde",
        "minimum": "min minimum minimo minima",
        "maximum": "max maximum maximo maxima massimo",
        "other": "std stdev stddev sd median count samples",
    }
)
_QUALITY = re.compile(
    r"(data|opc|opcda|opcua|tag|value)?(quality|qual|qc|validity)"
    r"(id|code|flag|desc|description|text|name|string|status|state|indicator|value)?"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")
_GAP = re.compile(r"[\s_.:/,|-]+|(?<=[a-z\d])(?=[A-Z][a-z])")
_MAX_HEADING_LENGTH = 300  # characters that are searched for a unit or a label: a time budget
_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]")


def kind_named(word: str) -> str | None:
    return _KINDS.get(simplified(word))


def role(heading: str) -> str | None:
    """What a column is for, if its heading says so. The roles are those of `_ROLES`, such as "time" or "tag"."""
    name = split_unit(heading)[0]
    if found := _ROLES.get(simplified(name)):
        return found
    if timed := re.fullmatch(r"(time|timestamp|datetime|date|epoch|unixtime)(utc|gmt|local|m?s)\d*", simplified(name)):
        return _ROLES[timed[1]]
    if _QUALITY.fullmatch(simplified(name)):
        return "quality"
    first, _, unit = name.replace("_", " ", 1).partition(" ")
    return "value" if _ROLES.get(simplified(first)) == "value" and unit_named(unit) else None


def split_unit(heading: str) -> tuple[str, str]:
    """A heading without the brackets at its end, and what they held."""
    found = _BRACKETS.fullmatch(heading) if len(heading) < _MAX_HEADING_LENGTH else None
    return (found[1], found[2].strip()) if found else (heading, "")


def kind_and_unit(words: str) -> tuple[str | None, str]:
    """The kind and unit in texts such as "flow", "flow_lps", "Pressure (bar)" or "Value [m]"."""
    name, unit = split_unit(words)
    if kind_named(name) or (unit and role(name) == "value"):
        return kind_named(name), unit
    for gap in re.finditer(r"[\s_,]+(?:in )?", name[:60]):
        first, rest = name[: gap.start()], name[gap.end() :]
        if (kind_named(first) or role(first) == "value") and unit_named(rest):
            return kind_named(first), rest
    return None, ""


def parse_title(title: str) -> tuple[str | None, str, bool]:
    """The kind and unit in the name of a file or sheet, and whether the name is clearly about that kind.

    It is clear in "Demands" or "demand_lps", but not in "High demand day".
    """
    name, unit = split_unit(title.strip())
    unit = unit if unit_named(unit) else ""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{3})(?=[A-Z\d])", " ", name if unit else title))
    places = [at for at, word in enumerate(words) if kind_named(word)]
    kinds = {kind_named(words[at]) for at in places}
    if len(kinds) != 1:
        return None, "", False
    after = [word for word in words[places[-1] + 1 :] if word.lower() != "in"]
    for count in (2, 1):
        if not unit and len(after) >= count and unit_named("".join(after[:count])):
            unit, words = "".join(after[:count]), words[: places[-1] + 1] + after[count:]
    filler = r"(?i)\d+\w{0,3}|scada|data|export|readings?|junctions?|nod(es?|al)|metered|measured|hourly|all|in|pumps?"
    alone = all(kind_named(word) or re.fullmatch(filler, word) for word in words)
    plural = re.search(r"(?i)[^u]s$|amr|consum", words[places[-1]]) is not None
    return kinds.pop(), unit, alone or plural or bool(unit)


def words_of(heading: str) -> list[str]:
    """The words of a heading in lower case, also where only capitals part them, as in "ServerTimestamp"."""
    return [simplified(word) for word in _WORD.findall(heading[:_MAX_HEADING_LENGTH])]


def statistic(word: str) -> str | None:
    """Whether a word means the mean, the minimum, the maximum or another statistic of an interval."""
    return _STATISTICS.get(simplified(word))


def split_statistic(heading: str) -> tuple[str, str | None]:
    """What a heading such as "n1_min", "max(n1)" or "Avg Flow (L/s)" is about, and which statistic it names."""
    name, inside = split_unit(heading)
    if statistic(inside):
        return name, statistic(inside)
    if inside and statistic(name) and not unit_named(inside):
        return inside, statistic(name)
    gaps = [gap.span() for gap in _GAP.finditer(name[:_MAX_HEADING_LENGTH])]
    spans = list(zip([0, *(end for _, end in gaps)], [*(start for start, _ in gaps), len(name)], strict=True))
    for at in reversed(range(len(spans))):
        start, end = spans[at]
        is_unit = at > 0 and unit_named(name[spans[at - 1][0] : end])  # L/min
        if statistic(name[start:end]) and not is_unit:
            stem = name[: spans[at - 1][1]] + name[end:] if at else name[spans[1][0] :] if spans[1:] else ""
            return f"{stem or 'value'} ({inside})" if inside else stem or "value", statistic(name[start:end])
    return heading, None


def split_label(heading: str) -> tuple[str, str]:
    """A heading such as "n1 Quality" or "n1 ValueY" as the name and the label after it, which has a role."""
    name, inside = split_unit(heading)
    if role(heading):
        return "", heading
    if inside and _is_label(inside):
        return name, inside
    for gap in _GAP.finditer(heading[:_MAX_HEADING_LENGTH]):
        if gap.start() and _is_label(heading[gap.end() :]):
            return heading[: gap.start()], heading[gap.end() :]
    first, *rest = _GAP.split(heading, maxsplit=1)
    return (rest[0], first) if rest and simplified(first) in ("quality", "qual", "qc", "flag") else (heading, "")


def _is_label(word: str) -> bool:
    return role(word) in ("time", "date", "value", "quality", "unit") or simplified(word) in ("q", "status")
