"""Arguments and options that commands share.

A command's parameter whose type is a dataclass, such as `reading: ReadOptions`, stands for an option per field.
"""

import dataclasses
import functools
import inspect
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from leakkit._checks import choice, number, suggest
from leakkit.cli import _output, _paths
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

    from leakkit.hydraulics import Leak
    from leakkit.network import Network
    from leakkit.scada import Scada


def value_option(value: str, text: str) -> Any:
    """An option that is named after its parameter, and takes a value."""
    return Option(metavar=value, help=text)


NetworkName = Annotated[str, Argument(metavar="NETWORK", help="An EPANET .inp file, or Net3, C-Town or L-Town.")]
_EXPORTS = "One or more files of readings: CSV, TSV, xlsx or Parquet, also in gzip or zip. A * matches any text."
ScadaFiles = Annotated[list[str], Argument(metavar="SCADA", help=_EXPORTS)]
OptionalScadaFiles = Annotated[list[str] | None, Argument(metavar="SCADA", help=_EXPORTS)]
Encoding = Annotated[
    str | None,
    Option("--encoding", metavar="CODEC", help="The encoding of files that are not Unicode, such as cp1250."),
]
EpanetVersion = Annotated[
    str | None,
    Option(
        "--epanet",
        metavar="2.3|2.2",
        help="EPANET 2.2 and 2.3 understand a few network files differently. This says which to follow. By default "
        "2.3, with a warning where they differ.",
    ),
]
Operations = Annotated[
    str | None,
    value_option("FILE", "A table of planned work, flushing and known demands, so that they raise no alarm."),
]
Findings = Annotated[
    str | None,
    value_option("FILE", "A table of results from the field: step tests, searches, acoustic alarms and leaks found."),
]
ValveTable = Annotated[
    str | None,
    value_option("FILE", "A table of isolation valves, with the columns link and node. By default the model's."),
]
Since = Annotated[str | None, value_option("TIME", "When the leak started, such as 2024-01-02T03:00.")]
Level = Annotated[float, value_option("P", "The probability with which the search area should hold the leak.")]
Pipes = Annotated[
    list[str] | None, value_option("ID", "Consider only these pipes. Repeat the option, or separate IDs with commas.")
]
Prior = Annotated[
    str | None,
    value_option(
        "length|equal|FILE",
        "How likely each pipe is to leak before the readings are seen: by its length, all equally, or as in a table "
        "with the columns pipe and weight.",
    ),
]
Country = Annotated[
    str | None,
    value_option(
        "CODE", "The country whose public holidays apply, such as IT or GB-ENG. By default that of --timezone."
    ),
]
CalibrationFile = Annotated[
    str | None, Option("--calibration", metavar="FILE", help="The calibration.json that calibrate wrote for NETWORK.")
]
DateOrder = Annotated[
    str | None, value_option("dmy|mdy|ymd", "The order of day, month and year in a date such as 05/10/2018.")
]
DecimalMark = Annotated[str | None, value_option(".|,", "The decimal mark in numbers: a point or a comma.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, for other programs.")]
Out = Annotated[Path | None, Option("--out", metavar="DIR", help="Write the results as files into this folder.")]
LevelTolerance = Annotated[
    float, value_option("SHARE", "How closely tank levels must match, as a share of their range.")
]
Seed = Annotated[
    int,
    Option("--seed", metavar="N", min=0, help="The seed of the random numbers. The same seed gives the same result."),
]
Jobs = Annotated[int, Option("--jobs", metavar="N", help="How many processor cores to use; -1 means all.")]
SensorNames = Annotated[
    list[str] | None,
    Option(
        "--sensor",
        metavar="[KIND:]ID",
        help="A sensor, such as n1 or flow:p227. Repeat the option, or separate names with commas.",
    ),
]
# Each key's field in Leak, and its unit in SI.
_LEAK_NUMBERS = {
    "flow_lps": ("flow", 1e-3),
    "diameter_mm": ("diameter", 1e-3),
    "coefficient_lps": ("coefficient", 1e-3),
    "exponent": ("exponent", 1.0),
    "position": ("position", 1.0),
}
_LEAK_SITES, _LEAK_TIMES = ("pipe", "junction"), ("start", "peak", "end")
_LEAK_EXAMPLE = "pipe=p158,flow_lps=5"
_MAX_COMMAS = 31  # in an ID, which EPANET limits to that many characters


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """How to read a network and its SCADA exports."""

    sensors: Annotated[
        str | None,
        value_option(
            "FILE",
            "A table that says which node or link each SCADA tag measures. Its columns are tag and element, and "
            "optionally kind, unit, accuracy, factor, offset and time_offset_min.",
        ),
    ] = None
    unit: Annotated[
        list[str] | None,
        value_option("KIND=UNIT", "The unit of a kind of reading or of one column, such as flow=L/s or n1=bar."),
    ] = None
    timezone: Annotated[str | None, value_option("ZONE", "The utility's time zone, such as Europe/Nicosia.")] = None
    date_order: DateOrder = None
    decimal: DecimalMark = None
    encoding: Encoding = None
    missing: Annotated[
        list[str] | None,
        value_option("VALUE", "A value or quality flag that marks a missing reading, such as -7 or Quality=1."),
    ] = None
    ignore: Annotated[
        list[str] | None, value_option("COLUMN", "A column, tag or sheet to leave out. A * matches any text.")
    ] = None
    pattern_origin: Annotated[
        str | None,
        value_option("TIME", "A date and time at which the model's patterns start. By default they start on a Monday."),
    ] = None
    epanet: EpanetVersion = None

    def network(self, name: str) -> "Network":
        return load_network(name, self.encoding, self.epanet)

    def inputs(self, name: str, paths: Iterable[str], crs: str | None, out: Path | None) -> tuple["Network", "Scada"]:
        """The network and its readings, for a command that draws a map and tells the notes itself."""
        net = self.network(name)
        _output.check_crs(crs, net, out)
        return net, self.scada(paths, net, print_notes=False)

    def scada(
        self,
        paths: Iterable[str],
        net: "Network | None",
        *,
        print_notes: bool = True,
        kinds: dict[str, str] | None = None,
    ) -> "Scada":
        """The readings. `print_notes` puts the notes on what was set aside or assumed on standard error."""
        from leakkit.scada import read_scada

        scada = read_scada(
            list(paths),
            net,
            sensors=self.sensors,
            units=pairs("--unit", self.unit, "flow=L/s"),
            timezone=self.timezone,
            date_order=self.date_order,
            decimal=self.decimal,
            encoding=self.encoding,
            missing=self.missing or (),
            ignore=self.ignore or (),
            kinds=kinds,
        )
        _output.print_notes(scada.notes if print_notes else ())
        return scada

    def arguments(self) -> list[str]:
        """These options as they are written on a command line."""
        given = {name: [value] if isinstance(value, str) else value or [] for name, value in vars(self).items()}
        return [f"--{name.replace('_', '-')}={value}" for name, values in given.items() for value in values]

    def origin(self, scada: "Scada") -> "pd.Timestamp | None":
        """--pattern-origin as a wall-clock time, for `model_seconds`."""
        import pandas as pd

        if self.pattern_origin is None:
            return None
        return scada.clock(pd.DatetimeIndex([scada.moment(self.pattern_origin, "--pattern-origin")]))[0]


def load_network(name: str, encoding: str | None = None, epanet: str | None = None) -> "Network":
    """--encoding is mostly meant for the exports, so a network that is valid UTF-8 is read as that."""
    from leakkit.network import load

    return load(name, encoding=None if encoding and _is_utf8(name) else encoding, epanet=epanet)


def _is_utf8(name: str) -> bool:
    with suppress(OSError, ValueError):
        if Path(name).is_file():  # a pipe can be read only once
            with Path(name).open(encoding="utf-8") as file:
                while file.read(2**20):
                    pass
            return True
    return False


def pairs(option: str, given: Iterable[str] | None, example: str, *, id_first: bool = True) -> dict[str, str]:
    """The values of a repeated NAME=VALUE option. An ID may hold "=" itself: in the name, or else in the value."""
    found: dict[str, str] = {}
    for text in given or ():
        name, _, value = (part.strip() for part in (text.rpartition("=") if id_first else text.partition("=")))
        if not name or not value:
            raise OptionError(f"{option} takes a name and a value, as {example}; got {text!r}.")
        if found.setdefault(name, value) != value:
            raise OptionError(f"{option} gives {name} twice, as {found[name]} and {value}.")
    return found


def values(option: str, given: Iterable[str] | None, example: str) -> dict[str, Any]:
    """`pairs`, with numbers, true, false and [lists] read as in JSON. Anything else stays text."""
    found: dict[str, Any] = pairs(option, given, example)
    for name, text in found.items():
        with suppress(ValueError, RecursionError):
            found[name] = json.loads(text)
    return found


def listed(net: "Network", given: Iterable[str] | None) -> list[str]:
    """The names in a repeated option. Commas separate them, except in an ID that has one."""

    def is_id(text: str) -> bool:
        kind, _, element = text.partition(":")
        ids = [text, element] if kind.isalpha() else [text]  # "flow:a,b" may mean the link "a,b"
        return any(one in net.node_ids or one in net.link_ids for one in ids)

    return split_names(given, is_id)


def split_names(given: Iterable[str] | None, is_name: Callable[[str], bool]) -> list[str]:
    """The parts between commas, of which as many are joined again as make up a name."""
    names = []
    for text in given or ():
        parts, at = text.split(","), 0
        while at < len(parts):
            ends = range(min(at + _MAX_COMMAS + 1, len(parts)), at + 1, -1)
            end = next((end for end in ends if is_name(",".join(parts[at:end]).strip())), at + 1)
            names.append(",".join(parts[at:end]).strip())
            at = end
    return [name for name in names if name]


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer must see it: with the fields of each dataclass parameter in that parameter's place.

    It gets the names of files with their wildcards expanded.
    """
    groups: dict[str, Any] = {}
    flat = []
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
        else:
            flat.append(parameter)
    flat += [field for group in groups.values() for field in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        given |= {one.name: _paths.expand(given[one.name]) for one in flat if _paths.names_files(one.annotation)}
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})
        command(**given)

    run.__signature__ = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in flat}
    return run


def parse_leak(text: str, seconds: Callable[[str, str], float] | None = None, start: float = 0.0) -> "Leak":
    """A leak from key=value pairs. `seconds(name, text)` reads its times; without that it can have none."""
    from leakkit.hydraulics import Leak

    fields: dict[str, Any] = {"start": start}
    try:
        for key, value in pairs("it", _leak_pairs(text), _LEAK_EXAMPLE, id_first=False).items():
            choice("each key", key, (*_LEAK_SITES, *_LEAK_NUMBERS, *(_LEAK_TIMES if seconds else ())))
            if key in _LEAK_NUMBERS:
                fields[_LEAK_NUMBERS[key][0]] = _size(key, value) * _LEAK_NUMBERS[key][1]
            else:
                fields[key] = seconds(key, value) if seconds and key in _LEAK_TIMES else value
        if sum(name in fields for name in ("flow", "diameter", "coefficient")) != 1:
            raise OptionError(f"it needs one of flow_lps, diameter_mm and coefficient_lps, as {_LEAK_EXAMPLE}.")
        if any(fields.get(key, fields["start"]) < fields["start"] for key in _LEAK_TIMES):
            raise OptionError("its peak and end must not be before its start.")
        return Leak(**fields)
    except OptionError as cause:
        raise OptionError(f"--leak {text}: {cause}") from None


def _leak_pairs(text: str) -> list[str]:
    """Each key=value. A comma in an ID separates nothing, unless a key or a slip for one follows it."""
    keys, found = (*_LEAK_SITES, *_LEAK_NUMBERS, *_LEAK_TIMES), list[str]()
    for part in re.split(r",(?=\s*\w+\s*=)", text):
        key = part.partition("=")[0].strip()
        follows_id = bool(found) and found[-1].partition("=")[0].strip() in _LEAK_SITES
        if follows_id and not (suggest(key, keys) or any(one.startswith(key) for one in _LEAK_NUMBERS)):
            found[-1] += f",{part}"
        else:
            found.append(part)
    return found


def _size(key: str, text: Any) -> float:
    with suppress(ValueError):
        text = float(text)
    return number(key, text, 0)


def leak_flow(leak_lps: float) -> float:
    """--leak-lps in m³/s."""
    return number("--leak-lps", leak_lps, 0, 10_000, above=True) / 1e3


def start_seconds(time_h: float) -> int:
    """--time-h in s."""
    return round(3600 * number("--time-h", time_h, 0))
