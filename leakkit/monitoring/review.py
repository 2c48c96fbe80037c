"""One comparison of recent readings with earlier ones, given the leaks that are known."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import condition
from leakkit.error_model.fit import Emitter, Fit
from leakkit.error_model.unlogged import with_inferred_inputs
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.inference import add_leak
from leakkit.localisation.bayes.posterior import Posterior, posterior
from leakkit.localisation.bayes.sizes import SizePrior
from leakkit.monitoring.history import Span
from leakkit.monitoring.leaks import ReportedLeak, Site
from leakkit.monitoring.state import State
from leakkit.network import Network, graph

REACH = 280.0  # m of pipe round the reported one that a crew searches: BattLeDIM's 300 m, less a margin
_AREA_PROBABILITY = 0.9  # of a search area, as in `locate`
# Budgets of time: hydraulic states of a fit, rows if an input is not logged, and pipes that are refitted.
_MOST_STATES, _MOST_INFERRED_ROWS, _REFITS = 32, 280, 32
_PIPES_KEPT, _PIPES_TRIED = 10, 30  # to describe a place's uncertainty, and as the pipe to report
# Our estimates, which benchmarks/monitor.py measures together. A misfit is a multiple of the expected noise.
_FINDING_LOG_ODDS, _REPAIR_LOG_ODDS = 3.0, 6.0
_REPAIR_MISFIT_FACTOR = 0.8  # to which a repair must lower the misfit
_REFIT_MARGIN, _REFIT_MISFIT = 0.3, 2.0  # probability that a non-linear fit may add, and the misfit that calls for one
_ONE_LEAK_MISFIT = 1.1  # below which a second leak is not tried
_MISLOCATION_FACTOR = 1.5  # on a known leak's change, for the residual that a wrong pipe leaves


@dataclass(frozen=True, eq=False)
class Finding:
    """A leak that the known ones do not account for."""

    site: Site
    log_odds: float
    misfit: float


class TooFewRows(Exception):
    """One of the periods has no usable readings."""


class Review:
    def __init__(self, net: Network, state: State, leaks: list[ReportedLeak], reference: Span, suspect: Span) -> None:
        (scada, times), origin = state.history.window(net, reference, suspect), state.origin
        if not len(scada.readings.columns):
            raise TooFewRows
        conditions = condition(net, scada, origin=origin)
        if not conditions.gauges or len(set(times[conditions.index] > suspect[0])) < 2:
            raise TooFewRows
        if conditions.unknown.all(axis=0).any():
            # Guessing an unlogged input changes statuses, and EPANET must then solve each row.
            conditions = conditions[:: max(len(conditions) // _MOST_INFERRED_ROWS, 1)]
        later = times[conditions.index].to_numpy() > suspect[0]
        conditions = with_inferred_inputs(conditions, scada, later, origin)
        time = times[conditions.index].to_numpy()
        self.net, self.reference, self.suspect = net, reference, suspect
        self.leaks = [known for known in leaks if known.flow_at(time).any()]
        self._stds = [known.flow_stds(reference, suspect) for known in self.leaks]
        changes = [_changes(net, known, *own) for known, own in zip(self.leaks, self._stds, strict=True)]
        self._columns = np.cumsum([0, *(one.shape[1] for one in changes)])
        columns = np.hstack(changes) if changes else None
        self.fit = Fit(conditions, time > suspect[0], changes=columns, most_states=_MOST_STATES)
        self.fit.set_leaks(tuple(_emitter(known, time) for known in self.leaks))
        self.fit.settle()
        self.fit.step()
        self.demand = self.fit.model.customers.total
        self.time = float(time[self.fit.suspect].mean())
        self._contrast = Contrast(self.fit, [], self.fit.without_shifts())
        self.misfit = self._contrast.misfit(self._contrast.residual)

    def repaired(self) -> ReportedLeak | None:
        """The running leak whose absence would explain much of the change, if there is one."""
        contrast, pairs = self._contrast, zip(self.leaks, self._contrast.linear.leaks, strict=True)
        effects = [(known, contrast.effect_of(leak)) for known, leak in pairs if known.end is None]
        # It may have stopped within the suspect rows.
        tried = [(known, contrast.residual + share * effect) for known, effect in effects for share in (0.6, 0.8, 1)]
        known, residual = max([(None, contrast.residual), *tried], key=lambda one: contrast.evidence(one[1]))
        gain = contrast.evidence(residual) - contrast.evidence(contrast.residual)
        is_clear = gain > _REPAIR_LOG_ODDS and contrast.misfit(residual) < _REPAIR_MISFIT_FACTOR * self.misfit
        return known if is_clear else None

    def flows(self) -> list[tuple[ReportedLeak, float]]:
        """The fitted flow of each running leak in the suspect rows."""
        errors = self.fit.slow.get("change", np.zeros(0))[self._columns[:-1]]
        return [
            (known, float(known.flow_at(self.time) + error * stds[0]))
            for known, error, stds in zip(self.leaks, errors, self._stds, strict=True)
            if known.end is None
        ]

    def search(self, prior: Array, required: float) -> list[Finding]:
        """New leaks, the larger first. The costly fit is skipped if `within_reach` is far below `required`."""
        contrast, sizes = self._contrast, SizePrior.of(self.demand)
        found = posterior(contrast, 1, prior, sizes, refits=_REFITS)
        log_odds = found.log_evidence - contrast.evidence(contrast.residual)
        if not log_odds > _FINDING_LOG_ODDS:
            return []
        linear = Finding(self._site(found, 0), log_odds, contrast.misfit(found.residual))
        if linear.site.within_reach < required - _REFIT_MARGIN and linear.misfit < _REFIT_MISFIT:
            return [linear]
        one = add_leak(self.fit, prior)
        single = Finding(self._site(one.posterior, 0), one.log_odds, one.verdict.misfit)
        if one.log_odds < _FINDING_LOG_ODDS or single.misfit < _ONE_LEAK_MISFIT:
            return [single] if one.log_odds > _FINDING_LOG_ODDS else []
        # One leak fitted to two lies between them, where there is none.
        kept = dict(self.fit.slow)
        two = add_leak(self.fit, prior, 1)
        if two.log_odds < _FINDING_LOG_ODDS:
            self.fit.slow = kept
            return [single]
        sites = sorted((self._site(two.posterior, at) for at in range(2)), key=lambda site: -site.flow)
        odds = (one.log_odds, min(one.log_odds, two.log_odds))
        return [Finding(site, own, two.verdict.misfit) for site, own in zip(sites, odds, strict=True)]

    def place(self, prior: Array) -> Site:
        """The site of one leak that is known to be there."""
        return self._site(add_leak(self.fit, prior).posterior, 0)

    def _site(self, found: Posterior, slot: int) -> Site:
        """The site of the best set's leak in `slot`: the pipe from which a crew is likeliest to find it."""
        model, count = self.net.model, int(np.searchsorted(np.cumsum(found.probability), 0.997)) + 1
        sets, rows = found.links[:count], np.arange(min(count, len(found.links)))
        apart = graph.link_distances(model, found.links[0], through_valves=True)[:, sets]
        own = (apart[slot] - np.delete(apart, slot, axis=0).min(axis=0, initial=1e9)).argmin(axis=1)
        links, first, inverse = np.unique(sets[rows, own], return_index=True, return_inverse=True)
        probabilities = np.bincount(inverse, found.probability[:count])
        order = np.argsort(-probabilities, kind="stable")
        links, first, probabilities = links[order], first[order], probabilities[order]
        distances = graph.link_distances(model, links[:_PIPES_TRIED])[:, links]
        best = int(np.argmax(np.clip(2 - distances / REACH, 0, 2) * (distances <= REACH) @ probabilities))
        flow, coefficient = (float(one[first[best], own[first[best]]]) for one in (found.flows, found.coefficients))
        return Site(
            link=int(links[best]),
            flow=flow,
            unit_flow=flow / coefficient,
            within_reach=float((distances[best] <= REACH) @ probabilities),
            links=links[:_PIPES_KEPT].tolist(),
            probabilities=probabilities[:_PIPES_KEPT].tolist(),
            area=links[: np.searchsorted(np.cumsum(probabilities), _AREA_PROBABILITY) + 1].tolist(),
        )


def _emitter(known: ReportedLeak, time: Array) -> Emitter:
    flow = known.flow_at(time)
    return Emitter(known.site.link, float(flow.max()) / known.site.unit_flow, flow / flow.max(), is_known=True)


def _changes(net: Network, known: ReportedLeak, suspect_std: float, reference_std: float, change: float) -> Array:
    """Links × k: the errors of a known leak's flow in the suspect and the reference rows, and of its place."""
    site = known.site
    # The square root flattens the probabilities, as a leak's place proves less certain once it has grown.
    probabilities = np.sqrt(site.probabilities) / np.sqrt(site.probabilities).sum()
    columns = np.zeros((len(net.link_ids), 2 + len(site.links)))
    columns[site.links, 2 + np.arange(len(site.links))] = 1
    columns[site.link, 2:] -= 1
    columns[:, 2:] *= _MISLOCATION_FACTOR * abs(change) * np.sqrt(probabilities)
    columns[site.link, :2] = suspect_std, reference_std
    return columns
