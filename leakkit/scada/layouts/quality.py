"""The rows that columns of quality flags call bad or uncertain, and what to say where a scheme is not known."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.spelling import split_label
from leakkit.scada.cells.unit_names import simplified
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.flag_schemes import BAD, GOOD, UNCERTAIN, Scheme, code_of, scheme_of, word_verdict
from leakkit.scada.traces import ReadLog


@dataclass
class _SeenCodes:
    codes: set[int] = field(default_factory=set)
    kept: dict[int, str] = field(default_factory=dict)  # codes of unknown meaning, and the first table that has each


class FlagHistory:
    """The codes that earlier tables had under the same headings.

    One day's file may hold nothing but zeros, which only the other days show to be OPC's code for bad.
    """

    def __init__(self) -> None:
        self._seen: dict[tuple[str, ...], _SeenCodes] = {}

    def of(self, label: str, headings: list[str]) -> _SeenCodes:
        return self._seen.setdefault((label, *headings), _SeenCodes())


@dataclass
class _FlagColumns:
    """The columns of one table that have the same label, such as "n1 Quality" and "n4 Quality"."""

    label: str  # as it is written
    headings: dict[int, str] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)  # the flags of rows that have a reading
    scheme: Scheme | None = None

    @property
    def codes(self) -> dict[str, int]:
        codes = {flag: code_of(flag, simplified(self.label)) for flag in self.used}
        return {flag: code for flag, code in codes.items() if code is not None}

    def verdict(self, flag: str) -> str | None:
        code = code_of(flag, simplified(self.label))
        if code is None:
            return word_verdict(flag, simplified(self.label))
        return self.scheme.verdict(code) if self.scheme else None

    def missing_option(self, flag: object) -> str:
        return f"--missing {_quoted(f'{self.label}={flag}')} (missing=)"

    def ignore_option(self) -> str:
        first, *others = self.headings.values()
        pattern = f"*{first[first.rfind(self.label) :]}" if first.rfind(self.label) > 0 else f"{self.label}*"
        return f"--ignore {_quoted(pattern if others else first)} (ignore=)"


def flagged_rows(
    block: Block, readings: dict[int, Array], history: FlagHistory, missing: Collection[str], log: ReadLog
) -> dict[int, Array]:
    """For each column of flags, the rows that it calls bad or uncertain.

    Args:
        readings: For each column of flags, the rows in which it qualifies a reading.
        missing: The words of --missing. One such as "quality=3" says which flag under a heading is bad.
    """
    columns = {at: block.groups([at]) for at in readings}
    by_label: dict[str, _FlagColumns] = {}
    for at, (positions, texts) in columns.items():
        label = split_label(block.header[at])[1] or block.header[at]
        flags = by_label.setdefault(simplified(label), _FlagColumns(label))
        flags.headings[at] = block.header[at]
        flags.used.update(texts[one][0] for one in np.flatnonzero(np.bincount(positions[readings[at]])))
    headings = [simplified(name) for name in block.header]
    for label, flags in by_label.items():
        seen = history.of(label, headings)
        seen.codes.update(flags.codes.values())
        flags.scheme = scheme_of(label, headings, seen.codes, flags.used)
    flagged = {}
    for label, flags in by_label.items():
        # WinCC writes its own bits beside the quality code, and those need no explaining.
        is_spare = label == "flags" and any(other.scheme for other in by_label.values())
        if given := _given(flags, missing):
            faulty = _faulty_as_given(flags, given)
        else:
            if not is_spare:
                _refuse_ambiguous_codes(block.grid.source, flags, history.of(label, headings))
            faulty = _faulty(block.grid.source, flags, log)
        for at in flags.headings:
            positions, texts = columns[at]
            flagged[at] = np.array([flag in faulty for (flag,) in texts])[positions]
    return flagged


def _given(flags: _FlagColumns, missing: Collection[str]) -> set[str]:
    """The flags that --missing calls bad under this label."""
    pairs = [word.rpartition("=") for word in missing]
    return {flag.strip() for label, _, flag in pairs if label and simplified(label) == simplified(flags.label)}


def _faulty_as_given(flags: _FlagColumns, given: set[str]) -> set[str]:
    """What the user says adds to a scheme, unless it shows the scheme to be the wrong one."""
    if any(flags.verdict(flag) == GOOD and code_of(flag, simplified(flags.label)) is not None for flag in given):
        flags.scheme = None
    return {flag for flag in flags.used if flag.casefold() in given or flags.verdict(flag) in (BAD, UNCERTAIN)}


def _faulty(source: str, flags: _FlagColumns, log: ReadLog) -> set[str]:
    """The flags that mean bad or uncertain. Notes name them, and those whose meaning is not known."""
    verdicts = {flag: flags.verdict(flag) for flag in sorted(flags.used)}
    faulty = [flag for flag, verdict in verdicts.items() if verdict in (BAD, UNCERTAIN)]
    if faulty:
        how = f", read as {flags.scheme.name}," if flags.scheme and flags.codes else ""
        log.notes.append(
            f"{source}: under {flags.label}{how} readings are flagged "
            f"{first_few(f'{flag} ({verdicts[flag]})' for flag in faulty)}. {flags.ignore_option()} keeps them."
        )
    if unknown := [flag for flag, verdict in verdicts.items() if verdict is None]:
        log.notes.append(
            f"{source}: kept readings whose quality flag is not known ({first_few(unknown)} under {flags.label}). "
            f"If a flag means bad, say so as in {flags.missing_option(unknown[-1])}."
        )
    return set(faulty)


def _refuse_ambiguous_codes(source: str, flags: _FlagColumns, seen: _SeenCodes) -> None:
    """Refuse several codes of an unknown scheme, because one of them is likely to mean bad.

    Which of them is commoner does not tell, since a logger may be faulty for weeks.
    """
    if flags.scheme is not None:
        for code, earlier in seen.kept.items():
            if flags.scheme.verdict(code) in (BAD, UNCERTAIN):
                raise ScadaError(
                    f"{earlier}: the quality flag {code} under {flags.label} may mean good, but {source} holds "
                    f"{flags.scheme.name}, in which it does not. If both use that scheme, say "
                    f"{flags.missing_option(code)}. Otherwise give their columns different headings."
                )
        return
    own = {code: flag for flag, code in flags.codes.items()}
    if own and len(seen.codes) > 1:
        written = [own.get(code, str(code)) for code in sorted(seen.codes)]
        others = "" if len(own) == len(written) else ", with those of the tables before it,"
        raise ScadaError(
            f"{source}: the quality flags under {flags.label}{others} are {first_few(written, 8)}, and systems differ "
            "on "
            f"which means good. Name each bad flag, as in {flags.missing_option(written[-1])}, or keep all readings "
            f"with {flags.ignore_option()}.",
            list(flags.headings.values()),
        )
    seen.kept = dict.fromkeys(own, source) | seen.kept


def _quoted(argument: str) -> str:
    return argument if re.fullmatch(r"[\w=.-]+", argument) else f'"{argument}"'
