"""Mending what EPANET 2.0 or 2.2 reads and 2.3 refuses. The mended file means the same to all three.

The differences are those between the versions' input2.c, input3.c, rules.c and text.h.
"""

from collections import defaultdict
from itertools import count, pairwise

from leakkit.epanet.deck import ID_LENGTH, prepare
from leakkit.epanet.lines import NOT_HYDRAULIC, Draft, Line, is_number, number_in, number_text, rule_clauses
from leakkit.epanet.project import refused_lines

_SECTIONS = (
    *("TITLE", "JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "CONTROLS", "RULES", "DEMANDS"),
    *("SOURCES", "EMITTERS", "PATTERNS", "CURVES", "QUALITY", "STATUS", "ROUGHNESS", "ENERGY", "REACTIONS", "MIXING"),
    *("REPORT", "TIMES", "OPTIONS", "COORDINATES", "VERTICES", "LABELS", "BACKDROP", "TAGS"),
)
_KEYWORDS = ("DEMAND", "DRAINTIME", "FILLTIME", "POWER", "PRESSURE", "SETTING", "SYSTEM")
_MATCHED_LETTERS = 4  # letters of these sections and keywords that EPANET 2.0 compares
_LINK_SECTIONS = ("[PIPES]", "[PUMPS]", "[VALVES]")
_SMOOTH_ROUGHNESS = "1e-9"  # a roughness that 2.3 accepts, and that changes no head loss from that at 0
_STEP_WIDTH = 1e-6  # of a curve's range, for a vertical step: our choice, far below what a curve is known to


def mended(source: str, name: str) -> tuple[str, list[str]]:
    """The file as EPANET 2.3 can read it, and a note of each change. What no version reads is left as it is."""
    source, notes = _with_full_headings(source, name)
    draft = Draft(source)
    for mend in (
        _mend_keywords,
        _mend_rule_names,
        _mend_long_ids,
        _mend_pumps,
        _mend_demand_multiplier,
        _mend_tanks,
        _mend_curves,
    ):
        mend(draft)
    refused = refused_lines(prepare(draft.text(), name))
    is_smooth_valid = any(line.has(0, "HEADL") and line.has(1, "D-W", "C-M") for line in draft.rows("[OPTIONS]"))
    links = {line.words[0] for line in draft.rows(*_LINK_SECTIONS)}
    for line in draft.lines:
        if line.number in refused and line.words:
            _mend_refused_line(draft, line, links, is_smooth_valid)
    return draft.text(), notes + draft.notes(name)


def _with_full_headings(source: str, name: str) -> tuple[str, list[str]]:
    draft = Draft(source)
    for line in draft.lines:
        if line.data.startswith("[") and line.section != "[END]":
            heading = line.data.split()[0]
            full = next(
                (f"[{one}]" for one in _SECTIONS if heading[1:].upper().startswith(one[:_MATCHED_LETTERS])), None
            )
            if full and not heading.upper().startswith(full):
                line.text = line.text.replace(heading, full, 1)
                draft.note(line, "a section is known by its first four letters, as in EPANET 2.0.")
    return draft.text(), draft.notes(name)


def _mend_keywords(draft: Draft) -> None:
    places = [(line, 0) for line in draft.rows("[OPTIONS]")]
    places += [(line, at) for line in draft.rows("[PUMPS]") for at in range(3, len(line.words), 2)]
    for part, line in rule_clauses(draft.rows("[RULES]")):
        if part == "IF":
            places += [(line, 1), (line, 2)] if line.has(1, "SYST") else [(line, 3)]
    for line, at in places:
        for keyword in _KEYWORDS:
            if line.has(at, keyword[:_MATCHED_LETTERS]) and not line.has(at, keyword):
                line.put(at, keyword)
                draft.note(line, "a keyword is known by its first four letters, as in EPANET 2.0.")


def _mend_rule_names(draft: Draft) -> None:
    for line in draft.rows("[RULES]"):
        if line.has(0, "RULE") and len(line.words) > 2:
            line.cut(2)
            draft.note(line, "only the first word is a rule's name, as in EPANET 2.0.")


def _mend_long_ids(draft: Draft) -> None:
    for line in draft.rows(*_LINK_SECTIONS):
        if len(line.words[0]) > ID_LENGTH and line.words[0].isascii() and not line.data.startswith('"'):
            line.put(0, line.words[0][:ID_LENGTH])
            draft.note(line, f"a link's ID is cut to {ID_LENGTH} characters, as in EPANET 2.0.")


def _mend_pumps(draft: Draft) -> None:
    taken = {line.words[0] for line in draft.rows("[CURVES]")}
    new_ids = (name for number in count(1) if (name := f"pump-curve-{number}") not in taken)
    for line in draft.rows("[PUMPS]"):
        values = line.words[3:]
        if not values or not all(map(is_number, values)):
            _mend_pump_properties(draft, line)
        elif len(values) == 1:
            line.put(3, "POWER")
            line.put(4, values[0])
            draft.note(line, "a pump's only number is its power, as in EPANET 2.2.")
        elif len(values) == 2 or len(values) >= 5:
            # The design head and flow; or the shutoff head, and the head and flow of two more points.
            points = [values[::-1]] if len(values) == 2 else [["0", values[0]], values[2:0:-1], values[4:2:-1]]
            curve = next(new_ids)
            for flow, head in points:
                draft.add("[CURVES]", f" {curve} {flow} {head}")
            line.cut(3)
            line.put(3, "HEAD")
            line.put(4, curve)
            draft.note(line, "a pump's numbers are the heads and flows of its curve, as in EPANET 2.2.")


def _mend_pump_properties(draft: Draft, line: Line) -> None:
    for at in reversed(range(3, len(line.words) - 1, 2)):
        value = line.words[at + 1]
        if line.has(at, "POWER") and not is_number(value) and number_in(value) > 0:
            line.put(at + 1, number_text(number_in(value)))
            draft.note(line, "what follows the number in a pump's power is ignored, as in EPANET 2.2.")
        elif line.has(at, "PATT") and not value:
            line.remove(at + 1)
            line.remove(at)
            draft.note(line, "an empty name stands for no pattern or curve, as in EPANET 2.2.")


def _mend_demand_multiplier(draft: Draft) -> None:
    """Of the multipliers under [DEMANDS] and [OPTIONS], the last one counts."""
    nodes = {line.words[0] for line in draft.rows("[JUNCTIONS]", "[RESERVOIRS]", "[TANKS]")}
    last = None
    for line in draft.rows("[DEMANDS]", "[OPTIONS]"):
        if line.section == "[OPTIONS]":
            last = None if line.has(0, "DEMAND") and len(line.words) > 2 and not line.has(1, "MODEL") else last
        elif line.has(0, "MULT") and line.words[0] not in nodes and len(line.words) > 1 and is_number(line.words[1]):
            last = line.words[1]
            line.cut(0)
            draft.note(line, "MULTIPLY is the demand multiplier, unless a later line gives another, as in EPANET 2.2.")
    if last is not None:
        draft.add("[OPTIONS]", f" Demand Multiplier {last}")


def _mend_tanks(draft: Draft) -> None:
    for line in draft.rows("[TANKS]", "[RESERVOIRS]"):
        if len(line.words) > 8 and not line.words[7]:
            line.put(7, "*")
            draft.note(line, "an empty name stands for no pattern or curve, as in EPANET 2.2.")
        for at in (3, 6) if len(line.words) >= 6 else ():
            if at < len(line.words) and number_in(line.words[at]) < 0:
                line.put(at, "0")
                draft.note(line, "a tank's minimum level or volume is below 0, as only EPANET 2.0 allows. It is now 0.")


def _mend_curves(draft: Draft) -> None:
    """EPANET 2.2 does not check that a curve's x-values rise."""
    curves: dict[str, list[Line]] = defaultdict(list)
    for line in draft.rows("[CURVES]"):
        if len(line.words) >= 3:
            curves[line.words[0]].append(line)
    used = {line.words[7] for line in draft.rows("[TANKS]", "[RESERVOIRS]") if len(line.words) > 7}
    used |= {line.words[5] for line in draft.rows("[VALVES]") if line.has(4, "GPV") and len(line.words) > 5}
    used |= {line.words[7] for line in draft.rows("[VALVES]") if line.has(4, "PCV") and len(line.words) > 7}
    for line in draft.rows("[PUMPS]"):
        used |= {line.words[at + 1] for at in range(3, len(line.words) - 1, 2) if line.has(at, "HEAD")}
    for name, lines in curves.items():
        xs = [number_in(line.words[1]) for line in lines]
        if all(one < other for one, other in pairwise(xs)):
            continue
        if name not in used:
            for line in lines:
                line.cut(0)
                draft.note(line, "a curve whose x-values do not rise is left out. No pump, tank or valve runs on it.")
        elif xs == sorted(xs):
            for at in range(1, len(xs)):
                if xs[at] <= xs[at - 1]:
                    xs[at] = xs[at - 1] + _STEP_WIDTH * (xs[-1] - xs[0])
                    lines[at].put(1, number_text(xs[at]))
                    draft.note(lines[at], "a curve repeats an x-value, and is read as a step, as in EPANET 2.2.")


def _mend_refused_line(draft: Draft, line: Line, links: set[str], is_smooth_valid: bool) -> None:
    """Mend a line that EPANET 2.3 still refuses, if an older version would have read it."""
    section, words = line.section, line.words
    if section in NOT_HYDRAULIC:
        line.cut(0)
        draft.note(line, f"an entry of {section} that EPANET 2.3 refuses is left out. It does not affect the water.")
    elif section == "[STATUS]" and len(words) == 2 and words[0] not in links:
        draft.note(line, "the status of a link that the network does not have is left out, as in EPANET 2.0.")
        line.cut(0)
    elif section == "[PIPES]" and len(words) > 5 and is_number(words[5]) and not float(words[5]) and is_smooth_valid:
        line.put(5, _SMOOTH_ROUGHNESS)
        draft.note(line, "a roughness of 0 is that of a smooth pipe, as in EPANET 2.2.")
    elif section == "[PIPES]" and len(words) > 8:
        line.cut(6)
        draft.note(line, "a pipe has too many values, so those after its roughness are ignored, as in EPANET 2.2.")
    elif section == "[TANKS]" and len(words) > 8:
        line.cut(7)
        draft.note(line, "a tank has too many values, so those after its minimum volume are ignored, as in EPANET 2.0.")
    elif section == "[VALVES]" and len(words) > 6 and number_in(words[6]) < 0:
        line.put(6, "0")
        draft.note(line, "a valve's minor loss is below 0, and counts as none, as in EPANET 2.2.")
