"""Names in the cells of a side table, several of which may share a cell."""

from collections.abc import Iterator, Sequence

from leakkit._checks import suggest
from leakkit.errors import ScadaError
from leakkit.scada.names import normalised

AROUND_NAMES = "\"',;"


class Spellings:
    """Names, found whatever case or leading zeros a spreadsheet left them with."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._close = set(names), dict[str, set[str]]()
        for name in names:
            self._close.setdefault(normalised(name), set()).add(name)
        self._most_words = max((len(name.split()) for name in names), default=1)

    def like(self, name: str) -> set[str]:
        return {name} if name in self.names else self._close.get(normalised(name.strip(AROUND_NAMES)), set())

    def one(self, name: str, place: str, what: str) -> str:
        if len(found := self.like(name)) > 1:
            raise ScadaError(f"{place}: {name!r} could be {' or '.join(sorted(found))}. Write the exact name.", [name])
        if not found:
            raise ScadaError(f"{place}: there is no {what} {name!r}.{suggest(name, self.names)}", [name])
        return next(iter(found))

    def split(self, cell: str) -> Iterator[str]:
        """The names in a cell. Spaces part them, except inside a known one."""
        words, at = cell.split(), 0
        while at < len(words):
            ends = range(min(at + self._most_words, len(words)), at, -1)
            end = next((end for end in ends if self.like(" ".join(words[at:end]))), at + 1)
            yield " ".join(words[at:end])
            at = end
