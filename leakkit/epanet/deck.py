"""Rewriting an input file into plain lines that EPANET reads without losing anything.

EPANET drops all but 40 words of a line, misreads quotes, counts an ID's length in bytes, reads "1 200" with a
non-breaking space as 1, and lets a file name other files to overwrite.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from leakkit.errors import NetworkError

MAX_NODES = 2_000_000
MAX_LINKS = 4_000_000

_ID_LENGTH = 31
_WORDS = 40
_TOKEN = re.compile(r'"([^"]*)"?|([^ \t]+)')
_NUMBER_THEN_SIGN = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?[^\x00-\x7f]+")
_UNUSED = ("[TITLE", "[LABELS", "[BACKDROP")
_LIMITS = (
    ("nodes", MAX_NODES, ("[JUNCTIONS", "[RESERVOIRS", "[TANKS")),
    ("links", MAX_LINKS, ("[PIPES", "[PUMPS", "[VALVES")),
)


@dataclass(frozen=True, eq=False)
class Deck:
    """A network's input as EPANET gets it. `aliases` maps each stand-in back to the ID in `source`."""

    name: str
    source: str
    title: str
    text: str
    aliases: dict[str, str]

    def restore(self, word: str) -> str:
        return self.aliases.get(word, word)

    def numbered(self) -> str:
        """`text` with each line's number in `source` as its comment, so that EPANET's errors give it back."""
        return "".join(f"{line.partition(';')[0]} ;line {n}\n" for n, line in _Rewriter(self.source).lines())


def prepare(source: str, name: str) -> Deck:
    if source.count("\n") > MAX_NODES:
        _check_size(source, name)
    rewriter = _Rewriter(source)
    text = "".join(f"{line}\n" for _, line in rewriter.lines())
    if not text:
        raise NetworkError(f"{name}: this is not an EPANET input file; it has no section such as [JUNCTIONS].")
    aliases = {alias: word for word, alias in rewriter.aliases.items()}
    return Deck(name, source, "\n".join(rewriter.title), text, aliases)


def _check_size(source: str, name: str) -> None:
    parts = re.split(r"\n[ \t]*(?=\[)", "\n" + source)
    for what, limit, sections in _LIMITS:
        rows = sum(len(re.findall(r"\n[ \t]*[^;\s]", part)) for part in parts if part[:12].upper().startswith(sections))
        if rows > limit:
            raise NetworkError(f"{name}: the network has {rows:,} {what}; the limit is {limit:,}.")


class _Rewriter:
    def __init__(self, source: str) -> None:
        self.source = source
        self.title: list[str] = []
        self.aliases: dict[str, str] = {}
        self.prefix = next(prefix for n in range(len(source) + 1) if (prefix := f"~{n}~") not in source)

    def lines(self) -> Iterator[tuple[int, str]]:
        section = ""
        for number, line in enumerate(self.source.split("\n"), 1):
            data, _, comment = line.partition(";")
            data = data.strip(" \t")
            if data.startswith("["):
                section = data.upper()
                if section.startswith("[END"):
                    return
                yield number, data.split()[0][:80]
            elif section.startswith("[TITLE") and data:
                self.title.append(line.strip())
            elif data and section and not section.startswith(_UNUSED):
                for row in self._rows(data, section):
                    # A demand's comment is its category.
                    yield number, f"{row} ;{comment.strip()[:60]}" if section.startswith("[DEMANDS") else row

    def _rows(self, data: str, section: str) -> list[str]:
        if section.startswith("[OPTIONS") and re.match(r"HYDR\S*\s+(USE|SAVE)", data, re.IGNORECASE):
            return []
        if len(data) < 2 * _WORDS and data.isascii() and '"' not in data:
            return [data]
        words = [self._plain(quoted or bare) for quoted, bare in _TOKEN.findall(data) if quoted or bare]
        if section.startswith("[PATTERNS") and len(words) > 1:
            return [" ".join(words[:1] + words[at : at + 24]) for at in range(1, len(words), 24)]
        if section.startswith("[REPORT"):
            words = words[:20]  # a long list of nodes for a report that is never written
        return [" ".join(words)]

    def _plain(self, word: str) -> str:
        if word.isascii() and not set(word) & set(' \t"'):
            return word
        if _NUMBER_THEN_SIGN.fullmatch(word) and len(word.encode()) <= _ID_LENGTH:
            return word
        return self.aliases.setdefault(word, f"{self.prefix}{len(self.aliases)}~")
