"""Names as exports write them: matching them to the network's IDs, and splitting off a kind and a unit."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from leakkit._checks import suggest
from leakkit.errors import OptionError
from leakkit.network import Network
from leakkit.network.sensors import LINK_KINDS, Sensor, find_sensor
from leakkit.scada.cells.spelling import kind_and_unit, split_unit
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.channels import SensorRow

_MAX_SEARCHED_IDS = 5000  # nodes, and as many links, that are searched for a similar name: a time budget
_MAX_HEADING_LENGTH = 200  # characters that are searched for an ID, a kind and a unit: a time budget


@dataclass(frozen=True)
class ParsedName:
    """One way to read a heading: as an element, perhaps with a kind, a unit and its row in the sensor table."""

    element: str
    kind: str | None = None
    unit: str = ""
    entry: SensorRow | None = None


class NameIndex:
    """A set of names, in which a name is found whatever case or leading zeros a spreadsheet left it with."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names)

    @cached_property
    def _by_normalised(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names:
            found.setdefault(normalised(name), []).append(name)
        return found

    def variants(self, name: str) -> list[str]:
        """All names that equal `name` once both are `normalised`."""
        return self._by_normalised.get(normalised(name), [])

    def closest(self, name: str) -> list[str]:
        """The name itself if it is known, or else those that differ only in case, or else all its variants."""
        if name in self.names:
            return [name]
        variants = self.variants(name)
        return [other for other in variants if other.casefold() == name.casefold()] or variants


class NetworkIds:
    """The IDs of a network's nodes and links, and the sensors that each can stand for."""

    def __init__(self, net: Network | None) -> None:
        self.net = net
        self._nodes: Sequence[str] = net.node_ids if net else []
        self._links: Sequence[str] = net.link_ids if net else []
        self._index = NameIndex([*self._nodes, *self._links])
        self.isolated: list[str] = []  # the names that `is_isolated` has said so of
        self._whole = NetworkIds(net.whole) if net and net.whole else None

    def like(self, name: str) -> list[str]:
        """The IDs of nodes and links that `name` may stand for."""
        return self._index.closest(name)

    def is_isolated(self, name: str) -> bool:
        """Whether the name is of something that was left out of the network, having no path to a source."""
        if self._whole is None or self.like(name) or not self._whole.like(name):
            return False
        self.isolated.append(name)
        return True

    def suggest(self, name: str, tags: Iterable[str] = ()) -> str:
        return suggest(name, [*tags, *self._nodes[:_MAX_SEARCHED_IDS], *self._links[:_MAX_SEARCHED_IDS]])

    def sensors(self, name: str, kind: str | None) -> list[Sensor]:
        """Every sensor that an ID can mean. Without a kind: a junction's pressure, a tank's level, a link's flow."""
        found: list[Sensor] = []
        if self.net is None:
            return found
        for element in self.like(name):
            kinds = [kind] if kind else ["flow"] * (element in self.net.link_ids)
            if not kind and element in self.net.node_ids:
                node = self.net.model.nodes.kind[self.net.node_ids.get_loc(element)]
                kinds.insert(0, {"junction": "pressure", "tank": "level"}.get(node, "head"))
            for one in kinds:
                # Asking first spares find_sensor its slow search for a similar ID.
                if element in (self.net.link_ids if one in LINK_KINDS else self.net.node_ids):
                    with contextlib.suppress(OptionError):
                        found.append(find_sensor(self.net, f"{one}:{element}"))
        return found


def normalised(name: str) -> str:
    """A name without the differences that a spreadsheet or a typist makes: case, blanks, leading zeros and ".0"."""
    number = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", name)
    return number[1] if number else re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def possible_parses(name: str) -> Iterator[ParsedName]:
    """Ways to read a heading as an ID with a kind and a unit, the most literal first."""
    yield ParsedName(name)
    if len(name) > _MAX_HEADING_LENGTH:
        return
    rest, inside = split_unit(name)
    stems = [ParsedName(name)]
    if inside and rest:
        kind, unit = kind_and_unit(inside)
        stems.append(ParsedName(rest, kind, unit if kind else inside))
        yield stems[-1]
    for stem in stems:
        for gap in re.finditer(r"\s*:\s*'?|[\s_./,-]+", stem.element):
            left, right = stem.element[: gap.start()], stem.element[gap.end() :]
            for element, words in ((right, left), (left, right)):
                kind, unit = kind_and_unit(words)
                if kind:
                    yield ParsedName(element, kind, unit or stem.unit)
            if unit_named(right) and not stem.unit:
                yield ParsedName(left, None, right)
                yield from (replace(one, unit=right) for one in possible_parses(left) if one.kind and not one.unit)
    if inside and kind_and_unit(rest)[0]:
        yield ParsedName(inside, *kind_and_unit(rest))
