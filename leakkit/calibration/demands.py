"""From a fit's demand errors and the customer meters to base demands and patterns."""

import re
from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._types import Array
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.patterns import Week, reshaped
from leakkit.calibration.result import table
from leakkit.conditioning.zones import mean_demands
from leakkit.epanet.model import DAY
from leakkit.error_model import scales

# Our estimates:
_OWN_PATTERN_SHARE = 0.01  # of all demand, from which a metered customer gets a pattern of its own
_MIN_PATTERN_CHANGE = 0.005  # RMS, as a share of the pattern's mean; a smaller change is not written
_MIN_CLASS_FACTOR = 0.05  # on the model's demand
_WHOLE_DAY_SHARE = 0.75  # of the fullest day's rows, which a day needs for its level to be estimated


class Demands:
    """The model's demand categories, a row each, as the fit changes them."""

    def __init__(self, fit: CalibrationFit, week: Week, pattern_share: float) -> None:
        """The patterns get `pattern_share` of the changes that the fit finds in their daily shape."""
        self._pattern_share = pattern_share
        self._fit, self._week, self._model = fit, week, fit.conditions.net.model
        model, old = self._model, self._model.demands
        self._shapes = [*model.cycles, np.ones(1)]  # a category without a pattern has the last
        self._means = np.array([np.abs(shape).mean() or 1.0 for shape in self._shapes])
        # A customer meter may stand where the model has no demand.
        new = np.setdiff1d(fit.conditions.metered, old.node)
        self._node = np.r_[old.node, new].astype(int)
        self._pattern = np.r_[old.pattern, np.full(len(new), -1)].astype(int) % len(self._shapes)
        self._base = np.r_[old.base, np.full(len(new), 1e-9)]
        self._names = [*old.category, *[""] * len(new)]
        self._new_shapes: list[tuple[Array, int, Array]] = []  # categories, their old pattern and their new shape
        self._meter_deviation = np.zeros(model.n_junctions)
        self._fit_classes()
        self._fit_meters()

    def edits(self) -> tuple[dict[str, list[tuple[float, str | None, str]]], dict[str, list[float]]]:
        """Each junction's categories, and the patterns that are new or changed."""
        model, junctions = self._model, self._fit.conditions.net.junction_ids
        ids: list[str | None] = [*model.pattern_ids, None]
        uses = Counter(np.r_[self._pattern, model.nodes.head_pattern, model.links.speed_pattern].tolist())
        assigned, patterns = [ids[at] for at in self._pattern], dict[str, list[float]]()
        for rows, old, shape in self._new_shapes:
            name = ids[old] if len(rows) == uses[old] and ids[old] else _free_id(ids[old], [*ids, *patterns])
            patterns[str(name)] = _rounded(shape)
            for row in rows:
                assigned[row] = name
        categories: dict[str, list[tuple[float, str | None, str]]] = {}
        for node, *category in zip(self._node, _rounded(self._base), assigned, self._names, strict=True):
            categories.setdefault(junctions[node], []).append(tuple(category))  # type: ignore[arg-type]
        if (steady := self._fit.estimate("background")[0]).any():
            patterns[name := _free_id("steady", [*ids, *patterns])] = [1.0]
            for node in np.setdiff1d(np.flatnonzero(steady), self._fit.conditions.metered):
                categories.setdefault(junctions[node], []).append((*_rounded(steady[[node]]), name, "unexplained"))  # type: ignore[arg-type]
        return categories, patterns

    def junctions(self, after: Array) -> pd.DataFrame:
        """The table of mean demands, given those of the calibrated network."""
        fit, each = self._fit, sparse.eye_array(self._model.n_junctions)
        classes = fit.model.customers.shapes.T
        parts = {"base demand": each, "background": each, "zone demand": fit.model.zones.T * classes[:, -1:]}
        parts |= dict.fromkeys(("class demand", "class steady", "total demand", "total steady"), classes)
        deviation = fit.posterior(parts)[1]
        deviation[fit.conditions.metered] = self._meter_deviation[fit.conditions.metered]
        before = mean_demands(self._model)
        return table("junctions", zip(fit.conditions.net.junction_ids, before, after, deviation, strict=True))

    def _fit_classes(self) -> None:
        """Change the base demands and patterns of the unmetered customers.

        See equation 5 in docs/methods/calibration.md.
        """
        fit, customers = self._fit, self._fit.model.customers
        loads, last = fit.conditions.points.factors @ customers.loads, len(customers.shapes) - 1
        steady = fit.estimate("class steady", "total steady")[0]
        level = scales.CLASS_DEMAND * (fit.slow["class demand"] + fit.slow["total demand"])
        own = (scales.BASE_DEMAND * fit.slow["base demand"] + fit.zone_levels())[self._node] * np.sign(self._base)
        is_member = (customers.shapes[:, self._node] != 0) & (customers.loads[self._pattern].T > 0)
        member = np.where(is_member.any(axis=0), is_member.argmax(axis=0), -1)
        # In a class of a few large customers, their own noise is most of what the pattern misses.
        squares = customers.shapes[:last].T ** 2
        noise = fit.junction_noise(squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300))
        totals = customers.shapes[:last].sum(axis=1)
        by_row = fit.row_classes[:, :last] + noise / np.where(totals, totals, np.inf)
        for one in range(last):
            rows, factor = np.flatnonzero(member == one), max(1 + level[one] + level[last], _MIN_CLASS_FACTOR)
            missed = by_row[:, one] + fit.row_classes[:, last] + level[last] * (loads[:, last] - loads[:, one])
            self._base[rows] *= (factor + own[rows]).clip(0)
            self._reshape(rows, missed / factor, (steady[one] + steady[last]) / factor, loads[:, one])

    def _fit_meters(self) -> None:
        points, metered = self._fit.conditions.points, self._fit.conditions.metered
        points = replace(points, meters=points.meters[:, : len(metered)])  # the others are hydrants
        missed, rows = np.zeros(points.meters.shape), [np.flatnonzero(self._node == node) for node in metered]
        for at, (own, meter) in enumerate(zip(rows, points.meters.T, strict=True)):
            modelled = points.factors[:, self._pattern[own]] @ self._base[own]
            factor = meter.mean() / modelled.mean() if modelled.mean() else 1.0
            self._base[own] *= factor
            missed[:, at] = meter - factor * modelled
        self._meter_deviation[metered] = missed.std(axis=0) / np.sqrt(len(missed))
        large = np.abs(points.meters).mean(axis=0) > _OWN_PATTERN_SHARE * self._fit.model.customers.total
        for meters in [*np.flatnonzero(large)[:, None], np.flatnonzero(~large)]:
            shared = np.concatenate([np.zeros(0, dtype=int), *(rows[at] for at in meters)])
            if size := self._base[shared] @ self._means[self._pattern[shared]]:
                self._reshape(shared, missed[:, meters].sum(axis=1) / size, 0.0, points.meters[:, meters].sum(axis=1))

    def _reshape(self, rows: Array, missed: Array, steady: float, load: Array) -> None:
        """Add to the patterns of the categories `rows` the part of `missed` that repeats from day to day.

        `missed` is the demand that the patterns miss in each row of readings, as a share of the categories' mean.
        """
        # A hot day raises all its hours, and is no part of a pattern.
        day = np.unique(self._week.rows // DAY, return_inverse=True)[1]
        daily = np.bincount(day, missed) / np.maximum(np.bincount(day, np.abs(load)), 1e-300)
        is_whole = np.bincount(day) > _WHOLE_DAY_SHARE * np.bincount(day).max()
        profile = self._week.profile(missed - (is_whole * (daily - daily[is_whole].mean()))[day] * np.abs(load))
        profile *= self._pattern_share
        for old in np.unique(self._pattern[rows]).tolist():
            same, shape = rows[self._pattern[rows] == old], reshaped(self._shapes[old], profile, steady + missed.mean())
            growth = np.abs(shape).mean() / self._means[old]
            self._base[same] *= growth
            change = shape / (growth or 1) - np.resize(self._shapes[old], len(shape))
            if growth and np.sqrt((change**2).mean()) > _MIN_PATTERN_CHANGE * self._means[old]:
                self._new_shapes.append((same, old, shape / growth))


def _free_id(like: str | None, taken: list[str | None]) -> str:
    stem = re.sub(r"[^\w-]", "", like or "", flags=re.ASCII)[:24] or "pattern"
    return next(name for number in count(1) if (name := f"{stem}.{number}") not in taken)


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
