"""The true network behind a simulation: how its pipes, demands and sensors differ from the model."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, DAY
from leakkit.epanet.session import Session
from leakkit.errors import OptionError
from leakkit.hydraulics.scenario import Scenario
from leakkit.network import Network
from leakkit.network.sensors import Sensor, quantity
from leakkit.simulation import ageing, closures, lasting_errors, random_numbers
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.old_leaks import OldLeaks

_PEAK_DAY = 200  # of the year, when demand is highest: 19 July, for a northern summer
_TOWN_CORRELATION_TIME = 2 * 3600  # s, of the factor on all demands: our estimate
_STREAMS: tuple[str, ...]
_STREAMS = ("diameter", "roughness", "base", "pattern", "closed", "junction", "day", "town", "offset", "noise")
# A stream's numbers depend on its position in this list, so add new ones at the end.
_STREAMS += ("height", "drift", "temperature", "districts", "district", "slow", "shape", "ageing", "old leaks")
_STREAMS += ("valves", "prv offset", "prv wander", "prv droop")


class Town:
    """One draw of the true network. Each kind of error has its own random stream, so none changes another."""

    def __init__(
        self, net: Network, mismatch: Mismatch, seed: int | tuple[int, ...], excluded: Iterable[int] = (), draw: int = 0
    ) -> None:
        """No link in `excluded` is shut or throttled at random. Each `draw` has other ageing, valves and old leaks."""
        self.net, self.mismatch, self.seed = net, mismatch, seed
        self._random = dict(zip(_STREAMS, np.random.default_rng(seed).spawn(len(_STREAMS)), strict=True))
        if draw:
            self._random |= {name: self._random[name].spawn(draw)[-1] for name in ("ageing", "valves", "old leaks")}
        model, links = net.model, net.model.links
        shape = len(links.id), links.is_pipe
        self.diameter = links.diameter * self._uniform_factors("diameter", mismatch.diameter_error, *shape)
        self.roughness = links.roughness * self._uniform_factors("roughness", mismatch.roughness_error, *shape)
        self.base_demands = sparse.csr_array(model.base_demands, copy=True)
        self.base_demands.data *= self._uniform_factors("base", mismatch.demand_error, self.base_demands.nnz)
        self._hourly = self._uniform_factors("pattern", mismatch.pattern_error, 24 * (len(model.patterns) + 1)).reshape(
            24, -1
        )
        if mismatch.ageing:
            self.roughness = ageing.aged_roughness(
                model, self.roughness, self.diameter, mismatch.ageing, self._random["ageing"]
            )
        self.closed, self.throttling = self._valves(list(excluded))
        self.old_leaks = OldLeaks.draw(net, mismatch.old_leaks, self._random["old leaks"])
        # A model's demands are made to add up to the measured supply, so they already hold the old leaks' water.
        kept = np.repeat(1 - self.old_leaks.share, np.diff(self.base_demands.indptr))
        self.base_demands.data *= np.where(self.base_demands.data > 0, kept, 1)

    def scenario(self, time: float, closed: Iterable[int] = ()) -> Scenario:
        """The town's pipes, with `closed` ones besides its own."""
        held = dict.fromkeys([*self.closed.tolist(), *closed], CLOSED)
        return Scenario(time, held=held, roughness=self.roughness, diameter=self.diameter)

    def add_throttles_and_old_leaks(self, session: Session) -> None:
        """A `Scenario` cannot express these, so they go into the EPANET project itself."""
        session.add_to_pipes(self.throttling, *self.old_leaks.areas())

    def demands(self, clock: pd.DatetimeIndex, first: float, step: int) -> Callable[[float], Array]:
        """A function that gives the true demands at a model time. It must be called with times in rising order.

        `clock` holds the start of each step, and `first` is the model time of the first.
        """
        mismatch, random = self.mismatch, self._random
        day = (clock.normalize() - clock[0].normalize()).days.to_numpy()
        factor = _factor_around_one(mismatch.daily_cv, random["day"].standard_normal(day[-1] + 1))[day]
        of_year = clock.day_of_year.to_numpy() + clock.hour.to_numpy() / 24
        factor *= 1 + mismatch.season * np.cos(2 * np.pi * (of_year - _PEAK_DAY) / 365.25)
        if mismatch.town_cv:
            wander = random_numbers.autoregression(random["town"], len(clock), step / _TOWN_CORRELATION_TIME)
            factor *= _factor_around_one(mismatch.town_cv, wander)
        if mismatch.slow_cv:
            factor *= _factor_around_one(mismatch.slow_cv, lasting_errors.town_wander(random["slow"], len(clock), step))
        model, row, noise = self.net.model, -1, np.empty(0)
        district, local = self._district_factors(clock, step)

        def at(time: float) -> Array:
            nonlocal row, noise
            while row < max((time - first) // step, 0):  # noise holds for a step, as EPANET also stops in between
                row, noise = row + 1, random["junction"].standard_normal(model.n_junctions)
            hour = int((time + model.times.start_clock) % DAY // 3600)
            demand = self.base_demands @ (model.factors(time) * self._hourly[hour])
            common = factor[row] * local[row, district]
            # A negative demand is a supply, which does not vary with the customers' use.
            return np.where(demand > 0, demand * _factor_around_one(mismatch.demand_cv, noise) * common, demand)

        return at

    def prv_errors(self, count: int, step: int) -> tuple[Array, Array]:
        """Each PRV's error of setting at each step (m), and its droop (m per m³/s)."""
        mismatch, random = self.mismatch, self._random
        valves = np.flatnonzero(self.net.model.links.kind == "prv")
        above = mismatch.prv_offset_m * random_numbers.heavy_tailed(random["prv offset"], len(valves))
        above = above + mismatch.prv_wander_m * lasting_errors.prv_wander(
            random["prv wander"], (count, len(valves)), step
        )
        return above, lasting_errors.prv_droop(self.net, valves, mismatch.prv_droop_m, random["prv droop"])

    def measured(self, exact: Array, sensors: list[Sensor], clock: pd.DatetimeIndex, step: int) -> Array:
        """Readings with their offsets and noise. A meter on a stopped pump still reads 0."""
        mismatch, kinds = self.mismatch, np.array([sensor.kind for sensor in sensors])
        is_head, is_flow = np.isin(kinds, ("pressure", "head", "level")), np.isin(kinds, ("flow", "demand"))
        offset = mismatch.offset_m * self._random["offset"].standard_normal(len(sensors))
        noise = self._random["noise"].standard_normal(exact.shape)
        values = exact + is_head * offset + noise * (is_head * mismatch.noise_m + is_flow * mismatch.flow_noise * exact)
        # A tank's gauge is zeroed against the tank itself, and lies in water of a steady temperature.
        is_logger = is_head & np.array([one.index < self.net.n_junctions for one in sensors])
        values += (
            is_logger * mismatch.height_error_m * random_numbers.heavy_tailed(self._random["height"], len(sensors))
        )
        if mismatch.drift_m:
            values += is_head * mismatch.drift_m * lasting_errors.drift(self._random["drift"], exact.shape, step)
        if mismatch.temperature_m:
            cycle = lasting_errors.temperature_cycle(self._random["temperature"], clock, len(sensors))
            values += is_logger * mismatch.temperature_m * cycle
        return values

    def rounded(self, readings: Array, sensors: list[Sensor]) -> Array:
        """Rounded in m and L/s. Customer meters, whose flows are tiny, keep three more places."""
        if self.mismatch.decimals is None:
            return readings
        more = [3 * (quantity(self.net, one) == "flow") + 3 * (one.kind == "demand") for one in sensors]
        scale = 10.0 ** (self.mismatch.decimals + np.array(more))
        # A status that was averaged is the share of the time for which the link was open.
        scale[[one.kind == "status" for one in sensors]] = 1e4
        return np.round(readings * scale) / scale + 0.0

    def _uniform_factors(self, stream: str, most: float, size: int, where: Array | bool = True) -> Array:
        return 1 + most * self._random[stream].uniform(-1, 1, size) * where

    def _district_factors(self, clock: pd.DatetimeIndex, step: int) -> tuple[Array, Array]:
        """Each junction's district, and the factor on each district's demand at each step."""
        mismatch, random, model = self.mismatch, self._random, self.net.model
        if not mismatch.district_cv and not mismatch.shape_error:
            return np.zeros(model.n_junctions, dtype=int), np.ones((len(clock), 1))
        district = random_numbers.districts(model, random["districts"])[: model.n_junctions]
        count = district.max() + 1
        wander = lasting_errors.district_wander(random["district"], (len(clock), count), step)
        shape = lasting_errors.daily_shapes(random["shape"], clock, count)
        return district, _factor_around_one(mismatch.district_cv, wander) * _factor_around_one(
            mismatch.shape_error, shape
        )

    def _valves(self, excluded: list[int]) -> tuple[Array, Array]:
        """The pipes that are closed, and the loss coefficient that is added to each link."""
        net, mismatch, random = self.net, self.mismatch, self._random["valves"]
        if isinstance(mismatch.closed, tuple):
            closed = net.find("pipe", mismatch.closed)
        else:
            found = closures.closable_pipes(net.model, self._random["closed"], excluded=excluded)
            closed = np.fromiter(islice(found, mismatch.closed), int)
            if len(closed) < mismatch.closed:
                most = f"Only {len(closed)} pipes of {net.name} can be closed with a way round"
                raise OptionError(f"{most}; got {mismatch.closed}.")
        unnoticed = closures.unnoticed_closures(net, random, closed=closed.tolist(), excluded=excluded)
        shut = np.fromiter(islice(unnoticed, mismatch.shut_valves), int)
        throttled = np.fromiter(islice(unnoticed, mismatch.throttled_valves), int)
        throttling = np.zeros(len(net.link_ids))
        throttling[throttled] = closures.loss_coefficients(random, len(throttled))
        return np.concatenate([closed, shut]), throttling


def _factor_around_one(deviation: float, normal: Array) -> Array:
    return np.maximum(1 + deviation * normal, 0)
