"""What the network model says of the channels: how each cause moves them, and how to make their errors independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import DEMAND, LEAK, REPAIR
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.channels import Channels

# Our estimates:
SECANT_FLOWS = np.array([0.01, 0.05, 0.2])  # of a small, a usual and a large leak, as shares of all demand
ZONE_NOISE_SHARE = 0.02  # of all demand: the noise that a zone's total is given when signatures are compared
_MIN_NOISE_SHARES = (0.05, 0.3)  # the least noise of a pressure and of a flow, as shares of the expected noise
_MIN_ZONE_NOISE_SHARE = 0.002  # the least noise of a zone's total, as a share of its mean
_MIN_LOSS_SHARE = 0.008  # of all demand: the smallest burst that is confirmed
_MIN_GROWN_LOSS_SHARE = 0.02  # the same for a leak that grew slowly, which must stand out from the loggers' drift
_MIN_ZONE_LOSS_SHARE = 0.1  # of its own zone's use, which is enough for a slow leak in a small zone


@dataclass(eq=False)
class ChannelModel:
    """The signatures of all causes, and the transform from channels to series. `channel_fit` builds it."""

    made: int  # the hour at which it was built
    demand: float  # m³/s: the network's mean demand, as measured
    load: float  # that demand over the model's mean demand
    pipe_error: float  # the root mean square change that the fit made to the log of the pipes' resistance
    in_totals: Array  # links × zones: the share of a leak that shows in each zone's total
    centre: Array  # the mean of `Channels.state`
    axes: Array  # from `Channels.state` less `centre` to standard, uncorrelated features
    signatures: Array  # channels × modulations × causes: the effect of a unit of each cause
    secants: Array  # flows × channels × modulations × links: the same for a leak of each of `SECANT_FLOWS`
    transform: Array  # from the channels to series whose errors are independent and of about unit size
    cohort: Array  # by gauge: a label shared by gauges that are read on the same days, or -1 if it is not used
    noise: Array  # the standard deviation that is expected of each gauge's own sensor
    sites: Array  # the causes that are tested each hour
    site_rates: Array  # the prior rate of each, summed over the causes that it stands for
    is_pressure: Array  # by channel
    sensor: Array  # by channel: the position of its sensor, or of the one that weighs most in a zone's total

    @property
    def zones(self) -> int:
        return self.in_totals.shape[1]

    def zone_of(self, link: int) -> int:
        """The zone whose total shows most of a leak in `link`. A model without demand has no zones, and gives 0."""
        return int(self.in_totals[link].argmax()) if self.zones else 0

    def min_loss(self, link: int, has_grown: bool) -> float:
        """The smallest flow (m³/s) at which a leak in `link` is confirmed."""
        least, is_in_one_zone = _MIN_LOSS_SHARE * self.demand, self.in_totals[link].max(initial=0) > 0.5
        use = self.centre[self.zone_of(link)] if is_in_one_zone else self.demand
        return (
            float(np.clip(_MIN_ZONE_LOSS_SHARE * use, least, _MIN_GROWN_LOSS_SHARE * self.demand))
            if has_grown
            else least
        )

    def without_known_leaks(self, rows: Channels, changes: Sequence[Change]) -> Channels:
        return without_known_leaks(rows, changes, self.in_totals, self.demand / self.load)

    @property
    def has_gauges(self) -> bool:
        return bool((self.cohort >= 0).any())

    def secant(self, flows: Array, links: Array | slice = slice(None)) -> Array:
        """Flows × channels × modulations × links: the effect of a leak of each of `flows`, divided by that flow."""
        return np.tensordot(self.secant_weights(flows), self.secants[..., links], 1)

    def secant_weights(self, flows: Array) -> Array:
        """Flows × `SECANT_FLOWS`: weights that interpolate linearly between those, and extrapolate beyond them."""
        share, rows = np.abs(flows) / self.demand, np.eye(len(SECANT_FLOWS))
        last = np.searchsorted(SECANT_FLOWS, share).clip(1, len(SECANT_FLOWS) - 1)
        weight = ((share - SECANT_FLOWS[last - 1]) / np.diff(SECANT_FLOWS)[last - 1])[:, None]
        return rows[last - 1] * (1 - weight) + rows[last] * weight

    def at_flow(self, flow: float) -> "ChannelModel":
        """A copy in which the leaks have the signatures of this flow."""
        others = self.signatures[..., self.secants.shape[-1] :]
        return replace(self, signatures=np.dstack([self.secant(np.array([flow]))[0], others]))

    def similarity(self, link: int) -> Array:
        """For each link, the cosine between the signature of a leak there and that of a leak in `link`."""
        own = self.to_series(self.signatures[:, 0, : self.secants.shape[-1]])
        own[len(self.cohort) :] /= ZONE_NOISE_SHARE * self.demand * self.transform.diagonal()[len(self.cohort) :, None]
        own /= np.linalg.norm(own, axis=0) + 1e-300
        return own[:, link] @ own

    def features(self, state: Array) -> Array:
        return (state - self.centre) @ self.axes

    def modulations(self, state: Array) -> Array:
        """Hours × terms. A cause's effect is its signatures times these, since it depends on the flows."""
        return np.c_[np.ones(len(state)), self.features(state)][:, : self.signatures.shape[1]]

    @property
    def floor(self) -> Array:
        """The least variance of each series."""
        gauges = len(self.cohort)
        least = self.noise * np.where(self.is_pressure[:gauges], *_MIN_NOISE_SHARES)
        return np.r_[
            self.transform[:gauges, :gauges] ** 2 @ least**2,
            np.full(len(self.sensor) - gauges, _MIN_ZONE_NOISE_SHARE**2),
        ]

    def clearest_sensor(self, cause: int) -> int:
        """The position of the sensor that shows `cause` most clearly."""
        return int(
            self.sensor[(np.abs(self.signatures[:, 0, cause]) * np.linalg.norm(self.transform, axis=0)).argmax()]
        )

    def to_series(self, signatures: Array) -> Array:
        """Apply `transform` to the first axis, which holds the channels."""
        return np.tensordot(self.transform, signatures, 1)


def without_known_leaks(rows: Channels, changes: Sequence[Change], in_totals: Array, usual: float) -> Channels:
    """`rows` with the known leaks taken out of their state and load. `usual` is the model's mean demand.

    The filter predicts every gauge from the state, also a gauge that merely has the same daily cycle as the demand. A
    leak that stayed in the state would distort those predictions.
    """
    lost = np.zeros((len(rows), in_totals.shape[1]))
    for one in (one for one in changes if one.kind in (LEAK, REPAIR, DEMAND)):
        lost += np.outer(one.size_at(rows.number), one.probabilities @ in_totals[one.causes])
    state = rows.state - np.pad(lost, ((0, 0), (0, rows.state.shape[1] - lost.shape[1])))
    return replace(rows, state=state, load=rows.load - lost.sum(axis=1) / usual)


def regression(terms: Array) -> Array:
    """The matrix that turns a cause's effect in some hours into its signature; equation 4 in docs/methods/detection.md.

    `terms` are the modulations of those hours.
    """
    ridge = np.diag(0.1 * (np.arange(terms.shape[1]) > 0))  # for a feature that is constant in these hours
    return np.linalg.solve(terms.T @ terms + ridge, terms.T)
