"""Writing a network's own input file again with some values changed, and every other line as the user wrote it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from leakkit._checks import choice, number, warn
from leakkit._files import atomic
from leakkit._types import PathLike
from leakkit.epanet.deck import MAX_WORDS, TOKEN
from leakkit.epanet.lines import Line, is_number, number_in, number_text, parse
from leakkit.epanet.model import Model
from leakkit.epanet.project import refusal
from leakkit.epanet.versions import marked_version
from leakkit.errors import OptionError
from leakkit.network.network import Network, by_id

_Categories = Sequence[tuple[float, str | None] | tuple[float, str | None, str]]
_PER_LINE = 6  # multipliers of a pattern, as EPANET writes them
_NEW_ID = re.compile(r"[!#-:<-Z\\-~][!-:<-~]{0,30}")


def edited_text(
    net: Network,
    *,
    roughness: Mapping[str, float] | None = None,
    diameters: Mapping[str, float] | None = None,
    demands: Mapping[str, float | _Categories] | None = None,
    patterns: Mapping[str, Iterable[float]] | None = None,
    statuses: Mapping[str, str | bool | float] | None = None,
    heads: Mapping[str, float] | None = None,
    minor_losses: Mapping[str, float] | None = None,
) -> str:
    """The text of the network's file with these changes, each a mapping or Series by ID, in SI units.

    Args:
        net: The network.
        roughness: By pipe, as in `net.links` (m for Darcy-Weisbach).
        diameters: By pipe or valve (m).
        demands: By junction, base demands (m³/s) with the file's demand multiplier in them. One number is the
            total, which the junction's categories share as before. A list of (base, pattern ID) replaces them;
            None as the ID means the file's default pattern, and a third entry names the category.
        patterns: Multipliers, for patterns old or new.
        statuses: By link, at time 0: "open" or "closed" (or True or False), "active", or a speed or valve setting.
        heads: By reservoir, before any pattern (m).
        minor_losses: By pipe, the loss coefficient.

    Returns:
        The text, in the file's own units. Every other line stays as it was.

    Raises:
        OptionError: If an ID is unknown or a value is out of range.

    Example:
        >>> text = leakkit.network.edited_text(net, roughness={"123": 95}, statuses={"60": "closed"})
    """
    editor = _Editor(net)
    editor.set_sizes("roughness", by_id(roughness))
    editor.set_sizes("diameter", by_id(diameters))
    editor.set_minor_losses(by_id(minor_losses))
    editor.set_patterns(by_id(patterns))
    editor.set_demands(by_id(demands), {*net.model.pattern_ids, *by_id(patterns)})
    editor.set_statuses(by_id(statuses))
    editor.set_heads(by_id(heads))
    return editor.text()


def write_inp(net: Network, path: PathLike, *, encoding: str = "utf-8", **changes: Any) -> None:
    """Write the network's file with some changes, and warn if plain EPANET would refuse it.

    Args:
        net: The network.
        path: The file to write.
        encoding: Its encoding.
        **changes: The changes, as for `edited_text`.

    Raises:
        OptionError: If a change is wrong, or the text cannot be written in that encoding.

    Example:
        >>> leakkit.network.write_inp(net, "aged.inp", roughness={"123": 95})
    """
    try:
        content = edited_text(net, **changes).encode(encoding)
    except (LookupError, UnicodeEncodeError) as cause:
        raise OptionError(f"{path}: cannot be written as {encoding} ({cause}).") from None
    with atomic(path) as partial:
        partial.write_bytes(content)
    if reason := refusal(content):
        warn(f"{path}: plain EPANET refuses this file ({reason}). Its IDs hold 31 bytes, and few may have spaces.")


class _Editor:
    def __init__(self, net: Network) -> None:
        self._net, self._model = net, net.model
        self._version = marked_version(net.deck.source)
        self._lines = list(parse(net.deck.source))
        self._added: dict[str, list[str]] = {"[PATTERNS]": [], "[DEMANDS]": [], "[STATUS]": []}
        self._dropped: set[Line] = set()
        self._lines_of: dict[tuple[str, str], list[Line]] = {}
        for line in self._lines:
            if line.words:
                self._lines_of.setdefault((line.section, line.words[0]), []).append(line)

    def text(self) -> str:
        end = next((at for at, line in enumerate(self._lines) if line.section == "[END]"), len(self._lines))
        added = [row for section, rows in self._added.items() if rows for row in (section, *rows, "")]
        before = [row for line in self._lines[:end] if line not in self._dropped for row in _for_plain_epanet(line)]
        return "\n".join([*before, *map(_padded, added), *(line.text for line in self._lines[end:])])

    def set_sizes(self, what: str, values: dict[str, Any]) -> None:
        links, units = self._model.links, self._model.units
        for name, link in zip(values, self._net.find("pipe" if what == "roughness" else "link", values), strict=True):
            value = number(f"The {what} of {name}", values[name], 0, above=True)
            if links.kind[link] == "pump":
                raise OptionError(f"{name} is a pump, which has no diameter.", [name])
            if value == getattr(links, what)[link]:
                continue
            if not links.is_pipe[link]:
                self._lines_of["[VALVES]", name][0].put(3, number_text(value / units.diameter_si))
                continue
            place, unit = (5, self._model.roughness_si) if what == "roughness" else (4, units.diameter_si)
            self._pipe_line(link, place).put(place, number_text(value / unit))

    def set_minor_losses(self, values: dict[str, Any]) -> None:
        for name, link in zip(values, self._net.find("pipe", values), strict=True):
            line, word = self._pipe_line(link, 6), number_text(number(f"The minor loss of {name}", values[name], 0))
            if len(line.words) == 7 and not is_number(line.words[6]):  # a status may stand in its place
                line.put(7, line.words[6])
            line.put(6, word)

    def _pipe_line(self, link: int, words: int) -> Line:
        """The pipe's line, with EPANET's defaults for those of its first `words` that it lacks."""
        links, units = self._model.links, self._model.units
        line = self._lines_of["[PIPES]", links.id[link]][0]
        defaults = [links.length[link] / units.length_si, links.diameter[link] / units.diameter_si]
        defaults.append(links.roughness[link] / self._model.roughness_si)
        for place in range(len(line.words), words):
            line.put(place, number_text(defaults[place - 3]))
        return line

    def set_patterns(self, patterns: dict[str, Any]) -> None:
        for name, given in patterns.items():
            is_list = isinstance(given, Iterable)
            values = [
                number_text(number(f"A multiplier of pattern {name}", one)) for one in (given if is_list else [given])
            ]
            if not values:
                raise OptionError(f"Pattern {name} needs at least one multiplier.", [name])
            if name not in self._model.pattern_ids and not _NEW_ID.fullmatch(name):
                raise OptionError(f"A new pattern's ID is up to 31 ASCII characters, without spaces; got {name!r}.")
            old, rows = self._lines_of.get(("[PATTERNS]", name), []), _pattern_rows(name, values)
            self._dropped.update(old[1:])
            if old:
                old[0].text, old[0].words = "\n".join(rows), [name]
            else:
                self._added["[PATTERNS]"] += rows

    def set_demands(self, demands: dict[str, Any], patterns: set[str]) -> None:
        model = self._model
        unit = model.units.flow_si * model.options.demand_multiplier
        totals = np.bincount(model.demands.node, model.demands.base, model.n_junctions)
        for name, node in zip(demands, self._net.find("junction", demands), strict=True):
            junction, listed = self._lines_of["[JUNCTIONS]", name][0], self._lines_of.get(("[DEMANDS]", name), [])
            if isinstance(demands[name], list | tuple):
                self._dropped.update(listed)
                for base, pattern, *category in demands[name] or [(0.0, None)]:
                    if pattern is not None and pattern not in patterns:
                        raise OptionError(f"{self._net.name} has no pattern {pattern!r}.", [pattern])
                    base = number(f"The demand of {name}", base) / unit
                    row = f" {_quoted(name)} {number_text(base)} {_quoted(pattern or '')}".rstrip()
                    comment = " ".join("".join(category).split())
                    self._added["[DEMANDS]"].append(f"{row} ;{comment}" if comment else row)
                continue
            total = number(f"The demand of {name}", demands[name])
            if total == totals[node]:
                continue
            # Lines under [DEMANDS] take the place of the demand under [JUNCTIONS].
            for at, line in enumerate(listed):
                share = number_in(line.words[1]) * unit / totals[node] if totals[node] else float(at == 0)
                line.put(1, number_text(share * total / unit))
            if not listed:
                if len(junction.words) == 1:
                    junction.put(1, "0")
                junction.put(2, number_text(total / unit))

    def set_heads(self, heads: dict[str, Any]) -> None:
        self._net.find("reservoir", heads)
        for name, head in heads.items():
            # EPANET takes a line under [TANKS] with no levels for a reservoir.
            line = self._lines_of.get(("[RESERVOIRS]", name)) or self._lines_of["[TANKS]", name]
            line[0].put(1, number_text(number(f"The head of {name}", head) / self._model.units.length_si))

    def set_statuses(self, statuses: dict[str, Any]) -> None:
        links = self._model.links
        for name, link in zip(statuses, self._net.find("link", statuses), strict=True):
            kind, value = links.kind[link], statuses[name]
            if kind == "cv":
                raise OptionError(f"Pipe {name} has a check valve, so only the water opens and closes it.", [name])
            if isinstance(value, bool | np.bool_):
                value = "open" if value else "closed"
            if isinstance(value, str) or kind in ("pipe", "gpv"):
                value = choice(f"The status of {name}", str(value).lower(), ("open", "closed", "active"))
            if value == "active" or (value == "open" and kind == "pump"):  # OPEN would reset a pump's speed
                value = "open" if kind in ("pipe", "gpv") else links.running[link]
            if not isinstance(value, str):
                unit = setting_unit(self._model, self._version, kind)
                value = number_text(number(f"The setting of {name}", value, 0) / unit)
            self._dropped.update(line for line in self._lines_of.get(("[STATUS]", name), []) if len(line.words) == 2)
            self._added["[STATUS]"].append(f" {_quoted(name)} {value.upper()}")


def setting_unit(model: Model, version: str | None, kind: str) -> float:
    """One unit of a setting in the file, in SI. To EPANET 2.2 a metre is one of water at any specific gravity."""
    units = model.units
    in_water = units.pressure == "m" and kind in ("prv", "psv", "pbv") and version == "2.2"
    return units.setting_si(kind) / (units.specific_gravity if in_water else 1.0)


def _for_plain_epanet(line: Line) -> list[str]:
    """The line, or what must stand in its place for plain EPANET to read the network as leakkit does."""
    if line.section == "[PATTERNS]" and len(line.words) > MAX_WORDS:
        return [_padded(row) for row in _pattern_rows(line.words[0], line.words[1:])]
    if line.section == "[OPTIONS]" and re.match(r"HYDR\S* USE", " ".join(line.words), re.IGNORECASE):
        return [f";{line.text}"]  # saved results of the network as it was
    if line.text.strip(" \t").isspace():
        return [""]
    return [_padded(row) if line.words else row for row in line.text.split("\n")]


def _padded(text: str) -> str:
    """After a quoted word EPANET miscounts what is left of a line, and reads on into the comment or stops short."""
    data, _, comment = text.partition(";")
    if '"' not in data or comment.startswith("  "):
        return text
    spaces = " " * sum(len(quoted) + 2 for quoted, _ in TOKEN.findall(data) if quoted)
    return data + " " * data.count('"') + f";{spaces}{comment}"


def _pattern_rows(name: str, values: list[str]) -> list[str]:
    return [" ".join(["", _quoted(name), *values[at : at + _PER_LINE]]) for at in range(0, len(values), _PER_LINE)]


def _quoted(name: str) -> str:
    return f'"{name}"' if set(name) & set(" \t") else name
