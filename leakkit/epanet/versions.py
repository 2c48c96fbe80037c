"""Files that EPANET 2.2 and 2.3 both read, but as different networks. EPANET 2.0 agrees with 2.2 on these."""

import re
from collections.abc import Iterator

from leakkit.epanet.lines import Draft, Line, is_number, number_in, number_text, rule_clauses
from leakkit.epanet.power import metric_power
from leakkit.epanet.units import pressure_units

VERSIONS = ("2.3", "2.2")
_ADVICE = 'Give --epanet 2.2 (epanet="2.2") for the older reading, or --epanet 2.3 to confirm this one.'
# A comment at the end of the text records the choice, so that it outlasts `write_inp` and a calibration.
_MARK = "; leakkit reads this file as EPANET {} does."
_MARKED = re.compile(r"\n; leakkit reads this file as EPANET (2\.[23]) does\.(?=\n|$)")
_METRIC = ("LPS", "LPM", "MLD", "CMH", "CMD", "CMS", "SI")
_PRESSURE_UNITS = {"PSI": "psi", "KPA": "kPa", "METERS": "m"}
_PRESSURE_VALVES = ("PRV", "PSV", "PBV")


def marked(source: str, version: str) -> str:
    """The text with a comment that records which version's reading it gets."""
    return _MARKED.sub("", source).removesuffix("\n") + f"\n{_MARK.format(version)}\n"


def marked_version(source: str) -> str | None:
    found = _MARKED.search(source)
    return found[1] if found else None


def differences(source: str, name: str) -> list[str]:
    """A note of each thing that EPANET 2.2 reads otherwise. There is none for a file that only 2.3 can read."""
    draft = Draft(source)
    _rewrite_as_old(draft)
    notes = [f"{note} {_ADVICE}" for note in draft.notes(name)]
    return [] if not notes or _needs_new_version(draft) else notes


def as_old_version_reads(source: str) -> str:
    """A text that means to EPANET 2.3 what `source` means to 2.2."""
    draft = Draft(source)
    _rewrite_as_old(draft)
    if _is_metric(draft):
        for line in draft.rows("[PUMPS]"):
            for at in _places_of(line, "POWER"):
                _scale(line, at + 1, 1 / metric_power()[0])
    return draft.text()


def _needs_new_version(draft: Draft) -> bool:
    """EPANET 2.3 writes a [LEAKAGE] section and the BACKFLOW option into every file that it saves."""
    return (
        any(line.section == "[LEAKAGE]" for line in draft.lines)
        or any(line.has(0, "BACK") or (line.has(0, "UNIT") and line.has(1, "CMS")) for line in draft.rows("[OPTIONS]"))
        or any(line.has(4, "PCV") for line in draft.rows("[VALVES]"))
    )


def _rewrite_as_old(draft: Draft) -> None:
    _rewrite_pressures(draft)
    for line in draft.rows("[PUMPS]"):
        if _places_of(line, "POWER") and (curves := _places_of(line, "HEAD")):
            power = line.words[_places_of(line, "POWER")[-1] + 1]
            for at in curves:
                line.put(at, "POWER")
                line.put(at + 1, power)
            draft.note(line, "a pump has a curve and a power. EPANET 2.3 takes the curve, and 2.2 the power.")
    for line in draft.rows("[PIPES]"):
        if len(line.words) > 8 and (number_in(line.words[6]) or not line.has(7, "OPEN")):
            line.cut(6)
            draft.note(line, "a pipe has too many values. EPANET 2.3 takes its minor loss and status; 2.2 does not.")
    for line in draft.rows("[CONTROLS]"):
        if line.has(4, "TIME", "CLOCKTIME") and len(line.words) > 7 and not line.has(-1, "DISABLED"):
            line.cut(6)
            line.put(5, "0")
            draft.note(line, "words follow a control's time. EPANET 2.3 takes the time, and 2.2 takes 0:00.")


def _rewrite_pressures(draft: Draft) -> None:
    """EPANET 2.2 has psi with US flow units, and kPa or metres of water with metric ones, whatever the file says."""
    is_metric, option = _is_metric(draft), _pressure_option(draft)
    usual = "METERS" if is_metric else "PSI"
    stated = usual if option is None else next((one for one in _PRESSURE_UNITS if option.has(1, one)), None)
    if stated is None:  # a unit that 2.2 does not know
        return
    unit = "KPA" if is_metric and stated == "KPA" else usual
    if option is not None and unit != stated:
        option.put(1, unit)
        new, old = _PRESSURE_UNITS[stated], _PRESSURE_UNITS[unit]
        draft.note(option, f"pressures and valve settings are read in {new}, as EPANET 2.3 does. 2.2 takes {old}.")
    gravity = _option_value(draft, "SPEC", 1.0)
    if not is_metric or gravity <= 0 or (unit == "METERS" and gravity == 1):
        return
    cause = f"the specific gravity is {gravity:g}. EPANET 2.3 takes metres of that liquid, and 2.2 metres of water."
    if unit == "METERS":
        for line, at in _pressure_values(draft):
            if _scale(line, at, 1 / gravity):
                draft.note(line, f"a pressure is given, and {cause}")
    else:
        cause = "pressures are in kPa. EPANET 2.3 takes its coefficient at 1 m, and 2.2 at 1 kPa."
    per_metre = gravity if unit == "METERS" else 1 / pressure_units(gravity)["kPa"]
    factor = per_metre ** _option_value(draft, "EMIT", 0.5)
    for line in draft.rows("[EMITTERS]"):
        if _scale(line, 1, factor):
            draft.note(line, f"an emitter is given, and {cause}")


def _pressure_values(draft: Draft) -> Iterator[tuple[Line, int]]:
    """The line and place of every word that is a pressure, if it is a number."""
    junctions = {line.words[0] for line in draft.rows("[JUNCTIONS]")}
    valves = {line.words[0]: line for line in draft.rows("[VALVES]") if line.has(4, *_PRESSURE_VALVES)}
    yield from ((line, 5) for line in valves.values())
    yield from ((line, 1) for line in draft.rows("[STATUS]") if len(line.words) == 2 and line.words[0] in valves)
    options = draft.rows("[OPTIONS]")
    if any(line.has(0, "DEMAND") and line.has(2, "PDA") for line in options):
        yield from ((line, 2) for line in options if line.has(0, "MINI", "REQ"))
    for line in draft.rows("[CONTROLS]"):
        if len(line.words) > 2 and line.words[1] in valves:
            yield line, 2
        if line.has(6, "ABOVE", "BELOW") and line.words[5] in junctions:
            yield line, 7
    for part, line in rule_clauses(draft.rows("[RULES]")):
        is_setting = len(line.words) > 3 and line.words[2] in valves and (part != "IF" or line.has(3, "SETTING"))
        if is_setting or (part == "IF" and line.has(3, "PRESSURE")):
            yield line, len(line.words) - 1


def _is_metric(draft: Draft) -> bool:
    given = [line for line in draft.rows("[OPTIONS]") if line.has(0, "UNIT") and len(line.words) > 1]
    return bool(given) and given[-1].has(1, *_METRIC)


def _pressure_option(draft: Draft) -> Line | None:
    given = [line for line in draft.rows("[OPTIONS]") if line.has(0, "PRESSURE") and len(line.words) > 1]
    return next((line for line in reversed(given) if not line.has(1, "EXP")), None)


def _option_value(draft: Draft, keyword: str, default: float) -> float:
    """The number of an option of two words, such as SPECIFIC GRAVITY."""
    given = [line for line in draft.rows("[OPTIONS]") if line.has(0, keyword) and len(line.words) > 2]
    return number_in(given[-1].words[2]) if given else default


def _places_of(pump: Line, keyword: str) -> list[int]:
    """Where a keyword stands in the line of a pump. Its value is the next word."""
    return [at for at in range(3, len(pump.words) - 1, 2) if pump.has(at, keyword)]


def _scale(line: Line, place: int, factor: float) -> bool:
    """Multiply the word at `place` if it is a number other than 0, and say whether it was."""
    if place >= len(line.words) or not is_number(line.words[place]) or not float(line.words[place]):
        return False
    line.put(place, number_text(float(line.words[place]) * factor))
    return True
