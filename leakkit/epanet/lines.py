"""An input file as lines that can be changed one by one, while every other line stays as the user wrote it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from leakkit._checks import first_few
from leakkit.epanet.deck import TOKEN

NOT_HYDRAULIC = ("[TAGS]", "[ENERGY]", "[QUALITY]", "[SOURCES]", "[REACTIONS]", "[MIXING]", "[REPORT]")
_FREE_TEXT = ("", "[TITLE]", "[LABELS]", "[END]")
_LEADING_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(eq=False)
class Line:
    """`section` is in capitals, as "[PIPES]". A heading belongs to the section that it starts."""

    number: int
    text: str
    section: str

    @property
    def data(self) -> str:
        return self.text.partition(";")[0].strip(" \t")

    @cached_property
    def words(self) -> list[str]:
        """The line's values without their quotes. A heading, a comment and free text have none."""
        data = self.data
        if data.startswith("[") or self.section in _FREE_TEXT or data.isspace():
            return []
        if data.isascii() and '"' not in data:  # several times faster
            return [word for word in data.replace("\t", " ").split(" ") if word]
        return [quoted or bare for quoted, bare in TOKEN.findall(data)]

    def has(self, place: int, *keywords: str) -> bool:
        """Whether the word at `place` starts with one of the keywords, which is how EPANET matches them."""
        return -len(self.words) <= place < len(self.words) and self.words[place].upper().startswith(keywords)

    def put(self, place: int, word: str) -> None:
        """Replace the word at `place`, or add it as the next one. Spacing and comment stay."""
        spans = self._spans()
        start, end = spans[place] if place < len(spans) else (spans[-1][1],) * 2
        self.text = self.text[:start] + (word if place < len(spans) else f" {word}") + self.text[end:]
        self.words[place : place + 1] = [word.strip('"')]

    def remove(self, place: int) -> None:
        start, end = self._spans()[place]
        del self.words[place]
        self.text = self.text[:start] + self.text[end:]

    def cut(self, place: int) -> None:
        """Turn the words from `place` on into a comment."""
        start = self._spans()[place][0]
        del self.words[place:]
        self.text = f"{self.text[:start]};{self.text[start:]}"

    def _spans(self) -> list[tuple[int, int]]:
        return [match.span() for match in TOKEN.finditer(self.text.partition(";")[0])]


class Draft:
    """A file under change, with a note of each kind of change. Its lines keep their numbers."""

    def __init__(self, source: str) -> None:
        self.lines = list(parse(source))
        self._added: dict[str, list[str]] = {}
        self._noted: dict[str, list[int]] = {}

    def rows(self, *sections: str) -> list[Line]:
        """The lines of these sections that hold values."""
        return [line for line in self.lines if line.section in sections and line.words]

    def add(self, section: str, row: str) -> None:
        self._added.setdefault(section, []).append(row)

    def note(self, line: Line, text: str) -> None:
        self._noted.setdefault(text, []).append(line.number)

    def notes(self, name: str) -> list[str]:
        return [f"{name}, line {first_few(dict.fromkeys(numbers))}: {text}" for text, numbers in self._noted.items()]

    def text(self) -> str:
        texts = [line.text for line in self.lines]
        end = next((at for at, line in enumerate(self.lines) if line.section == "[END]"), len(texts))
        added = [row for section, rows in self._added.items() for row in (section, *rows, "")]
        return "\n".join([*texts[:end], *added, *texts[end:]])


def parse(source: str) -> Iterator[Line]:
    section = ""
    for number, text in enumerate(source.split("\n"), 1):
        if text.lstrip(" \t").startswith("[") and section != "[END]":
            heading = text.partition(";")[0].split()[0].upper()
            section = "[END]" if heading.startswith("[END") else heading.partition("]")[0] + "]"
        yield Line(number, text, section)


def rule_clauses(lines: Iterable[Line]) -> Iterator[tuple[str, Line]]:
    """Each line of [RULES], with the part of its rule that it is in: "RULE", "IF", "THEN", "ELSE" or what follows."""
    part = ""
    for line in lines:
        if not line.has(0, "AND", "OR"):
            part = next((one for one in ("RULE", "IF", "THEN", "ELSE") if line.has(0, one)), "")
        yield part, line


def is_number(word: str) -> bool:
    return bool(_LEADING_NUMBER.fullmatch(word))


def number_in(word: str) -> float:
    """The number that a word starts with, or 0. EPANET reads "5°" as 5."""
    found = _LEADING_NUMBER.match(word)
    return float(found[0]) if found else 0.0


def number_text(value: float) -> str:
    return f"{value:.12g}"
