"""Rewriting an input file into plain lines that EPANET reads without losing anything.

EPANET drops all but 40 words of a line, misreads quotes, counts an ID's length in bytes, reads "1 200" with a
non-breaking space as 1, and lets a file name other files to overwrite. Some damaged lines make it crash.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from leakkit.errors import NetworkError

MAX_NODES = 2_000_000  # this and the next are a memory budget
MAX_LINKS = 4_000_000

ID_LENGTH, MAX_WORDS = 31, 40  # bytes in an ID and words in a line: MAXID and MAXTOKS in EPANET's types.h
_LONGEST_WORD, _LONGEST_LINE = 100, 900  # bytes, within its buffers for a message (255) and for a line (1,024)
_PATTERN_ROW = 24  # multipliers in a rewritten line, to stay within both limits of a line
_EXCERPT_LENGTH = 120  # characters of a user's line in a message
TOKEN = re.compile(r'"([^"]*)"?|([^ \t]+)')
_PAST_SECONDS = re.compile(r"(?<!\S)(:*[^:\s]+(?::+[^:\s]+){2}):\S*")  # EPANET ignores them, and overruns an array
_REQUIRED_WORDS = {"[PIPES]": 6, "[PUMPS]": 3, "[VALVES]": 6}  # EPANET skips or completes a shorter line
_NUMBER_THEN_SIGN = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?[^\x00-\x7f]+")
# Options that name other files, and a trace node, of which EPANET loses track when junctions are added.
_DROPPED_OPTIONS = re.compile(r"HYDR\S* (USE|SAVE)|MAP|VERI|QUAL", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?[^\x00-\x7f]*")
_NO_DEFAULT_PATTERN = re.compile(r'PATT\S*\s+""', re.IGNORECASE)
_PATTERN_1 = re.compile(r'^[ \t]*\[PATTERNS.*\n(?:(?![ \t]*\[).*\n)*?[ \t]*"?1"?[ \t]', re.IGNORECASE | re.MULTILINE)
_UNUSED_SECTIONS = ("[TITLE", "[LABELS", "[BACKDROP")
_LIMITS = (
    ("nodes", MAX_NODES, ("[JUNCTIONS", "[RESERVOIRS", "[TANKS")),
    ("links", MAX_LINKS, ("[PIPES", "[PUMPS", "[VALVES")),
)


@dataclass(frozen=True, eq=False)
class Deck:
    """A network's input as EPANET gets it. `aliases` maps each stand-in back to the ID in `source`.

    `source` is the text that `write_inp` edits. `notes` say where `text` departs from the user's file, or may.
    """

    name: str
    source: str
    title: str
    text: str
    aliases: dict[str, str]
    short_lines: tuple[int, ...] = ()  # of links that lack values
    notes: tuple[str, ...] = ()

    def restore(self, word: str) -> str:
        return self.aliases.get(word, word)

    def numbered(self) -> str:
        """`text` with each line's number in `source` as its comment, so that EPANET's errors give it back."""
        return "".join(f"{line.partition(';')[0]} ;line {n}\n" for n, line in _Rewriter(self.source, self.name).lines())

    def rule_line(self, rule: str, clause: str) -> int:
        """The line in `source` of a clause of a rule, which is all that EPANET tells about an error there."""
        inside = False
        for number, line in _Rewriter(self.source, self.name).lines():
            words = line.split()
            inside = inside or (line[:4].upper() == "RULE" and words[-1][:ID_LENGTH] == rule)
            if inside and words == clause.split():
                return number
        return 0


def prepare(source: str, name: str) -> Deck:
    """The deck for the text of an input file. `name` is what messages call the file."""
    if source.count("\n") > MAX_NODES:
        _check_size(source, name)
    rewriter = _Rewriter(source, name)
    text = "".join(f"{line}\n" for _, line in rewriter.lines())
    if not text:
        raise NetworkError(f"{name}: this is not an EPANET input file; it has no section such as [JUNCTIONS].")
    aliases = {alias: word for word, alias in rewriter.aliases.items()}
    return Deck(name, source, "\n".join(rewriter.title), text, aliases, tuple(rewriter.short))


def excerpt(line: str) -> str:
    return " ".join(line.split())[:_EXCERPT_LENGTH]


def _check_size(source: str, name: str) -> None:
    parts = re.split(r"\n[ \t]*(?=\[)", "\n" + source)
    for what, limit, sections in _LIMITS:
        rows = sum(len(re.findall(r"\n[ \t]*[^;\s]", part)) for part in parts if part[:12].upper().startswith(sections))
        if rows > limit:
            raise NetworkError(f"{name}: the network has {rows:,} {what}; the limit is {limit:,}.")


def _trimmed_times(row: str, section: str) -> str:
    """The row without whatever follows the seconds of a time."""
    if not section.startswith(("[TIMES", "[CONTROLS", "[RULES")):
        return row
    keyword = re.search(r"\s(TIME|CLOCKTIME)\S*\s", row, re.IGNORECASE)
    start = 0 if section.startswith("[TIMES") else keyword.end() if keyword else len(row)
    return row[:start] + _PAST_SECONDS.sub(r"\1", row[start:])


def _category(comment: str) -> str:
    return comment.strip().encode()[:ID_LENGTH].decode(errors="ignore")


class _Rewriter:
    """Yields the lines for EPANET, and collects the title, the aliases and the lines that lack values on the way."""

    def __init__(self, source: str, name: str) -> None:
        self.source, self.name = source, name
        self.short: list[int] = []
        self.has_rule = False
        self.title: list[str] = []
        self.aliases: dict[str, str] = {}
        self.prefix = next(prefix for n in range(len(source) + 1) if (prefix := f"~{n}~") not in source)

    def lines(self) -> Iterator[tuple[int, str]]:
        section = ""
        for number, line in enumerate(self.source.split("\n"), 1):
            data, _, comment = line.partition(";")
            data = data.strip(" \t")
            if data.startswith("["):
                section = data.split()[0][:20].upper()
                if section.startswith("[END"):
                    return
                yield number, data.split()[0][:20]
            elif section.startswith("[TITLE") and data:
                self.title.append(line.strip())
            elif data and section and not section.startswith(_UNUSED_SECTIONS) and not data.isspace():
                for row in self._rows(data, section):
                    row = _trimmed_times(row, section) if row.count(":") > 2 else row
                    self._check(row, section, number)
                    # A demand's comment is its category.
                    yield number, f"{row} ;{_category(comment)}" if section.startswith("[DEMANDS") else row

    def _rows(self, data: str, section: str) -> list[str]:
        if len(data) < 2 * MAX_WORDS and data.isascii() and '"' not in data and not section.startswith("[OPTIONS"):
            return [data]
        words = [self._aliased(quoted or bare) for quoted, bare in TOKEN.findall(data) if quoted or bare]
        if not words or (section.startswith("[OPTIONS") and _DROPPED_OPTIONS.match(" ".join(words))):
            return []
        if section.startswith("[OPTIONS") and _NO_DEFAULT_PATTERN.fullmatch(data) and _PATTERN_1.search(self.source):
            return [f"{words[0]} {self.prefix}"]  # an ID of no pattern; without any, EPANET would take pattern 1
        if section.startswith("[PATTERNS") and len(words) > 1:
            return [" ".join(words[:1] + words[at : at + _PATTERN_ROW]) for at in range(1, len(words), _PATTERN_ROW)]
        if section.startswith(("[REPORT", "[TAGS")):  # neither is ever used
            words = [word[:ID_LENGTH] for word in words[: MAX_WORDS // 2]]
        return [" ".join(words)]

    def _check(self, row: str, section: str, number: int) -> None:
        """Refuse what EPANET would crash on, or refuse without saying where."""
        words, fault = row.split() or [""], ""
        size = len(row.encode())
        if size > _LONGEST_WORD and (size > _LONGEST_LINE or max(map(len, row.encode().split())) > _LONGEST_WORD):
            fault = "the line or a word in it is too long"
        elif len(words) < _REQUIRED_WORDS.get(section, 0):
            self.short.append(number)
        elif section.startswith(("[PATTERNS", "[CURVES")) and len(words[0]) > ID_LENGTH:
            fault = f"an ID may have at most {ID_LENGTH} characters"
        elif section.startswith("[CURVES") and (len(words) < 3 or not all(map(_NUMBER.fullmatch, words[1:3]))):
            fault = "a point of a curve is an ID and two numbers"
        elif (section.startswith("[SOURCES") and len(words) == 2 and words[1][0].isalpha()) or (
            section.startswith("[RULES") and len(words) == 1 and words[0].upper().startswith("PRIORITY")
        ):
            fault = "a value is missing"
        elif section.startswith("[RULES") and (not self.has_rule or words[0].upper().startswith("RULE")):
            self.has_rule = len(words) == 2 and words[0].upper().startswith("RULE")
            fault = "" if self.has_rule else "a rule starts with the word RULE and a name without spaces"
        if fault:
            quoted = excerpt(self.source.split("\n", number)[number - 1])
            raise NetworkError(f"{self.name}, line {number} in {section}: {fault}: {quoted}")

    def _aliased(self, word: str) -> str:
        """The word, or a plain stand-in for an ID that EPANET would misread."""
        if word.isascii() and not set(word) & set(' \t"') and not word.startswith("["):
            return word
        size = len(word.encode())
        if size > _LONGEST_WORD or (_NUMBER_THEN_SIGN.fullmatch(word) and size <= ID_LENGTH):
            return word
        return self.aliases.setdefault(word, f"{self.prefix}{len(self.aliases)}~")
