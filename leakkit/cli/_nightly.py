"""The options of `leakkit detect` that belong to the threshold and sign methods."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from leakkit._checks import number
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.cli._options import Reading
    from leakkit.network import Network

_OF_THRESHOLD = ("thresholds", "leak_lps")


@dataclass(frozen=True)
class MethodOptions:
    """None leaves the method's own default."""

    thresholds: Annotated[
        str | None, Option(metavar="own|fleet", help="threshold: a leak's drop at the sensor, or the fleet's largest.")
    ] = None
    leak_lps: Annotated[float | None, Option(metavar="Q", help="threshold: the leak that sets them [3].")] = None
    hours: Annotated[str | None, Option(metavar="FROM-TO", help="sign: the hours of the night [1-6].")] = None
    interval: Annotated[int | None, Option(metavar="HOURS", help="sign: between observation pairs [1].")] = None
    nights: Annotated[int | None, Option(metavar="N", help="sign: the nights in one test [9].")] = None
    significance: Annotated[float | None, Option(metavar="LEVEL", help="sign: of each sensor's test [0.01].")] = None
    demand_cv: Annotated[float | None, Option(metavar="SHARE", help="sign: each demand's variation [0.3].")] = None
    realisations: Annotated[int | None, Option(metavar="N", help="sign: in each no-leak distribution [150].")] = None
    level_tolerance: Annotated[
        float | None, Option(metavar="SHARE", help="sign: how closely tank levels must match, of their range [0.01].")
    ] = None
    history: Annotated[
        list[str] | None, Option(metavar="FILE", help="sign: leak-free readings, to use in place of the model.")
    ] = None
    history_until: Annotated[
        str | None, Option(metavar="TIME", help="sign: use the readings before this time as that history.")
    ] = None

    def of(self, method: str, net: "Network", reading: "Reading") -> dict[str, Any]:
        """The keyword arguments for `detect`."""
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        for name in given:
            if method != (owner := "threshold" if name in _OF_THRESHOLD else "sign"):
                raise OptionError(f"--{name.replace('_', '-')} belongs to --method {owner}.")
        if self.history and self.history_until is not None:
            raise OptionError("Give --history or --history-until, not both.")
        if self.leak_lps is not None:
            given["leak_flow"] = number("--leak-lps", given.pop("leak_lps"), 0, 10_000, above=True) / 1e3
        if self.hours is not None:
            given["hours"] = parse_hours(self.hours)
        if self.history:
            given["history"] = reading.scada(self.history, net)
        if self.history_until is not None:
            given["history"] = given.pop("history_until")
        return given


def parse_hours(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"\s*(\d{1,2})(?::00)?\s*[-–,]\s*(\d{1,2})(?::00)?\s*", text)):
        raise OptionError(f"--hours takes the first and the last hour of the night, as 1-6; got {text!r}.")
    return int(found[1]), int(found[2])
