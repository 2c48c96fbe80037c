"""The many ways in which exports write a time zone."""

import datetime as dt
import re
import zoneinfo
from functools import cache

from leakkit.scada.cells.times import UTC_OFFSETS

# Zones that change their clocks, by the start of their Windows name or by both their abbreviations.
_WITH_DAYLIGHT_SAVING = {
    r"gmt (standard|daylight)|gmt ?/ ?bst|uk (local )?time": "Europe/London",
    r"w\. europe|ce(s)?t ?/ ?ce(s)?t|me(s)?z ?/ ?me(s)?z": "Europe/Berlin",
    r"romance": "Europe/Paris",
    r"central europe(an)? (standard|daylight)": "Europe/Budapest",
    r"gtb|fle|eet ?/ ?eest": "Europe/Athens",
    r"eastern|est ?/ ?edt": "America/New_York",
    r"central (standard|daylight|time)|cst ?/ ?cdt": "America/Chicago",
    r"mountain|mst ?/ ?mdt": "America/Denver",
    r"pacific|pst ?/ ?pdt": "America/Los_Angeles",
    r"aus eastern|aest ?/ ?aedt": "Australia/Sydney",
    r"new zealand|nzst ?/ ?nzdt": "Pacific/Auckland",
}
_OFFSET = re.compile(r"\(?(?:utc|gmt)? ?([-+−]?) ?(\d\d?)(?::?([0-5]\d)(?::00)?|[.,](\d\d?))? ?(?:h|hrs?|hours?)?\)?")
_MINUTES = re.compile(r"([-+]?\d{1,3}) ?min(?:utes)?")
_NO_DAYLIGHT_SAVING = re.compile(r"[ ,(]*(?:(?:no|without) (?:dst|daylight savings?)|dst:? ?(?:off|no))\)?")
_MAX_OFFSET = dt.timedelta(hours=14)  # that of the Line Islands, the largest in use


def parse_timezone(words: str) -> dt.tzinfo | None:
    """The zone in a text such as "UTC+1", "Europe/Berlin" or "(UTC+01:00) Amsterdam, Berlin", if it is known."""
    words = _NO_DAYLIGHT_SAVING.sub("", words.casefold()).strip()
    for name in re.findall(r"[a-z]+(?:/[\w+-]+)+", words):
        if name in _known():
            return dt.UTC if name in ("etc/utc", "etc/gmt") else zoneinfo.ZoneInfo(_known()[name])
    shown = re.fullmatch(r"(\((?:utc|gmt)[^)]*\)) ?(.+)", words)  # as Windows shows a zone
    for pattern, name in _WITH_DAYLIGHT_SAVING.items():
        if re.match(rf"(?:{pattern})\b", shown[2] if shown else words):
            return zoneinfo.ZoneInfo(name)
    if shown:
        return _fixed_offset(shown[2]) or _of_cities(shown[2])
    return _fixed_offset(words) or _named_offset(words)


def means_local(words: str) -> bool:
    return re.fullmatch(r"(?i)(site |logger )?(local|lokal)[ _]?(time|zeit|clock)?|ortszeit", words.strip()) is not None


def _fixed_offset(words: str) -> dt.tzinfo | None:
    if words.strip("()") in ("coordinated universal time", "greenwich mean time"):
        return dt.UTC
    if words.strip("()") in UTC_OFFSETS:
        ahead = dt.timedelta(hours=UTC_OFFSETS[words.strip("()")])
    elif found := _MINUTES.fullmatch(words):
        ahead = dt.timedelta(minutes=int(found[1]))
    elif found := _OFFSET.fullmatch(words):
        ahead = dt.timedelta(hours=float(f"{found[2]}.{found[4] or 0}"), minutes=int(found[3] or 0))
        ahead = -ahead if found[1] in ("-", "−") else ahead
    else:
        return None
    return dt.timezone(ahead) if abs(ahead) <= _MAX_OFFSET else None


def _named_offset(words: str) -> dt.tzinfo | None:
    """An offset with its name, as in "CET (UTC+1)" or "BST (UTC+01:00)"."""
    found = re.fullmatch(r"([a-z]{3,4}|[a-z ]+ time) ?\(([^()]+)\)", words)
    return _fixed_offset(found[2]) if found else None


def _of_cities(cities: str) -> dt.tzinfo | None:
    by_city = {name.rpartition("/")[2].replace("_", " "): zone for name, zone in _known().items() if "/" in name}
    zones = [by_city[city] for city in re.split(r"\s*[,:]\s*", cities) if city in by_city]
    return zoneinfo.ZoneInfo(zones[-1]) if zones else None


@cache
def _known() -> dict[str, str]:
    return {name.casefold(): name for name in sorted(zoneinfo.available_timezones())}
