"""Finding what no small error explains: a link that is shut, open or throttled, a leak, or an instrument far out.

Every candidate is screened on the sensitivities, and the plausible ones are fitted on the non-linear hydraulics. The
likeliest joins the model if its odds are high enough, and the search goes on.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import linalg, special

from leakkit._types import Array
from leakkit.calibration.errors import Assumptions
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.hydrants import WithHydrants
from leakkit.calibration.throttles import open_valves, throttle_limits
from leakkit.epanet.model import CLOSED, OPEN
from leakkit.error_model.covariance import cholesky
from leakkit.error_model.signatures import emitter_jacobian, transfer_jacobian
from leakkit.error_model.sources import Emitter
from leakkit.network import Network, graph

_STATUS = {"closed": CLOSED, "open": OPEN}
# Budgets of time:
MAX_FAULTS, _MAX_GROSS_FAULTS = 12, 3  # the second also ends the search if nothing fits
_MAX_SCREENED, _MAX_SOLVED, _MAX_TRIED = 800, 40, 8  # candidates of a kind at each stage
MAX_EPANET_WORK = 2_000_000  # see `CalibrationFit.epanet_work`; about a minute, after which no further fault is sought
_MAX_SCREEN_WORK = 200_000  # the same for solving the candidates of a kind
# Our estimates:
_FAULT_ODDS = 0.3  # the prior odds on one more fault of a kind, shared among its candidates
_THROTTLE_ODDS = 0.05  # the same for a throttled valve, half of them for the valves that the model has
_MIN_HEAD_EFFECT = 1e-5  # m by which a link's resistance moves the sensors, below which that is mostly rounding
_LARGE_OFFSET_RATIO = 10.0  # times its expected offset by which a faulty instrument is out
_MIN_LEAK_SHARE = 0.005  # of the network's demand
_SIZE_STD = 3.0  # of the prior on a leak or a throttle, in multiples of the size that fits
_MIN_CLOSED_Z = 1.5  # standard deviations by which the readings must ask for more resistance in a pipe
_TRIAL_LOG_ODDS = -3.0  # by the screen, from which a fault is tried; low, as other errors have absorbed part of it
_CLOSE_LOG_ODDS = 5.0  # in log odds, within which the best candidate's rivals are tried too
_KEEP_LOG_ODDS = np.log(200)  # after the trials
_GROSS_LOG_ODDS, _GROSS_SHARE = 50.0, 0.4  # a status with these odds and this share of the misfit is set before any fit


@dataclass(frozen=True, eq=False)
class Fault:
    """Something in the network or its instruments that is far from the model."""

    kind: str  # "closed", "open", "throttled", "leak" or "offset"
    index: int  # of the link or the instrument
    probability: float  # that it is this one
    alternatives: dict[int, float]  # the other candidates of its kind

    def described(self, net: Network) -> str:
        """A fault of a link, in a few words."""
        link = net.link_ids[self.index]
        return f"a leak near {link}" if self.kind == "leak" else f"{link} {self.kind}"


@dataclass(frozen=True, eq=False)
class _Candidate:
    kind: str
    index: int
    log_prior: float
    log_odds: float  # by the screen
    fit: CalibrationFit


def fitted_with_faults(conditions: WithHydrants, assumed: Assumptions) -> tuple[CalibrationFit, list[Fault]]:
    """A settled fit, and the faults that it holds."""
    gross, statuses = list[list[_Candidate]](), dict[int, float]()
    while len(gross) < _MAX_GROSS_FAULTS and (
        candidates := _gross_status_faults(conditions, replace(assumed, statuses=statuses))
    ):
        gross.append(candidates)
        statuses = candidates[0].fit.assumed.statuses
    fit, faults = CalibrationFit(conditions, replace(assumed, statuses=statuses)), []
    fit.initialise()
    fit.converge()
    for candidates in gross:
        fault, fit = _retested(fit, candidates)
        faults += [fault] if fault else []
        fit.converge()
    return with_more_faults(fit, faults)


def with_more_faults(fit: CalibrationFit, faults: list[Fault]) -> tuple[CalibrationFit, list[Fault]]:
    """Add faults to a converged `fit` that holds `faults`, for as long as the evidence for another is strong."""
    faults = list(faults)
    while len(faults) < (_MAX_GROSS_FAULTS if fit.is_poor else MAX_FAULTS) and fit.epanet_work < MAX_EPANET_WORK:
        if not (found := _next_fault(fit)):
            break
        fault, fit = found[0], found[1].converge()
        if fault.kind == "throttled" and (shut := _if_shut(fit, fault)):
            fault, fit = replace(fault, kind="closed"), shut.converge()
        faults.append(fault)
    return fit, faults


def _if_shut(fit: CalibrationFit, fault: Fault) -> CalibrationFit | None:
    """The fit with a throttled link closed instead, if that is likelier. A throttle only nears it step by step."""
    if not list(_Screen(fit).with_another_supply(np.array([fault.index]))):
        return None
    shut = (
        without_fault(fit, fault).with_assumptions(statuses=fit.assumed.statuses | {fault.index: CLOSED}).refit_states()
    )
    log_odds = (
        shut.log_evidence - fit.with_assumptions().refit_states().log_evidence + np.log(_FAULT_ODDS / _THROTTLE_ODDS)
    )
    return shut if log_odds > 0 else None


def without_fault(fit: CalibrationFit, fault: Fault) -> CalibrationFit:
    """A copy of `fit` without a fault of a link."""
    if fault.kind == "leak":
        other = fit.with_assumptions()
        other.set_leaks(tuple(leak for leak in fit.leaks if leak.link != fault.index))
        return other
    name = "throttles" if fault.kind == "throttled" else "statuses"
    return fit.with_assumptions(
        None, **{name: {at: one for at, one in getattr(fit.assumed, name).items() if at != fault.index}}
    )


def _gross_status_faults(conditions: WithHydrants, assumed: Assumptions) -> list[_Candidate]:
    """The links whose status explains much of a large misfit, best first. The fit cannot converge until it is set."""
    fit = CalibrationFit(conditions, replace(assumed, widen=False))
    fit.step(0)
    screen = _Screen(fit)
    if screen.misfit < 2 * _GROSS_LOG_ODDS:
        return []
    found = sorted([*screen.closed(), *screen.opened()], key=lambda one: -one.log_odds)[:_MAX_TRIED]
    return [one for one in found if one.log_odds > max(_GROSS_LOG_ODDS, _GROSS_SHARE * screen.misfit / 2)]


def _retested(fit: CalibrationFit, candidates: list[_Candidate]) -> tuple[Fault | None, CalibrationFit]:
    """Weigh the first of `candidates`, which `fit` holds untested, against the others and against none."""
    rest = {link: status for link, status in fit.assumed.statuses.items() if link != candidates[0].index}
    without = fit.with_assumptions(statuses=rest).refit_states()
    odds = {}
    for one in candidates:
        trial = fit.with_assumptions(statuses=rest | {one.index: _STATUS[one.kind]}).refit_states()
        odds[replace(one, fit=trial)] = one.log_prior + trial.log_evidence - without.log_evidence
    return _best(odds) or (None, without)


def _next_fault(fit: CalibrationFit) -> tuple[Fault, CalibrationFit] | None:
    """The fault with the highest odds and the fit that has it, or None if those odds are too low."""
    screen = _Screen(fit)
    kinds = [screen.throttled()]
    if fit.assumed.moves_demand:  # otherwise every wrong share of the demand would look like one of these
        kinds += [screen.closed(), screen.opened(), screen.leaks(), screen.offsets()]
    kinds = [sorted(kind, key=lambda one: -one.log_odds)[:_MAX_TRIED] for kind in kinds]
    kinds = [kind for kind in kinds if kind and kind[0].log_odds > _TRIAL_LOG_ODDS]
    if not kinds:
        return None
    without = fit.with_assumptions().refit_states().log_evidence
    odds: dict[_Candidate, float] = {}

    def weigh(candidates: list[_Candidate]) -> None:
        odds.update({one: one.log_prior + one.fit.refit_states().log_evidence - without for one in candidates})

    for kind in kinds:
        weigh(kind[:1])
    for kind in sorted(kinds, key=lambda kind: -odds[kind[0]]):
        # The screen ranks pipes that may be closed only roughly, so they are tried even if another kind leads.
        is_leading = odds[kind[0]] > max(odds.values()) - _CLOSE_LOG_ODDS
        if max(odds.values()) > 0 and (is_leading or kind[0].kind == "closed"):
            weigh(
                [one for one in kind[1:] if one.kind == "closed" or one.log_odds > kind[0].log_odds - _CLOSE_LOG_ODDS]
            )
    return _best(odds)


def _best(odds: dict[_Candidate, float]) -> tuple[Fault, CalibrationFit] | None:
    """The likeliest candidate and its fit, if the odds of its kind are high enough.

    See equation 12 in docs/methods/calibration.md.
    """
    best = max(odds, key=odds.__getitem__)
    if not special.logsumexp([value for one, value in odds.items() if one.kind == best.kind]) > _KEEP_LOG_ODDS:
        return None
    posterior = dict(zip(odds, special.softmax([*odds.values(), 0]).tolist(), strict=False))  # the 0 is for no fault
    others = {one.index: posterior[one] for one in odds if one.kind == best.kind and one is not best}
    return Fault(best.kind, best.index, posterior[best], others), best.fit


class _Screen:
    """Scores every candidate fault cheaply, by regressing the residual on its effect under the fitted error model.

    See equations 10 and 11 in docs/methods/calibration.md.
    """

    def __init__(self, fit: CalibrationFit) -> None:
        self._fit, self._linear, self._model = fit, fit.linear, fit.conditions.net.model
        self._factor = cholesky(fit.linear.slow.covariance(fit.slow_scales))
        self._residual = self._white(fit.linear.means)
        self.misfit = float(self._residual @ self._residual)
        links = self._model.links
        self._is_unoperated = (links.kind == "pipe") | graph.isolation_valves(self._model)
        modes = [pair for regime in fit.conditions.regimes for pair in regime.modes.items()]
        # A valve has a mode even if it is not logged. One that is closed throughout may really be open.
        logged = [link for link, mode in modes if links.is_pipe[link] or mode != CLOSED]
        self._imposed = [one.index for one in fit.conditions.inputs if one.kind == "flow"]
        self._is_unoperated[[*graph.switched(self._model), *logged, *self._imposed, *fit.assumed.statuses]] = False
        self._is_open = (links.setting != CLOSED) | ~self._is_unoperated
        self._is_open[list(fit.assumed.statuses)] = [status == OPEN for status in fit.assumed.statuses.values()]
        closable = np.union1d(np.flatnonzero(links.is_pipe), open_valves(fit.conditions))
        self._closable = np.setdiff1d(
            closable[(self._is_unoperated & self._is_open)[closable]], list(fit.assumed.throttles)
        )

    def closed(self) -> list[_Candidate]:
        """Closing a pipe moves the readings about the way that more resistance does."""
        links = self._closable
        z = self._z_values(self._linear.groups.of(self._linear.jacobian.resistance[:, :, links]))[0]
        ranked = links[np.argsort(-z)][: (z > _MIN_CLOSED_Z).sum()]
        return self._solved("closed", islice(self.with_another_supply(ranked), _MAX_SOLVED), len(links))

    def opened(self) -> list[_Candidate]:
        """Opening a pipe takes water from one of its ends to the other."""
        links = np.flatnonzero(self._is_unoperated & ~self._is_open)
        if len(links) > _MAX_SOLVED:
            outflow = self._linear.groups.of(self._linear.jacobian.outflow)
            z = self._z_values(transfer_jacobian(self._model, outflow, links))[0]
            meters = [one.sensor.index for one in self._fit.conditions.gauges if one.kind == "flow"]
            links = links[np.lexsort((-np.abs(z), ~np.isin(links, meters)))]
        return self._solved("open", iter(links[:_MAX_SOLVED].tolist()), len(links))

    def throttled(self) -> list[_Candidate]:
        fit, is_pipe, links = self._fit, self._model.links.is_pipe, self._closable
        effects = self._linear.jacobian.resistance[:, :, links]
        z, size = self._z_values(self._linear.groups.of(effects))
        peak = np.abs(effects[:, fit.conditions.kinds == "pressure"]).max(axis=(0, 1), initial=0)
        alike = np.where(is_pipe[links], is_pipe[links].sum(), (~is_pipe[links]).sum())
        log_prior = np.log(_THROTTLE_ODDS / 2 / alike)
        log_odds = log_prior + z**2 / 2 - np.log1p(_SIZE_STD * np.abs(z))
        is_possible = (size > 0) & (size < np.expm1(throttle_limits(self._model)[links])) & (peak > _MIN_HEAD_EFFECT)
        possible, found = np.flatnonzero(is_possible), []
        for at in possible[np.argsort(-log_odds[possible])][:_MAX_TRIED].tolist():
            trial = fit.with_assumptions(throttles=fit.assumed.throttles | {int(links[at]): float(np.log1p(size[at]))})
            found.append(_Candidate("throttled", int(links[at]), log_prior[at], log_odds[at], trial))
        return found

    def leaks(self) -> list[_Candidate]:
        fit, links = self._fit, np.flatnonzero(self._model.links.is_pipe)
        links = np.setdiff1d(links, [leak.link for leak in fit.leaks])
        z, size = self._z_values(self._linear.groups.of(emitter_jacobian(self._linear.jacobian, links, fit.exponent)))
        pressure = self._linear.jacobian.midpoint_pressure[:, links].mean(axis=0).clip(0)
        large = size * pressure**fit.exponent > _MIN_LEAK_SHARE * fit.model.customers.total
        log_prior, found = np.log(_FAULT_ODDS / max(len(links), 1)), []
        for at in np.flatnonzero(large)[np.argsort(-z[large])][:_MAX_TRIED].tolist():
            leaking = fit.with_assumptions(Emitter(int(links[at]), float(size[at]), np.ones(len(fit.state))))
            log_odds = log_prior + z[at] ** 2 / 2 - np.log1p(_SIZE_STD * z[at])
            found.append(_Candidate("leak", int(links[at]), log_prior, log_odds, leaking))
        return found

    def offsets(self) -> list[_Candidate]:
        fit = self._fit
        effects = np.concatenate([self._linear.sensitivities[cause] for cause in ("gauge", "input")], axis=-1)
        z, size = self._z_values(self._linear.groups.of(effects * fit.model.has_offset[:, None]))
        free = (z != 0) & ~np.isin(fit.model.instruments.family, ("storage", "lift"))
        free[list(fit.assumed.large_offsets)] = False
        log_prior, found = np.log(_FAULT_ODDS / max(free.sum(), 1)), []
        for at in np.flatnonzero(free).tolist():
            large_offsets = max(_LARGE_OFFSET_RATIO * fit.model.instruments.offset[at], abs(size[at]))
            ratio = (large_offsets * z[at] / size[at]) ** 2
            log_odds = log_prior + (z[at] ** 2 * ratio / (1 + ratio) - np.log1p(ratio)) / 2
            widened = fit.with_assumptions(large_offsets=fit.assumed.large_offsets | {at: large_offsets})
            found.append(_Candidate("offset", at, log_prior, log_odds, widened))
        return found

    def _solved(self, kind: str, links: Iterator[int], count: int) -> list[_Candidate]:
        fit, log_prior, found = self._fit, np.log(_FAULT_ODDS / max(count, 1)), []
        most_work = fit.epanet_work + _MAX_SCREEN_WORK
        for link in links:
            if fit.epanet_work > most_work:
                break
            changed = fit.with_assumptions(statuses=fit.assumed.statuses | {link: _STATUS[kind]})
            if (effect := fit.status_effect(changed)) is not None:
                residual = self._residual - self._white(effect)
                log_odds = log_prior + (self.misfit - residual @ residual) / 2
                found.append(_Candidate(kind, link, log_prior, log_odds, changed))
        return found

    def with_another_supply(self, links: Array) -> Iterator[int]:
        """The links that water has a way round. Customers would have reported the closure of their only supply."""
        is_open = self._is_open.copy()
        is_open[self._imposed] = False
        return (
            link for link in links[:_MAX_SCREENED].tolist() if graph.has_alternative_supply(self._model, is_open, link)
        )

    def _z_values(self, columns: Array) -> tuple[Array, Array]:
        """Regress the residual on each column alone. Return the z-values and the coefficients."""
        white = self._white(columns)
        length = np.sqrt((white**2).sum(axis=0)) + 1e-100
        z = self._residual @ white / length
        return z, z / length

    def _white(self, values: Array) -> Array:
        return linalg.solve_triangular(self._factor, values, lower=True)
