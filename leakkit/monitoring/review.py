"""One comparison of recent readings with earlier ones, given the leaks that are known."""

from collections.abc import Sequence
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
from leakkit.monitoring.history import History, Span
from leakkit.monitoring.ledger import Entry, Site
from leakkit.network import Network, graph

REACH = 280.0  # m of pipe round the reported one that a crew searches, with a margin
_STATES = 32
_GUESSED_ROWS = 280
_PLAUSIBLE = 10  # pipes kept to say how unsure a leak's place is
_LEVEL = 0.9
_NOTICED = 3.0  # log odds


@dataclass(frozen=True, eq=False)
class Finding:
    """A leak that the known ones do not account for."""

    site: Site
    log_odds: float
    misfit: float


class TooFewRows(Exception):
    """One of the periods has no usable readings."""


class Review:
    def __init__(
        self,
        net: Network,
        history: History,
        entries: Sequence[Entry],
        reference: Span,
        suspect: Span,
        origin: str | None,
    ) -> None:
        scada, times = history.window(net, reference, suspect)
        if not len(scada.readings.columns):
            raise TooFewRows
        conditions = condition(net, scada, origin=origin)
        if not conditions.gauges or len(set(times[conditions.index] > suspect[0])) < 2:
            raise TooFewRows
        if conditions.unknown.all(axis=0).any():
            # Guessing an unlogged input changes statuses, and EPANET must then solve each row.
            conditions = conditions[:: max(len(conditions) // _GUESSED_ROWS, 1)]
        later = times[conditions.index].to_numpy() > suspect[0]
        conditions = with_inferred_inputs(conditions, scada, later, origin)
        time = times[conditions.index].to_numpy()
        self.net, self.reference, self.suspect = net, reference, suspect
        self.entries = [entry for entry in entries if entry.flow_at(time).any()]
        self._deviations = [entry.doubts(reference, suspect) for entry in self.entries]
        changes = [_changes(net, entry, *own) for entry, own in zip(self.entries, self._deviations, strict=True)]
        self._columns = np.cumsum([0, *(one.shape[1] for one in changes)])
        self.fit = Fit(
            conditions, time > suspect[0], changes=np.hstack(changes) if changes else None, most_states=_STATES
        )
        self.fit.set_leaks(tuple(_emitter(entry, time) for entry in self.entries))
        self.fit.settle()
        self.fit.step()
        self.demand = self.fit.model.customers.total
        self.time = float(time[self.fit.suspect].mean())
        self._contrast = Contrast(self.fit, [], self.fit.without_shifts())
        self.misfit = self._contrast.misfit(self._contrast.residual)

    def repaired(self) -> Entry | None:
        """The running leak whose absence would explain much of the change, if there is one."""
        contrast, pairs = self._contrast, zip(self.entries, self._contrast.linear.leaks, strict=True)
        effects = [(entry, contrast.effect_of(leak)) for entry, leak in pairs if entry.end is None]
        # It may have stopped within the suspect rows.
        tried = [(entry, contrast.residual + share * effect) for entry, effect in effects for share in (0.6, 0.8, 1)]
        entry, residual = max([(None, contrast.residual), *tried], key=lambda one: contrast.evidence(one[1]))
        gain = contrast.evidence(residual) - contrast.evidence(contrast.residual)
        return entry if gain > 2 * _NOTICED and contrast.misfit(residual) < 0.8 * self.misfit else None

    def flows(self) -> list[tuple[Entry, float]]:
        """The fitted flow of each running leak in the suspect rows."""
        errors = self.fit.slow.get("change", np.zeros(0))[self._columns[:-1]]
        return [
            (entry, float(entry.flow_at(self.time) + error * deviations[0]))
            for entry, error, deviations in zip(self.entries, errors, self._deviations, strict=True)
            if entry.end is None
        ]

    def search(self, prior: Array, sure: float) -> list[Finding]:
        """New leaks, the larger first. The costly fit is made only if one could be placed about as surely as `sure`."""
        contrast, sizes = self._contrast, SizePrior.of(self.demand)
        found = posterior(contrast, 1, prior, sizes, refits=32)
        log_odds = found.log_evidence - contrast.evidence(contrast.residual)
        if not log_odds > _NOTICED:
            return []
        glimpse = Finding(self._site(found, 0), log_odds, contrast.misfit(found.residual))
        if glimpse.site.nearby < sure - 0.3 and glimpse.misfit < 2:
            return [glimpse]
        one = add_leak(self.fit, prior)
        single = Finding(self._site(one.posterior, 0), one.log_odds, one.verdict.misfit)
        if one.log_odds < _NOTICED or single.misfit < 1.1:
            return [single] if one.log_odds > _NOTICED else []
        # One leak fitted to two lies between them, where there is none.
        kept = dict(self.fit.slow)
        two = add_leak(self.fit, prior, 1)
        if two.log_odds < _NOTICED:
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
        shares = np.bincount(inverse, found.probability[:count])
        order = np.argsort(-shares, kind="stable")
        links, first, shares = links[order], first[order], shares[order]
        distances = graph.link_distances(model, links[:30])[:, links]
        best = int(np.argmax(np.clip(2 - distances / REACH, 0, 2) * (distances <= REACH) @ shares))
        flow, coefficient = (float(one[first[best], own[first[best]]]) for one in (found.flows, found.coefficients))
        return Site(
            link=int(links[best]),
            flow=flow,
            unit_flow=flow / coefficient,
            nearby=float((distances[best] <= REACH) @ shares),
            links=links[:_PLAUSIBLE].tolist(),
            shares=shares[:_PLAUSIBLE].tolist(),
            area=links[: np.searchsorted(np.cumsum(shares), _LEVEL) + 1].tolist(),
        )


def _emitter(entry: Entry, time: Array) -> Emitter:
    flow = entry.flow_at(time)
    return Emitter(entry.site.link, float(flow.max()) / entry.site.unit_flow, flow / flow.max(), is_known=True)


def _changes(net: Network, entry: Entry, now: float, then: float, change: float) -> Array:
    """Links × k: what may be wrong with a known leak. Its size now, its size in the reference, and its place."""
    site = entry.site
    # A place is less sure than it seemed, once the leak has grown.
    shares = np.sqrt(site.shares) / np.sqrt(site.shares).sum()
    columns = np.zeros((len(net.link_ids), 2 + len(site.links)))
    columns[site.links, 2 + np.arange(len(site.links))] = 1
    columns[site.link, 2:] -= 1
    columns[:, 2:] *= 1.5 * abs(change) * np.sqrt(shares)
    columns[site.link, :2] = now, then
    return columns
