"""From a fit to the calibrated network and its tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._types import Array
from leakkit.calibration.demands import Demands
from leakkit.calibration.edits import Edits, boundary_label
from leakkit.calibration.faults import Fault
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.offsets import is_at_outlet, offsets
from leakkit.calibration.patterns import Week
from leakkit.calibration.result import Calibration, table
from leakkit.calibration.throttles import loss_coefficient
from leakkit.calibration.validation import Validator
from leakkit.conditioning.zones import Balances, mean_demands
from leakkit.epanet.model import DAY
from leakkit.network import Network
from leakkit.storage.hashing import fingerprint

# Our estimates:
_MEAN_TOLERANCE = 0.002  # of a zone's demand, within which it matches its meters
_LEAST_METERED_SHARE = 0.5  # of the rows in which a zone's balance must be known to give its mean demand
_MEAN_FACTORS = (0.5, 2.0)  # a zone that is further from its meters after the fit has a wrong meter or border


def unchanged(net: Network, groups: pd.Series, deviation: float, fitted: pd.DatetimeIndex) -> Calibration:
    """The calibration that leaves the model as it is."""
    demand = mean_demands(net.model)
    return Calibration(
        net=net,
        pipes=table("pipes", [(pipe, group, 1.0, deviation) for pipe, group in groups.items()]),
        junctions=table("junctions", zip(net.junction_ids, demand, demand, 0 * demand, strict=True)),
        offsets=table("offsets", []),
        boundaries=table("boundaries", []),
        flags=table("flags", []),
        errors=table("errors", []),
        since=fitted[0],
        until=fitted[-1],
        fitted_rows=len(fitted),
        left_out_rows=0,
        notes=(),
        freedom="none",
        _edits=Edits({}, {}, {}, {}, {}),
        _fingerprint=fingerprint(net),
    )


def from_fit(
    fit: CalibrationFit, faults: Sequence[Fault], baseline: Calibration, validator: Validator, pattern_share: float
) -> Calibration:
    """The `unchanged` calibration `baseline`, with what `fit` has found. Only the link faults in `faults` are kept."""
    net, demands = fit.conditions.net, _demands(fit, validator, pattern_share)
    is_pipe, parts = net.model.links.is_pipe, {"resistance": sparse.eye_array(len(net.link_ids))}
    parts |= {"group resistance": fit.assumed.groups, "district resistance": fit.model.districts}
    pipes = baseline.pipes.assign(resistance=np.exp(fit.friction()[0][is_pipe]))
    if fit.assumed.resistance_std:
        pipes["deviation"] = fit.posterior(parts)[1][is_pipe]
    found = offsets(fit)
    of_sensors = table("offsets", [(one.label, one.value, one.std) for one in found if one.is_sensor])
    changed = [(boundary_label(one.label, one.stage), one.value, one.std) for one in found if not one.is_sensor]
    boundaries = table("boundaries", [*changed, *_losses(fit, faults)])
    statuses = {net.link_ids[fault.index]: fault.kind for fault in faults if fault.kind in ("closed", "open")}
    edits = Edits(pipes["resistance"].to_dict(), *demands.edits(), statuses, boundaries["change"].to_dict())
    result = replace(
        baseline, net=edits.applied(net), pipes=pipes, offsets=of_sensors, boundaries=boundaries, _edits=edits
    )
    if (factors := _to_metered_means(result, fit, validator)) is not None:
        by_id = dict(zip(net.junction_ids, factors.tolist(), strict=True))
        scaled = {
            name: [(base * by_id[name] if base > 0 else base, pattern, kind) for base, pattern, kind in categories]
            for name, categories in edits.demands.items()
        }
        edits = replace(edits, demands=scaled)
        result = replace(result, net=edits.applied(net), _edits=edits)
    return replace(result, junctions=demands.junctions(mean_demands(result.net.model)))


def as_measured(fit: CalibrationFit, baseline: Calibration, validator: Validator) -> Calibration | None:
    """`baseline` with only what is read directly: customers' meters, and the heads and settings that outlets show."""
    net, rows, metered = baseline.net, [], baseline.net.junction_ids[fit.conditions.metered]
    found = [one for one in offsets(fit) if one.is_far and is_at_outlet(one, fit)]
    if not found and metered.empty:
        return None
    for one in found:
        kind, _, name = one.label.partition(":")
        # A setting is named by its old value, as nothing else would tell the calibrated network from the given one.
        stage = net.model.working_settings(net.find("link", [name])[0])[0] if kind == "setting" else None
        rows.append((boundary_label(one.label, stage if one.stage is None else one.stage), one.value, one.std))
    boundaries, (categories, patterns) = table("boundaries", rows), _demands(fit, validator, 1.0).edits()
    categories = {name: categories[name] for name in metered}
    used = {pattern for some in categories.values() for _, pattern, _ in some}
    patterns = {name: shape for name, shape in patterns.items() if name in used}
    edits = Edits({}, categories, patterns, {}, boundaries["change"].to_dict())
    result = replace(baseline, net=edits.applied(net), boundaries=boundaries, freedom="measured", _edits=edits)
    return replace(result, junctions=baseline.junctions.assign(after=mean_demands(result.net.model)))


def _demands(fit: CalibrationFit, validator: Validator, pattern_share: float) -> Demands:
    first = validator.scada.clock(fit.conditions.index[:1])[0]
    week = Week.of(fit.conditions, (first - first.normalize()).total_seconds() + DAY * first.day_of_week)
    return Demands(fit, week, pattern_share)


def _losses(fit: CalibrationFit, faults: Sequence[Fault]) -> list[tuple[str, float, float]]:
    """The rows of the boundaries for the throttled links."""
    throttles, linear, rows = fit.assumed.throttles, fit.linear, []
    shares = fit.posterior({"throttle": np.eye(len(throttles))})[1] if throttles else np.zeros(0)
    for (link, log_factor), share in zip(throttles.items(), shares, strict=True):
        if not any((fault.kind, fault.index) == ("throttled", link) for fault in faults):
            continue
        loss = loss_coefficient(
            fit.predict.conditions, link, log_factor, linear.states, linear.demand, fit.resistance()
        )
        rows.append((f"loss:{fit.conditions.net.link_ids[link]}", loss, float(loss * share)))
    return rows


def _to_metered_means(result: Calibration, fit: CalibrationFit, validator: Validator) -> Array | None:
    """The factor on each junction's demand that gives its zone the mean that the meters show, if any is needed.

    See equation 6 in docs/methods/calibration.md.
    """
    residuals = validator.on_fitted_rows(result, fit.steady_leaks())
    conditions, is_known = residuals.conditions, np.isfinite(residuals.excess)
    members = Balances(conditions).members.copy()
    members[:, conditions.metered] = False
    usual = conditions.usual_demands(conditions.points).clip(0) @ members.T
    taken = (usual * is_known).sum(axis=0)
    is_metered = (is_known.mean(axis=0) >= _LEAST_METERED_SHARE) & (taken > 0)
    change = np.nansum(residuals.excess, axis=0) / np.where(is_metered, taken, np.inf)
    change *= (1 + change > _MEAN_FACTORS[0]) & (1 + change < _MEAN_FACTORS[1])
    return 1 + change @ members if np.abs(change).max() > _MEAN_TOLERANCE else None
