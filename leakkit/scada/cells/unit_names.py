"""The many ways in which exports write a unit."""

import re
import unicodedata
from functools import lru_cache


def by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    """Invert a table of meanings and their spellings, which are separated by blanks."""
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


# Keys are spellings after simplified(). The factors to SI are in units.py.
_UNITS = by_spelling(
    {
        "m": "m meter meters metre metres mh2o mwc mwg mws mca mce mwk mhead masl maod mad mofwater mofhead",
        "cm": "cm cmh2o",
        "mm": "mm mmh2o",
        "ft": "ft feet foot fth2o ftwc",
        "in": "inch inches inh2o",
        "bar": "bar bars barg",
        "mbar": "mbar hpa",
        "Pa": "pa",
        "kPa": "kpa kpag",
        "MPa": "mpa",
        "psi": "psi psig",
        "kgf/cm2": "kgfcm2 kgcm2",
        "L/s": "ls lps lsec lts ltrs ls1 dm3s literss litress literspersecond litrespersecond",
        "L/min": "lmin lpm",
        "L/h": "lh lph lhr",
        "L/d": "ld lpd lday",
        "m3/s": "m3s cms cumecs m3sec m3s1",
        "m3/min": "m3min",
        "m3/h": "m3h cmh m3hr m3hour m3h1 m3ph mch cbmh klh m3u",
        "m3/d": "m3d cmd m3day kld",
        "ML/d": "mld mlday",
        "gpm": "gpm galmin usgpm",
        "cfs": "cfs ft3s",
        "mgd": "mgd mgald",
        "imgd": "imgd",
        "afd": "afd",
        "m3": "m3 cbm cubicmeter cubicmeters cubicmetre cubicmetres kilolitres kiloliters",
        "L": "ltr liter liters litre litres",
        "ML": "ml megaliter megaliters megalitre megalitres",
        "gal": "gal gals usgal gallon gallons",
        "kgal": "kgal",
        "Mgal": "mgal",
        "ft3": "ft3 cuft cubicfeet",
        "ccf": "ccf hcf",
        "acre-ft": "acreft acft acrefeet",
        "%": "% percent pct",
        "Hz": "hz hertz",
        "rpm": "rpm umin",
    }
)


# In a file's name or at the end of a tag these are as often initials, as in "L-Town".
_INITIALS = {"l": "L", "kl": "m3", "cum": "m3", "mg": "Mgal", "cf": "ft3"}


@lru_cache(maxsize=2**16)
def simplified(word: str) -> str:
    """Lower case, with no accents, superscripts, blanks or punctuation."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKD", word).casefold())


def unit_named(word: str) -> str | None:
    """The usual name of the unit that `word` spells, or None if it is no unit."""
    # m/s, m/h and mL/s lose their meaning with their punctuation, and match nothing.
    return _UNITS.get(simplified(word)) or ("in" if word.strip("([]) ").lower() == "in" else None)


def unit_stated(word: str) -> str | None:
    """As `unit_named`, for a word that is known to be a unit. It may then also be a short form such as "l"."""
    return unit_named(word) or _INITIALS.get(simplified(word))


def is_above_datum(unit: str) -> bool:
    """Metres above a datum, which make a reading a head."""
    return simplified(unit) in ("masl", "maod", "mad")
