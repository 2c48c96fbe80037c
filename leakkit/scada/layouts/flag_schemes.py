"""What quality flags mean in each scheme, and how a scheme is recognised. docs/guides/exports.md lists them."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from leakkit.scada.cells.spelling import split_unit, words_of
from leakkit.scada.cells.unit_names import by_spelling, simplified

GOOD, UNCERTAIN, BAD = "good", "uncertain", "bad"
PI_ATTRIBUTES = re.compile(r"[QSA]{1,3}")  # questionable, substituted and annotated

_WORDS = by_spelling(
    {
        GOOD: "good ok okay g v a valid normal pass passed verified validated approved measured actual raw gut "
        "noerror nofault none null nan",
        UNCERTAIN: "uncertain u q s e i",
        BAD: "bad b m f x nok schlecht ungultig",
    }
)
_WORD_STARTS = by_spelling(
    {
        GOOD: "good",
        UNCERTAIN: "uncertain question suspect doubt stale substitut estimat interpolat lastknown lastusable frozen",
        BAD: "bad invalid fail err fault missing offline commfail commerr commloss commsfail commslost communication "
        "notconnected notgood notok outof overrange underrange nodata configerror devicefail sensorfail disabled",
    }
)
_TRUTH_VALUES = {"true": 1, "yes": 1, "y": 1, "t": 1, "wahr": 1, "false": 0, "no": 0, "n": 0, "f": 0, "falsch": 0}
_GOOD_IF_SET = {"valid", "validity", "isvalid", "good", "isgood"}
_BAD_IF_SET = {"questionable", "substituted", "suspect", "invalid", "bad", "isbad", "errorflag", "errorcode"}
_AVEVA_HEADINGS = {"qualitydetail", "opcquality", "vvalue", "wwretrievalmode"}

# OPC DA's low byte: its good and uncertain codes with their limit bits, and its reasons for bad.
_DA_GOOD, _DA_UNCERTAIN, _DA_REASONS = range(192, 220), range(64, 92), range(8, 33, 4)
_WINCC_GOOD = range(128, 132)
_UA_NOT_GOOD = 2**29  # an OPC UA code that is not good is at least this far from 0, with or without a sign
# Ignition's historian adds these to OPC's codes. By their low byte, several would pass for good.
_IGNITION_FAULTS = {300, 301, 310, 311, 312, 330, 340, 403, 404, 405, 410, 500, 600, 700, 900, 901, 902}
_AVEVA = {0: GOOD, 133: GOOD, 16: UNCERTAIN, 1: BAD}
_AVEVA_DETAIL = dict.fromkeys([44, 150, 151, 252, *_DA_GOOD], GOOD) | dict.fromkeys(_DA_UNCERTAIN, UNCERTAIN)
_AVEVA_DETAIL |= dict.fromkeys([0, 24], BAD)


@dataclass(frozen=True)
class Scheme:
    name: str
    verdict: Callable[[int], str | None]


def _opc_da(code: int) -> str:
    """Bits 6 and 7 decide. The high byte is the vendor's, and WinCC also counts 128 to 191 as good."""
    return BAD if code in _IGNITION_FAULTS or -256 <= code < 0 else (BAD, UNCERTAIN, GOOD, GOOD)[code >> 6 & 3]


_OPC_DA = Scheme("OPC DA quality", _opc_da)
_OPC_UA = Scheme("OPC UA status", lambda code: (GOOD, UNCERTAIN, BAD, BAD)[code >> 30 & 3])
_IGNITION = Scheme("Ignition's data integrity", lambda code: GOOD if code in _DA_GOOD else BAD)
_AVEVA_QUALITY = Scheme("AVEVA Historian's quality", _AVEVA.get)
_AVEVA_QUALITY_DETAIL = Scheme("AVEVA Historian's quality detail", lambda code: _AVEVA_DETAIL.get(code & 0xFFFF))
_WINCC = Scheme("WinCC's validity", lambda code: GOOD if code == 1 else BAD)
_GOOD_MARK = Scheme("a mark on good readings", lambda code: GOOD if code else BAD)
_BAD_MARK = Scheme("a mark on bad readings", lambda code: BAD if code else GOOD)
_PERCENT = Scheme("the percentage of good values", lambda code: GOOD if code else BAD)


def code_of(flag: str, label: str = "") -> int | None:
    """A flag as a number, if it is one in decimal or hexadecimal, or a truth value under the heading `label`."""
    if found := re.fullmatch(r"(?i)(?:0x|16#)([\da-f]{1,8})|([048][\da-f]{3}0[\da-f]{3}|c0)", flag):
        return int(found[1] or found[2], 16)
    if found := re.fullmatch(r"(-?\d{1,12})(?:[.,]0+)?", flag):
        return int(found[1])
    # Elsewhere, F means a fault and N may mean normal.
    is_truth = len(flag) > 1 or label in _GOOD_IF_SET | _BAD_IF_SET
    return _TRUTH_VALUES.get(simplified(flag)) if label and is_truth else None


def word_verdict(flag: str, label: str = "") -> str | None:
    """The meaning of a flag such as "Good", "BadNoCommunication", "Uncertain (68)" or "E"."""
    verdict = _word_verdict(flag)
    return BAD if label in _BAD_IF_SET and verdict != GOOD else verdict


def _word_verdict(flag: str) -> str | None:
    if flag in ("", "-"):
        return GOOD
    if PI_ATTRIBUTES.fullmatch(flag) and flag != "A":
        return UNCERTAIN
    words = words_of(flag)
    for at, word in enumerate(words):
        if word in (GOOD, UNCERTAIN, BAD, "ok", "valid"):
            return BAD if words[at - 1 : at] == ["not"] else _WORDS[word]
    word = simplified(split_unit(flag)[0])
    return _WORDS.get(word) or next(
        (verdict for start, verdict in _WORD_STARTS.items() if word.startswith(start)), None
    )


def is_flag_word(cell: str) -> bool:
    return len(cell) > 1 and simplified(cell) not in ("none", "null", "nan") and word_verdict(cell) is not None


def is_flag(cell: str) -> bool:
    """Whether a status can only be a quality flag, and not that of a pump or valve."""
    code = code_of(cell)
    return is_flag_word(cell) if code is None else code >= _DA_UNCERTAIN.start


def scheme_of(label: str, headings: Collection[str], codes: set[int], flags: Collection[str]) -> Scheme | None:
    """The scheme that the headings name, or else the only one that has such codes.

    Args:
        label: The flags' heading, and `headings` all of the table's, as `simplified` writes them.
        flags: The flags as they are written.
    """
    has_truths = any(simplified(flag) in _TRUTH_VALUES and len(flag) > 1 for flag in flags)
    if label in _BAD_IF_SET:
        return _BAD_MARK
    if label == "validity" and "varname" in headings:
        return _WINCC
    if (label in _GOOD_IF_SET and codes <= {-1, 0, 1}) or (label in ("quality", "qual") and has_truths):
        return _GOOD_MARK
    if label in ("flag", "flags") and codes <= {0, 1}:
        return _BAD_MARK
    if label == "qualitydetail":
        return _AVEVA_QUALITY_DETAIL
    if label == "percentgood":
        return _PERCENT
    if any(abs(code) >= _UA_NOT_GOOD for code in codes) or "opcua" in label:
        return _OPC_UA
    if label == "dataintegrity":
        return _IGNITION
    if label in ("statuscode", "opcstatus") and all(code & 0xFFFF == 0 for code in codes):
        return _OPC_UA
    if "opc" in label:
        return _OPC_DA
    if label == "quality" and codes <= set(_AVEVA):
        has_its_names = "datetime" in headings and "tagname" in headings and 0 in codes and len(codes) > 1
        if 133 in codes or has_its_names or _AVEVA_HEADINGS & set(headings):
            return _AVEVA_QUALITY
    return _scheme_of_codes(codes, flags)


def _scheme_of_codes(codes: set[int], flags: Collection[str]) -> Scheme | None:
    low_bytes = {code & 0xFF for code in codes if not -256 <= code < 0}
    if any(byte in _DA_GOOD for byte in low_bytes) or codes & _IGNITION_FAULTS:
        return _OPC_DA
    if 100 in codes and all(0 <= code <= 100 for code in codes):
        return _PERCENT if codes <= {0, 100} else None
    if any(byte in _DA_UNCERTAIN or byte in _WINCC_GOOD for byte in low_bytes):
        return _OPC_DA
    if codes and codes <= set(_DA_REASONS):
        return _OPC_DA
    is_wide = any(re.fullmatch(r"(?i)0x\w{8}", flag) for flag in flags) or any(code > 0xFFFF for code in codes)
    return _OPC_UA if is_wide and not any(low_bytes) else None
