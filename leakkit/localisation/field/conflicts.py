"""The warnings about findings that contradict one another or the readings."""

from collections.abc import Collection, Mapping

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.localisation.field.tables import CORRELATOR, FOUND, NOISE, SEARCHED, STEP, Entry

# Our estimates:
_DECISIVE_RATIO = 4.0  # of an entry's highest likelihood to its lowest, from which it speaks against some places
_MIN_AGREEMENT = 0.02  # an entry contradicts the readings if they give less probability to the places that it favours
_WORDS = {STEP: "step test", SEARCHED: "search", CORRELATOR: "correlator's alarm", NOISE: "alarm", FOUND: "leak found"}


def favoured_hypotheses(log_likelihood: Array) -> Array:
    """Those in the upper half of the range of one entry's `log_likelihood`, or all if the entry is not decisive."""
    low, high = log_likelihood.min(), log_likelihood.max()
    return np.asarray((log_likelihood > (low + high) / 2) | (high - low < np.log(_DECISIVE_RATIO)))


def conflict_warnings(
    favoured: Mapping[Entry, Array], before: Array, is_believed: Mapping[Entry, bool], void_steps: Collection[Entry]
) -> dict[tuple[Entry, ...], str]:
    """Each warning, by the entries that it names.

    Args:
        favoured: The `favoured_hypotheses` of every entry.
        before: Each hypothesis's probability by the readings alone.
        is_believed: Whether each entry agrees with the posterior.
        void_steps: The step tests that cut nothing off in the model.
    """
    found: dict[tuple[Entry, ...], str] = {}
    # The entries that are not believed go first, so that each is named once, with all that it contradicts.
    left = sorted(favoured, key=is_believed.__getitem__)
    while left:
        one = left.pop(0)
        if others := [other for other in left if not (favoured[one] & favoured[other]).any()]:
            named = first_few(f"the {_WORDS[other.kind]} of {other.place}" for other in others)
            text = f"The {_WORDS[one.kind]} of {one.place} and {named} contradict one another"
            verdict = "Check them." if is_believed[one] else f"Check {one.place}, which was given little weight."
            found[one, *others] = f"{text}, unless there are more leaks. {verdict}"
    paired = {one for group in found for one in group}
    for one, hypotheses in favoured.items():
        if one in void_steps:
            text = "in the model, shutting these links cuts nothing off. Check the list, and the model's valves."
        else:
            text = _entry_warning(one, float(before @ hypotheses), is_believed[one], one in paired)
        if text:
            found[(one,)] = f"{one.place}: {text}"
    return found


def _entry_warning(entry: Entry, agreement: float, is_believed: bool, is_paired: bool) -> str:
    """What is wrong with one entry, or "". `agreement` is the probability, by the readings, of what it favours."""
    what = f"the {_WORDS[entry.kind]}"
    if entry.kind == FOUND and not is_believed:
        return f"{what} does not fit the readings or the other findings. A further leak may still be running."
    if agreement < _MIN_AGREEMENT:
        verdict = "The findings outweigh them." if is_believed else "It was given little weight; repeat it."
        return f"{what} contradicts the readings. {verdict}"
    if is_believed or is_paired:
        return ""
    if entry.kind == SEARCHED:
        return f"{what} may have missed the leak, as all else still points to these pipes."
    return f"{what} does not fit the readings and the other findings, and was given little weight. Check it."
