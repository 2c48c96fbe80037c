"""Public holidays, on which people use water much as they do on a Sunday."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.errors import OptionError

_OPTION = "--country (country=)"


def country_code(country: str | None, zone: Any = None) -> str | None:
    """`country` as "IT" or "GB-ENG", or else the country of the time `zone` if it has one."""
    if country is None:
        code = _countries_by_zone().get(str(zone))
        return code if code and code in _library().list_supported_countries() else None
    code = country.strip().upper() if isinstance(country, str) else ""
    try:
        _calendar(code, 2000)
    except NotImplementedError:
        raise OptionError(
            f"{_OPTION} must be an ISO 3166 code of a country or region, such as IT or GB-ENG; got {country!r}."
        ) from None
    return code


def are_holidays(country: str | None, days: Array) -> Array:
    """For each of `days` since 1970."""
    dates = days.astype("datetime64[D]")
    years = np.unique(dates.astype("datetime64[Y]").astype(int)) + 1970 if country else ()
    return np.isin(dates, np.array([day for year in years for day in _calendar(country, int(year))], dates.dtype))


@cache
def _calendar(code: str, year: int) -> tuple[Any, ...]:
    country, _, region = code.partition("-")
    if country not in _library().list_supported_countries():
        raise NotImplementedError
    return tuple(_library().country_holidays(country, region or None, year))


@cache
def _countries_by_zone() -> dict[str, str]:
    lines = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8").splitlines()
    return {cells[2]: cells[0] for cells in (line.split("\t") for line in lines if not line.startswith("#"))}


def _library() -> Any:
    import holidays  # late, as only a run with a country needs it

    return holidays
