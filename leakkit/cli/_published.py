"""Options that the commands for the methods of Jahanpour's thesis share."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from leakkit._checks import number
from leakkit.cli._options import leak_flow, value_option
from leakkit.errors import OptionError

DemandCv = Annotated[float, value_option("SHARE", "Each demand's coefficient of variation.")]
StartHour = Annotated[float, value_option("HOURS", "The model time at which the step starts.")]
_DEFAULT_LEAK_LPS = 3.0  # as for `place` and the threshold method of `detect`


def two_sided_flag(text: str) -> Any:
    return Option("--two-sided", help=f"{text} By default only a drop counts (one-sided).")


@dataclass(frozen=True)
class LeakSizeOptions:
    """The size of the leak that is put at each junction in turn."""

    leak_lps: Annotated[float | None, value_option("Q", "Each leak's fixed outflow [3].")] = None
    coefficient_lps: Annotated[
        float | None, value_option("C", "Or make each leak an emitter that loses C L/s at 1 m.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """`leak_flow` or `leak_coefficient`, in SI units."""
        if self.coefficient_lps is None:
            return {"leak_flow": leak_flow(_DEFAULT_LEAK_LPS if self.leak_lps is None else self.leak_lps)}
        if self.leak_lps is not None:
            raise OptionError("Give --leak-lps or --coefficient-lps, not both.")
        return {"leak_coefficient": number("--coefficient-lps", self.coefficient_lps, 0, 1000, above=True) / 1e3}


def parse_hours(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"\s*(\d{1,2})(?::00)?\s*[-–,]\s*(\d{1,2})(?::00)?\s*", text)):
        raise OptionError(f"--hours takes the first and the last hour of the night, as 1-6; got {text!r}.")
    return int(found[1]), int(found[2])
