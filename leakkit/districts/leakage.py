"""From night flow to leakage, with its uncertainty and the IWA's indicators; see docs/methods/night-flow.md."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.districts.averages import mean
from leakkit.districts.hours import DAY
from leakkit.districts.nights import MEDIAN_STD_FACTOR, Nights, night_std
from leakkit.districts.pressure import Pressures, fit_n1
from leakkit.districts.zone import Zone

SECONDS_A_DAY = 86_400
_LITRES_AN_HOUR = 1e-3 / 3600  # in m³/s
_HOUSEHOLD_NIGHT_USE = 1.7 * _LITRES_AN_HOUR  # the common allowance
_USUAL_N1 = 1.0  # of large zones with mixed pipes (Lambert et al., 1999)
_DRAWS, _MIN_DRAWS = 2048, 20  # for the interval: a budget of time, and the fewest possible ones that give an interval
# Our estimates:
_NON_HOUSEHOLD_NIGHT_USE = 8 * _LITRES_AN_HOUR  # of a small business
_NIGHT_SHARE = 0.1  # night use over customers' mean use: 1.7 L/h beside about 400 L a day
_ALLOWANCE_STD, _STATED_USE_STD = 0.35, 0.15  # of the log of night use, if it comes from counts and if it is stated
METER_STD = 0.02  # as a share of a meter's flow, for all its readings alike
_USUAL_N1_STD = 0.3  # of N1 where it is not fitted
_SWING_STD = 0.25  # of the log of the ratio between the pressure's daily swing in the zone and that at its logger
_UNLOGGED_FACTOR, _UNLOGGED_STD = 0.96, 0.08  # without a logger: the night-day factor over 24, and the std of its log
_MAX_DAY_USE_FACTOR = 3  # by which the day's use may differ from what the counts suggest, without a warning


def unavoidable_losses(zone: Zone, pressure: float) -> float:
    """The IWA's unavoidable real losses in m³/s (Lambert et al., 1999); equation 6 in docs/methods/night-flow.md.

    Without `service_km`, the customers' meters are taken to be at the property line.
    """
    litres_a_day = (18 * zone.mains_km + 0.8 * zone.connections + 25 * np.nan_to_num(zone.service_km)) * pressure
    return float(litres_a_day / 1e3 / SECONDS_A_DAY or np.nan)


def allowance(zone: Zone) -> float:
    """The night use (m³/s) of the customers that are not logged; equation 3 in docs/methods/night-flow.md."""
    if not np.isnan(zone.night_use):
        return zone.night_use
    others = np.nan_to_num(zone.non_households)
    households = np.maximum(zone.connections - others, 0) if np.isnan(zone.households) else zone.households
    return float(households * _HOUSEHOLD_NIGHT_USE + others * _NON_HOUSEHOLD_NIGHT_USE)


@dataclass(frozen=True, eq=False)
class Leakage:
    """The leakage of a zone's last seven nights, in m³/s. What cannot be worked out is NaN."""

    zone: Zone
    nights: Nights  # of the net inflow less the logged customers
    pressures: Pressures
    metered: float  # the flow of which the meters' error is a share

    @cached_property
    def use(self) -> float:
        return allowance(self.zone)

    @property
    def at_night(self) -> float:
        return float(np.maximum(self.nights.flow - self.use, 0))

    @property
    def rough_use(self) -> float:
        """The night use, or without counts the usual share of the day's use."""
        return self.use if np.isfinite(self.use) else self._use_from_day

    @cached_property
    def fitted_n1(self) -> tuple[float, float]:
        """The fitted N1 and its standard deviation; equation 9 in docs/methods/night-flow.md.

        Both are NaN unless the fit is surer than the usual value.
        """
        n1, error = fit_n1(self.nights.minimum - self.use, self.pressures.night)
        # N1 is the change of flow over the leakage, so it is as unsure as the night use makes the leakage.
        of_use = self._use_std * self.use / self.at_night if self.at_night else np.inf
        std = float(np.hypot(error, n1 * of_use))
        return (n1, std) if std < _USUAL_N1_STD else (np.nan, np.nan)

    @property
    def n1(self) -> float:
        """The one that is stated, or else fitted, or else usual."""
        return next(one for one in (self.zone.n1, self.fitted_n1[0], _USUAL_N1) if np.isfinite(one))

    @property
    def n1_std(self) -> float:
        return float(np.fmin(self.fitted_n1[1], _USUAL_N1_STD))

    @cached_property
    def night_day_factor(self) -> float:
        return float(self.pressures.night_day_factor(self.n1)) if self.pressures.is_logged else np.nan

    @property
    def day_share(self) -> float:
        """The day's mean leakage over that at night."""
        return float(np.nan_to_num(self.night_day_factor / DAY, nan=1.0))

    @property
    def mean(self) -> float:
        """The day's mean leakage; equation 5 in docs/methods/night-flow.md."""
        return self.at_night * self.day_share

    @property
    def pressure(self) -> float:
        return mean(self.pressures.days) if np.isnan(self.zone.pressure) else self.zone.pressure

    def saving(self, reduction: float) -> float:
        """The leakage saved at `reduction` metres less pressure; equation 7 in docs/methods/night-flow.md."""
        if not reduction < self.pressure:
            return np.nan
        if self.pressures.is_logged:
            return self.mean - self.at_night * float(self.pressures.night_day_factor(self.n1, reduction)) / DAY
        return self.mean * (1 - (1 - reduction / self.pressure) ** self.n1)

    def interval(self) -> tuple[float, float]:
        """The 90% interval of `mean`, from a sample of all errors; equation 10 in docs/methods/night-flow.md."""
        if np.isnan(self.mean):
            return np.nan, np.nan
        uniform, latest = _halton_points(), self.nights.latest
        normal, flow = special.ndtri(uniform), self.nights.flow
        error = MEDIAN_STD_FACTOR * night_std(self.nights.minimum[max(latest[0] - 21, 0) :]) / np.sqrt(len(latest))
        flows = flow + 2 * uniform[0] * self.nights.minimum_bias
        flows = flows + normal[1] * np.hypot(error, METER_STD * self.metered)
        # Where the day's use does not fit the counts, the truth lies anywhere between the two.
        uses = self.use * self._use_ratio ** uniform[2] * np.exp(self._use_std * normal[3])
        draws = ((flows - uses) * self._day_shares(normal[4], normal[5]))[flows >= uses]
        low, high = np.quantile(draws, [0.05, 0.95]) if len(draws) >= _MIN_DRAWS else (0.0, max(flow, 0))
        return float(min(low, self.mean)), float(max(high, self.mean))

    def warnings(self) -> list[str]:
        found = []
        if self.nights.flow < self.use * np.exp(-2 * self._use_std):
            found.append(
                f"Its night flow is well below the {1e3 * self.use:.3g} L/s that customers should use, so leakage may "
                "be hidden. Check the counts and the meters, and that the supply is on at night."
            )
        elif not 1 / _MAX_DAY_USE_FACTOR < self._use_ratio < _MAX_DAY_USE_FACTOR:
            found.append(
                f"Its customers use {self._use_ratio:.2g} times as much by day as their number suggests, so their "
                "night use is unsure. Check the unit of flow, or give households, large_users or night_use_lps."
            )
        return found

    @property
    def _use_std(self) -> float:
        return _ALLOWANCE_STD if np.isnan(self.zone.night_use) else _STATED_USE_STD

    @cached_property
    def _use_from_day(self) -> float:
        above_night = mean(self.nights.by_hour[self.nights.latest]) - self.nights.flow
        return max(above_night, 0) * _NIGHT_SHARE / (1 - _NIGHT_SHARE)

    @property
    def _use_ratio(self) -> float:
        """The night use that the day's use suggests, over the allowance."""
        if np.isfinite(self.zone.night_use) or not self.use > 0 or np.isnan(self.nights.flow):
            return 1.0
        lower_by_day = self.at_night * (1 - self.day_share) * _NIGHT_SHARE / (1 - _NIGHT_SHARE)
        return max((self._use_from_day + lower_by_day) / self.use, 0.1)

    def _day_shares(self, of_n1: Array, of_swing: Array) -> Array:
        """Draws of `day_share`, from standard normal errors of N1 and of the pressure's daily swing."""
        if not self.pressures.is_logged:
            return _UNLOGGED_FACTOR * np.exp(_UNLOGGED_STD * of_swing)
        n1 = (self.n1 + self.n1_std * of_n1).clip(0) * np.exp(_SWING_STD * of_swing)
        grid = np.linspace(0, n1.max(), 30)
        return np.interp(n1, grid, self.pressures.night_day_factor(grid)) / DAY


@cache
def _halton_points() -> Array:
    """6 × draws between 0 and 1. They are a Halton sequence, so no seed is needed."""
    from scipy.stats import qmc  # late, as it takes long to import

    return qmc.Halton(6, scramble=False).random(_DRAWS + 1)[1:].T
