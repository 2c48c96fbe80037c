"""Names in the cells of a side table, several of which may share a cell."""

from collections.abc import Iterator, Sequence

from leakkit._checks import suggest
from leakkit.errors import ScadaError
from leakkit.scada.names import NameIndex

AROUND_NAMES = "\"',;"  # punctuation that people type around the names of a list


class Spellings(NameIndex):
    """Looks up the names that a user typed into a side table, and refuses those that are unknown or ambiguous."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(names)
        self._most_words = max((len(name.split()) for name in names), default=1)

    def like(self, name: str) -> set[str]:
        """The known names that `name` may stand for."""
        return {name} if name in self.names else set(self.variants(name.strip(AROUND_NAMES)))

    def one(self, name: str, place: str, what: str) -> str:
        """The one known name that `name` stands for. `place` and `what` are for the error if there is none."""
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
