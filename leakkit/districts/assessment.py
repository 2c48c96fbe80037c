"""One zone's row of the league table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.detection.problem import Event
from leakkit.districts.averages import mean, median
from leakkit.districts.hours import Clock, Hourly
from leakkit.districts.leakage import METER_STD, Leakage, unavoidable_losses
from leakkit.districts.nights import WEEK_DAYS, Nights, best_week, gap_by_chance, rate_of_rise
from leakkit.districts.pressure import Pressures
from leakkit.districts.zone import Zone

_MIN_ILI_CONNECTIONS, _MIN_ILI_PRESSURE_M = 5000, 25  # for which the formula of unavoidable losses was published
_NIGHT_READINGS = "readings from 00:00 to 06:00, at least every two hours"
# Our estimates:
_STALE_DAYS = 2  # without a night flow at the end of the record, beyond which there is a warning
_NOISY_SHARE = 0.1  # of the mean flow, by which noise may lower the night flow without a warning
_PRESSURE_RISE_FACTOR = 1.05  # on the night pressure, from which a rise is noted beside an alarm


class Transfer(NamedTuple):
    """Water that is counted in this zone, but used in another; or the other way round, if `flow` is negative."""

    start: pd.Timestamp
    ended: pd.Timestamp | None
    flow: float


class Assessment:
    """Works out one zone's figures from its hourly values."""

    def __init__(self, zone: Zone, hourly: Hourly, clock: Clock) -> None:
        self._zone, self._clock, self.nights = zone, clock, Nights.of(hourly.net_inflow, clock)
        unlogged = Nights.of(hourly.unlogged, clock)
        pressures = Pressures.of(hourly.pressure, unlogged, clock, zone.pressure)
        metered = median(unlogged.at_minimum(clock.by_day(hourly.metered))[unlogged.latest])
        self.leakage = Leakage(zone, unlogged, pressures, metered)
        self.unavoidable = unavoidable_losses(zone, self.leakage.pressure)
        self._exports_water = mean(self.nights.by_hour[self.nights.latest]) < -2 * METER_STD * metered

    def row(self, events: Sequence[Event], transfers: Sequence[Transfer], reduction: float) -> dict[str, Any]:
        """The zone's figures, in the units of `ZoneRanking.table`. Notes and warnings are added to the zone."""
        zone, leakage, days = self._zone, self.leakage, self._clock.days
        best, best_day = best_week(np.where(self.nights.is_usual, self.nights.minimum, np.nan))
        row: dict[str, Any] = {"night_flow": self.nights.flow, "best_night_flow": np.fmin(best, self.nights.flow)}
        row["last_night"] = days[self.nights.latest[-1]] if len(self.nights.latest) else pd.NaT
        row["best_night"] = days[best_day] if best <= self.nights.flow else row["last_night"]
        self._add_notes(events)
        if self._exports_water or np.isnan(self.nights.flow):
            return row
        nightly, (low, high) = self._comparable_nights(transfers, leakage.n1), leakage.interval()
        repairs = [self._day(one.start) for one in events if one.kind == "repair"]
        return row | {
            "night_use": self.nights.flow - leakage.nights.flow + leakage.use,
            "night_leakage": leakage.at_night,
            "night_day_factor": leakage.night_day_factor,
            "leakage": leakage.mean,
            "leakage_low": low,
            "leakage_high": high,
            "leakage_per_connection": leakage.mean / (zone.connections or np.nan),
            "leakage_per_km": leakage.mean / (zone.mains_km or np.nan),
            "pressure": leakage.pressure,
            "unavoidable": self.unavoidable,
            "ili": leakage.mean / self.unavoidable,
            "n1": leakage.fitted_n1[0],
            "n1_std": leakage.fitted_n1[1],
            "recoverable": self._recoverable(nightly, events, transfers, high),
            "rate_of_rise": rate_of_rise(nightly, repairs),
            "saving": leakage.saving(reduction),
        }

    def missing(self, row: dict[str, Any], reduction: float) -> dict[str, str]:
        """For each figure that could not be worked out, what would give it."""
        zone, leakage = self._zone, self.leakage
        flow = ["meters with the right signs"] if self._exports_water else []
        if np.isnan(self.nights.flow):
            flow = zone.unread or [_NIGHT_READINGS]
        use = [*flow, "connections"] if np.isnan(leakage.use) else flow
        connections, mains = ["connections"] * (not zone.connections > 0), ["mains_km"] * (not zone.mains_km > 0)
        pressure, logger = ["pressure_m"] * (not leakage.pressure > 0), ["pressure"] * (not leakage.pressures.is_logged)
        needs = {
            "night_flow": flow,
            "night_use": use,
            "night_day_factor": flow + logger,
            "leakage": use,
            "leakage_per_connection": use + connections,
            "leakage_per_km": use + mains,
            "ili": use + connections + mains + pressure,
            "n1": use + logger or ["a clear change of night pressure, with leakage well above night use"],
            "recoverable": flow or ["more than a week of readings"],
            "rate_of_rise": flow or ["four weeks of readings without a repair"],
            "saving": use + pressure or ["a reduction below the zone's pressure"],
        }
        unknown = [name for name in needs if pd.isna(row.get(name)) and (name != "saving" or np.isfinite(reduction))]
        return {name: ", ".join(dict.fromkeys(needs[name])) for name in unknown}

    def _day(self, time: pd.Timestamp | None) -> int:
        return len(self._clock.days) if time is None else self._clock.day_of(self._clock.at(time))

    def _comparable_nights(self, transfers: Sequence[Transfer], n1: float) -> Array:
        """Each night's flow as it would have been at today's pressure, with no water across the boundary.

        This is equation 11 in docs/methods/night-flow.md.
        """
        nights, leakage = self.leakage.nights, self.leakage
        nightly = nights.minimum.copy()
        for one in transfers:
            nightly[self._day(one.start) : self._day(one.ended)] -= one.flow
        if leakage.pressures.is_logged:
            pressure = pd.Series(leakage.pressures.night).ffill().bfill().to_numpy()
            factor = (median(pressure[nights.latest]) / pressure) ** n1
            nightly += (nightly - leakage.rough_use).clip(0) * (factor - 1)
        is_kept = nights.is_usual.copy()
        is_kept[nights.latest] = True
        return np.where(is_kept, nightly.clip(0), np.nan)

    def _recoverable(
        self, nightly: Array, events: Sequence[Event], transfers: Sequence[Transfer], most: float
    ) -> float:
        """How far the night flow lies above its best, as a day's mean; equation 12 in docs/methods/night-flow.md.

        `most` is the upper end of the leakage's interval.
        """
        latest = self.leakage.nights.latest
        now, running = median(nightly[latest]), [one for one in events if one.kind == "leak" and one.ended is None]
        if np.isfinite(nightly).sum() <= WEEK_DAYS and not running:
            return np.nan
        # A gap that rests on a change of pressure must hold for any likely N1.
        exponents = self.leakage.n1 + 2 * self.leakage.n1_std * np.array([-1, 1])
        others = [self._comparable_nights(transfers, n1) for n1 in exponents]
        least = min(median(one[latest]) - best_week(one)[0] for one in others)
        gap = np.fmin(now - best_week(nightly)[0], most / self.leakage.day_share)
        if gap > 0 and not (running or least > gap_by_chance(nightly)):
            self._zone.notes.append(f"Its night flow is {1e3 * gap:.2g} L/s above its best, which may be chance.")
            gap = 0.0
        # A burst of the last few days has not yet moved the median of seven nights.
        for one in running[-1:]:
            if (first := self._day(one.start)) > latest[0]:
                since = median(nightly[first:]) - now
                gap += max(since, 0) if np.isfinite(since) else one.flow or 0.0
        return float(gap * self.leakage.day_share)

    def _add_notes(self, events: Sequence[Event]) -> None:
        zone, leakage, latest, days = self._zone, self.leakage, self.nights.latest, self._clock.days
        if not len(latest):
            needs = " and ".join(zone.unread) or _NIGHT_READINGS
            zone.warnings.append(f"Its night flow is not known. That needs {needs}.")
            return
        if len(days) - 1 - latest[-1] > _STALE_DAYS:
            zone.warnings.append(f"Its last night flow is of {days[latest[-1]]:%Y-%m-%d}. A later leak would not show.")
        if self._exports_water:
            zone.warnings.append("More water leaves it than enters. A meter is missing, or has the wrong sign or unit.")
            return
        if self.nights.flow < 0 or leakage.nights.minimum_bias > _NOISY_SHARE * mean(self.nights.by_hour[latest]):
            zone.warnings.append(
                "Its hourly balance is noisy, so the lowest hour lies below the true night flow. Tank levels, and "
                "pumps that switch between readings, do that. Totalisers help."
            )
        zone.warnings += leakage.warnings()
        if not self.nights.is_usual[latest].sum() > len(latest) / 2:
            zone.warnings.append("Far less was used by day in its last week than usual. Check the meters.")
        if len(latest) < WEEK_DAYS:
            zone.notes.append(f"Its night flow is the median of only {len(latest)} of the usual seven nights.")
        if np.isfinite(leakage.mean) and not leakage.pressures.is_logged:
            zone.notes.append("No pressure is logged, so leakage is taken to be the same by day as by night.")
        is_small = zone.connections < _MIN_ILI_CONNECTIONS or leakage.pressure < _MIN_ILI_PRESSURE_M
        if is_small and np.isfinite(leakage.mean / self.unavoidable):
            zone.notes.append("The ILI is only a rough guide under 5,000 connections or 25 m of pressure.")
        for one in (one for one in events if one.kind == "leak"):
            day, night = self._day(one.start), leakage.pressures.night
            before, after = median(night[max(day - WEEK_DAYS, 0) : day]), median(night[day : day + 3])
            if after > _PRESSURE_RISE_FACTOR * before:
                zone.notes.append(
                    f"At the alarm of {one.detected:%Y-%m-%d}, the night pressure had risen from {before:.0f} to "
                    f"{after:.0f} m. That alone makes old leaks run faster."
                )
