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
from leakkit.scada.files.grid import text

NUMBER, GAP, TEXT, STATE, MARKED = range(5)

_GAPS = {"", "nan", "na", "n/a", "<na>", "none", "null", "nat", "\\n"}  # \N is a database's NULL
_STATES = dict.fromkeys(["on", "open", "opened", "true", "running", "run", "active", "yes", "started"], 1.0)
_STATES |= dict.fromkeys(["off", "closed", "close", "shut", "false", "stopped", "stop", "inactive", "no"], 0.0)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_FULL_WIDTH = {0xFEE0 + code: code for code in b"0123456789+-.,"}
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]*\d) ?([^\W\d_][^\s]{0,8}|%)")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?|[\d.,]*\d ?[-+]")
_SIGN_LAST = re.compile(r"([\d.,][\d., ']*?(?:[eE][-+]?\d+)?) ?([-+])( [^\W\d]\S*)?")
_OTHER = {".": ",", ",": "."}


def _for_each_mark(pattern: str, flags: int = 0) -> dict[str, re.Pattern[str]]:
    """`pattern` by decimal mark, with that mark for "D" and the thousands separator for "T"."""
    marks = {mark: str.maketrans({"D": f"[{mark}]", "T": f"[{other}]"}) for mark, other in _OTHER.items()}
    return {mark: re.compile(pattern.translate(table), flags) for mark, table in marks.items()}


_EITHER, _GROUPED = r"[-+]?[1-9]\d{0,2}D\d{3}", r"[-+]?[1-9]\d{0,2}(?:T\d{3})"
# Numbers that could use the mark either way, that prove it to be the decimal mark, and that are valid if it is.
_AMBIGUOUS = _for_each_mark(rf"^{_EITHER}$", re.M)
_PROOF = _for_each_mark(rf"^(?!{_EITHER}$)(?:[-+]?\d*D\d+(?:[eE][-+]?\d+)?|{_GROUPED}+D\d*|{_GROUPED}{{2,}})$", re.M)
_VALID = _for_each_mark(rf"(?:{_GROUPED}+|[-+]?\d+|[-+]?(?=D\d))(?:D\d*)?(?:[eE][-+]?\d+)?")


@dataclass
class Numbers:
    """A column of cells, parsed as numbers."""

    values: Array  # NaN where the cell is no number
    types: Array  # NUMBER, GAP, TEXT, STATE or MARKED for each cell
    units: Array | None = None  # what follows each number, as in "3.2 bar"


class Cells:
    """A column's distinct texts, so that each is looked at once however long the column is."""

    def __init__(self, column: pd.Series, *, below_thousand: bool = False) -> None:
        self.below_thousand = below_thousand  # the quantity never reaches a thousand, so 1,234 has decimals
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
        sign_last = "-\n" in self.joined or "+\n" in self.joined
        self.plain = not sign_last and not re.search(r"[^-+.,0-9eE\n]", self.joined)
        if not self.plain:
            self.texts = [_tidy(cell) for cell in self.texts]
            self.joined = "\n".join(_WITH_UNIT.sub(r"\1", cell) for cell in self.texts)

    def proofs(self) -> set[str]:
        """The marks that some cell proves to be the decimal mark."""
        marked = "." in self.joined or "," in self.joined
        return {mark for mark in ".," if marked and self._may_prove(mark) and _PROOF[mark].search(self.joined)}

    def _may_prove(self, mark: str) -> bool:
        return mark in self.joined or bool(re.search(rf"[{_OTHER[mark]}]\d\d\d[{_OTHER[mark]}]", self.joined))

    def row_of(self, cell: str) -> int:
        position = next((at for at, other in enumerate(self.texts) if other.startswith(cell)), 0)
        return int(np.argmax(self.codes == position))


def is_number(cell: str) -> bool:
    """Whether a text is a number, whichever its decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_reading(cell: str) -> bool:
    """Whether a text is a state such as ON, or starts with a number as "3.2 bar" does."""
    return cell.casefold() in _STATES or _NUMBER.match(_tidy(cell)) is not None


def _tidy(cell: str) -> str:
    """A cell with an ordinary sign in front, ordinary digits, and no blanks between the thousands."""
    cell = text(cell).translate(_SIGNS).removeprefix("'").translate(_FULL_WIDTH)
    if found := _SIGN_LAST.fullmatch(cell):
        cell = found[2] + found[1] + (found[3] or "")
    elif re.fullmatch(r"\([\d.,]+\)", cell):
        cell = "-" + cell.strip("()")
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
        shared = {mark for column in columns if column.below_thousand for mark in ".," if mark in column.joined}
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
    """A column's decimal mark. `proved` holds the marks that its cells, or else the table's, prove."""
    if len(proved) == 1:
        (mark,) = proved
        has_only_other = _OTHER[mark] in column.joined and mark not in column.joined
        return _OTHER[mark] if column.below_thousand and has_only_other else mark
    ambiguous = {mark: found[0] for mark in ".," if (found := _AMBIGUOUS[mark].search(column.joined))}
    if not ambiguous:
        return "."
    if column.below_thousand and len(ambiguous) == 1:
        return next(iter(ambiguous))
    # 987 beside 1.012 suggests a thousands point; otherwise a point is a decimal point.
    hundreds = separator != "," and re.search(r"^[1-9]\d\d$", column.joined, re.M)
    if list(ambiguous) == ["."] and not proved and not (hundreds and not re.search(r"\d{3}\.", column.joined)):
        return "."
    mark, cell = ambiguous.popitem()
    raise ScadaError(
        f"{place(column.row_of(cell))}: {cell!r} could be {cell.replace(mark, '.')} or {cell.replace(mark, '')}. "
        "Give the decimal mark with --decimal , or --decimal . (decimal=)."
    )


def _convert(column: Cells, mark: str, missing: Collection[str]) -> Numbers:
    if column.codes is None:
        types = np.where(np.isnan(column.typed), GAP, STATE if column.states else NUMBER)
        return Numbers(column.typed, types.astype(np.int8))
    values = _read_plain(column, mark)
    types = np.zeros(len(column.texts), np.int8)
    units = np.full(len(column.texts), "", dtype=object)
    if values is None:
        values = np.full(len(column.texts), np.nan)
        for position, cell in enumerate(column.texts):
            values[position], types[position], units[position] = _read_cell(cell, mark, missing)
    values = np.where(np.isnan(column.typed), values, column.typed)
    types[~np.isnan(column.typed)] = NUMBER
    types[np.isnan(values) & (types == NUMBER)] = GAP
    return Numbers(values[column.codes], types[column.codes], units[column.codes] if units.any() else None)


def _read_plain(column: Cells, mark: str) -> Array | None:
    """The quick way, for a column of nothing but ordinary numbers and empty cells."""
    if not column.plain or _OTHER[mark] in column.joined:
        return None
    try:
        values = np.array([cell or "nan" for cell in column.joined.replace(",", ".").split("\n")], dtype=float)
    except ValueError:
        return None
    return values if len(values) == len(column.texts) else None


def _read_cell(cell: str, mark: str, missing: Collection[str]) -> tuple[float, int, str]:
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
        value, cell_type, _ = _read_cell(found[1], mark, ())
        return value, cell_type, found[2] if cell_type == NUMBER else ""
    return np.nan, TEXT, ""
