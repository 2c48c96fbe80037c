"""Cells to numbers: decimal commas, thousands separators, ON and OFF, and text that is no number."""

import numbers
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.grid import text

NUMBER, GAP, TEXT, STATE, MARKED = range(5)

_GAPS = {"", "nan", "na", "n/a", "<na>", "none", "null", "nat"}
_STATES = dict.fromkeys(["on", "open", "opened", "true", "running", "run", "active", "yes", "started"], 1.0)
_STATES |= dict.fromkeys(["off", "closed", "close", "shut", "false", "stopped", "stop", "inactive", "no"], 0.0)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_FULL_WIDTH = {0xFEE0 + code: code for code in b"0123456789+-.,"}
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]*\d) ?([^\W\d_][^\s]{0,8}|%)")


def _patterns(mark: str, other: str) -> tuple[re.Pattern[str], re.Pattern[str], re.Pattern[str]]:
    """Numbers that could use `mark` either way, that prove it the decimal mark, and that are valid if it is."""
    d, g = re.escape(mark), re.escape(other)
    either = rf"[-+]?[1-9]\d{{0,2}}{d}\d{{3}}"
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{g}\d{{3}})"
    proof = rf"^(?!{either}$)(?:[-+]?\d*{d}\d+(?:[eE][-+]?\d+)?|{grouped}+{d}\d*|{grouped}{{2,}})$"
    valid = rf"(?:{grouped}+|[-+]?\d+|[-+]?(?={d}\d))(?:{d}\d*)?(?:[eE][-+]?\d+)?"
    return re.compile(rf"^{either}$", re.M), re.compile(proof, re.M), re.compile(valid)


_EITHER, _PROOF, _VALID = (
    dict(zip(".,", pair, strict=True)) for pair in zip(_patterns(".", ","), _patterns(",", "."), strict=True)
)
_OTHER = {".": ",", ",": "."}


@dataclass
class Numbers:
    values: Array  # NaN where the cell is no number
    sorts: Array  # NUMBER, GAP, TEXT, STATE or MARKED for each cell
    units: Array | None = None  # what follows each number, as in "3.2 bar"


class Cells:
    """A column's distinct texts, so that each is looked at once however long the column is."""

    def __init__(self, column: pd.Series, *, small: bool = False) -> None:
        self.small = small  # the quantity never reaches a thousand, so 1,234 has decimals
        self.texts: list[str] = []
        self.joined = ""
        if column.dtype.kind in "fiub":
            self.codes, self.typed = None, column.to_numpy(dtype=float, na_value=np.nan)
            self.states = column.dtype.kind == "b"
            return
        try:
            self.codes, distinct = pd.factorize(column.to_numpy(dtype=object))
        except TypeError:
            self.codes, distinct = pd.factorize(column.map(str).to_numpy(dtype=object))
        self.texts = [*distinct.tolist(), ""]  # the code of a missing cell is -1
        self.typed = np.full(len(self.texts), np.nan)
        if set(map(type, self.texts)) != {str}:
            for position, cell in enumerate(self.texts):
                if isinstance(cell, float | numbers.Real | Decimal) and not isinstance(cell, bool):
                    self.typed[position], self.texts[position] = cell, ""
                elif not isinstance(cell, str):
                    self.texts[position] = str(cell)
        self.joined = "\n".join(self.texts)
        self.plain = not re.search(r"[^-+.,0-9eE\n]", self.joined)
        if not self.plain:
            self.texts = [_tidy(cell) for cell in self.texts]
            self.joined = "\n".join(_WITH_UNIT.sub(r"\1", cell) for cell in self.texts)

    def proofs(self) -> set[str]:
        marked = "." in self.joined or "," in self.joined
        return {mark for mark in ".," if marked and self._may_prove(mark) and _PROOF[mark].search(self.joined)}

    def _may_prove(self, mark: str) -> bool:
        return mark in self.joined or bool(re.search(rf"[{_OTHER[mark]}]\d\d\d[{_OTHER[mark]}]", self.joined))

    def row_of(self, cell: str) -> int:
        position = next((at for at, other in enumerate(self.texts) if other.startswith(cell)), 0)
        return int(np.argmax(self.codes == position))


def _tidy(cell: str) -> str:
    cell = text(cell).translate(_SIGNS).removeprefix("'").translate(_FULL_WIDTH)
    if re.fullmatch(r"[\d.,]+-|\([\d.,]+\)", cell):
        cell = "-" + cell.strip("()-")
    return re.sub("[ ']", "", cell) if _SPACED.fullmatch(cell) else cell


def read_numbers(
    columns: Sequence[Cells],
    place: Callable[[int], str],
    *,
    decimal: str | None = None,
    separator: str | None = None,
    missing: Collection[str] = (),
) -> list[Numbers]:
    """The columns of one table. A column that does not show its decimal mark takes that of the others."""
    proofs = [column.proofs() for column in columns]
    shared = set().union(*proofs)
    if not shared:
        shared = {mark for column in columns if column.small for mark in ".," if mark in column.joined}
    results = []
    for column, own in zip(columns, proofs, strict=True):
        if decimal and _OTHER[decimal] in own:
            cell = _PROOF[_OTHER[decimal]].findall(column.joined)[0]
            raise ScadaError(
                f"{place(column.row_of(cell))}: {cell!r} is not a number with the decimal mark {decimal!r} "
                "that --decimal (decimal=) gives."
            )
        mark = decimal or _decimal_mark(column, own or shared, separator, place)
        results.append(_convert(column, mark, missing))
    return results


def _decimal_mark(column: Cells, proved: set[str], separator: str | None, place: Callable[[int], str]) -> str:
    doubtful = {mark: found[0] for mark in ".," if len(proved) != 1 and (found := _EITHER[mark].search(column.joined))}
    if len(proved) == 1:
        mark = next(iter(proved))
        if not (column.small and _OTHER[mark] in column.joined and mark not in column.joined):
            return mark
        return _OTHER[mark]
    if not doubtful:
        return "."
    if column.small and len(doubtful) == 1:
        return next(iter(doubtful))
    # 987 beside 1.012 suggests a thousands point; otherwise a point is a decimal point.
    hundreds = separator != "," and re.search(r"^[1-9]\d\d$", column.joined, re.M)
    if list(doubtful) == ["."] and not proved and not (hundreds and not re.search(r"\d{3}\.", column.joined)):
        return "."
    mark, cell = doubtful.popitem()
    raise ScadaError(
        f"{place(column.row_of(cell))}: {cell!r} could be {cell.replace(mark, '.')} or {cell.replace(mark, '')}. "
        "Give the decimal mark with --decimal , or --decimal . (decimal=)."
    )


def _convert(column: Cells, mark: str, missing: Collection[str]) -> Numbers:
    if column.codes is None:
        sorts = np.where(np.isnan(column.typed), GAP, STATE if column.states else NUMBER)
        return Numbers(column.typed, sorts.astype(np.int8))
    values = _plain(column, mark)
    sorts = np.zeros(len(column.texts), np.int8)
    units = np.full(len(column.texts), "", dtype=object)
    if values is None:
        values = np.full(len(column.texts), np.nan)
        for position, cell in enumerate(column.texts):
            values[position], sorts[position], units[position] = _one(cell, mark, missing)
    values = np.where(np.isnan(column.typed), values, column.typed)
    sorts[~np.isnan(column.typed)] = NUMBER
    sorts[np.isnan(values) & (sorts == NUMBER)] = GAP
    return Numbers(values[column.codes], sorts[column.codes], units[column.codes] if units.any() else None)


def _plain(column: Cells, mark: str) -> Array | None:
    """The quick way, for a column of nothing but ordinary numbers and empty cells."""
    if not column.plain or _OTHER[mark] in column.joined:
        return None
    try:
        values = np.array([cell or "nan" for cell in column.joined.replace(",", ".").split("\n")], dtype=float)
    except ValueError:
        return None
    return values if len(values) == len(column.texts) else None


def _one(cell: str, mark: str, missing: Collection[str]) -> tuple[float, int, str]:
    for decimal in (mark, _OTHER[mark]):
        if _VALID[decimal].fullmatch(cell):
            return float(cell.replace(_OTHER[decimal], "").replace(",", ".")), NUMBER, ""
    word = cell.casefold()
    if word in _GAPS:
        return np.nan, GAP, ""
    if word in missing:
        return np.nan, MARKED, ""
    if word in _STATES:
        return _STATES[word], STATE, ""
    if found := _WITH_UNIT.fullmatch(cell):
        value, sort, _ = _one(found[1], mark, ())
        return value, sort, found[2] if sort == NUMBER else ""
    return np.nan, TEXT, ""
