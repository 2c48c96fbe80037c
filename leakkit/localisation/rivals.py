"""The explanations of a change that are no leak, in words."""

import numpy as np
import pandas as pd

from leakkit._checks import first_few

SHUT, OPENED, SETTING = "shut valve", "opened valve", "changed setting"
JUMP, CUSTOMER = "sensor jump", "large customer"
NOTEWORTHY = 0.15  # the probability from which a rival is named in the answer, and gets a warning; our estimate
_WORDS = {
    SHUT: ("a valve that was shut or throttled in or next to pipe {place}", "Check the valves there first."),
    OPENED: ("a valve that was opened in or next to {place}", "Check the valves there first."),
    SETTING: ("a change of {size} in {place}", "Check that setting first."),
    JUMP: ("a jump of {size} in {place}", "Check that sensor first."),
    CUSTOMER: (
        "a customer near junction {place} who has begun to draw {size} by day",
        "Check large users there first.",
    ),
}


def in_file_units(rivals: pd.DataFrame) -> pd.DataFrame:
    """`Location.rivals` with flows in L/s, and the cause as a column."""
    is_flow = rivals["unit"] == "m3/s"
    sizes = {"size": rivals["size"] * np.where(is_flow, 1e3, 1), "unit": rivals["unit"].mask(is_flow, "L/s")}
    return rivals.assign(**sizes).reset_index()


def rival_phrases(rivals: pd.DataFrame) -> list[str]:
    """Each row of `Location.rivals`, to stand in a sentence."""
    phrases = []
    for row in in_file_units(rivals).to_dict("records"):
        size = f"{row['size']:{'' if row['cause'] == CUSTOMER else '+'}.2f} {row['unit']}".strip()
        phrases.append(_WORDS[row["cause"]][0].format(place=row["place"], size=size))
    return phrases


def rival_warning(rivals: pd.DataFrame) -> str:
    """On the likeliest."""
    others = rivals["other_places"].iloc[0]
    elsewhere = f" It could also be at {first_few(others)}." if others else ""
    return f"The change may be no leak, but {rival_phrases(rivals)[0]}.{elsewhere} {_WORDS[rivals.index[0]][1]}"
