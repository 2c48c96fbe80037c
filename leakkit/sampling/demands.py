"""Random demands around the model's, optionally with known totals; see docs/methods/demands.md.

A junction draws its nominal demand × (1 + cv × z), where z is standard normal and may be correlated between junctions.
This is the model in chapter 4 of Jahanpour's thesis. A draw below zero counts as zero.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._checks import number, whole
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.hydraulics.stepping import MAX_TIME
from leakkit.network import Network, graph, load

DEFAULT_DEMAND_CV = 0.3  # the thesis's chapter 4, which cites Filion et al. (2007)
_MAX_EXACT_JUNCTIONS = 1500  # whose correlation by distance is worked out; any others follow them. A time budget
_MAX_VALUES = 10**9  # a memory budget

Spread: TypeAlias = float | Mapping[str, float] | pd.Series
Groups: TypeAlias = Mapping[str, Hashable] | pd.Series


def sample_demands(
    net: Network,
    count: int,
    *,
    time: float = 0,
    demand_cv: Spread = DEFAULT_DEMAND_CV,
    correlation: float = 0.0,
    correlation_length: float | None = None,
    groups: Groups | None = None,
    total: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Random demands around the model's.

    No demand is negative, and a junction without demand gets none. A supply (a negative demand) does not vary.

    Args:
        net: The network.
        count: How many scenarios to draw.
        time: The model's time (s) whose demands are the means.
        demand_cv: The coefficient of variation, for all junctions or by junction (0 for those not named).
        correlation: The share of the variance that all junctions have in common.
        correlation_length: Correlate the rest by exp(-distance along pipes / this many metres).
        groups: A label by junction. Those with the same label move as one; those without, each on its own.
        total: Condition every row on this sum of all demands (m³/s).
        seed: The same seed gives the same demands.

    Returns:
        Demands (m³/s) with a row per scenario and a column per junction, ready for `solve_batch`.

    Raises:
        OptionError: An argument is out of range, or the demands cannot add up to `total`.

    Example:
        >>> leakkit.sample_demands(net, 100, demand_cv=0.2, total=0.7).shape
        (100, 92)
    """
    net = load(net)
    noise = DemandNoise.of(net, demand_cv, correlation, correlation_length, groups)
    count = whole("count", count, 1, _MAX_VALUES // max(net.n_junctions, 1))
    nominal = net.demands_at(number("time", time, 0, MAX_TIME))
    demand = noise.draw(nominal, count, np.random.default_rng(whole("seed", seed, 0)))
    if total is not None:
        known = ConditionedTotals(noise, nominal, np.zeros(net.n_junctions, dtype=int), 1)
        demand, matched = known.impose(demand, np.full((count, 1), number("total", total)))
        if not matched.all():
            raise OptionError(f"The demands that vary at {time:g} s cannot bring the total to {total:g} m³/s.")
    return pd.DataFrame(demand, pd.RangeIndex(count, name="scenario"), net.junction_ids, copy=False)


@dataclass(frozen=True, eq=False)
class DemandNoise:
    """How demands vary: `cv` by junction, and the correlation of z; equation 2 in docs/methods/demands.md.

    z = own × e + shared @ f, where e and f are independent standard normals. Each z has variance 1.
    """

    cv: Array
    own: Array
    shared: Array | sparse.csr_array

    @classmethod
    def of(
        cls, net: Network, cv: Spread, correlation: float = 0, length: float | None = None, groups: Groups | None = None
    ) -> "DemandNoise":
        if length is not None and groups is not None:
            raise OptionError("Give correlation_length or groups, not both.")
        common = number("correlation", correlation, 0, 1)
        if length is not None:
            local = _distance_loadings(net, number("correlation_length", length, 0, above=True))
        else:
            local = _group_loadings(net, {} if groups is None else groups)
        own = np.sqrt((1 - common) * np.maximum(1 - (local * local).sum(axis=1), 0))
        parts = [local * math.sqrt(1 - common), np.full((net.n_junctions, int(common > 0)), math.sqrt(common))]
        shared = np.hstack(parts) if length is not None else sparse.csr_array(sparse.hstack(parts))
        return cls(_cv_by_junction(net, cv), own, shared)

    @property
    def n_normals(self) -> int:
        """How many standard normals one draw of all demands takes."""
        return sum(self.shared.shape)

    def factors(self, normals: Array) -> Array:
        """1 + cv × z for each row of `n_normals` standard normals. It may be negative."""
        size = len(self.own)
        factors = normals[:, :size] * (self.own * self.cv)
        if self.shared.shape[1]:
            factors += (self.shared @ normals[:, size:].T).T * self.cv
        factors += 1
        return factors

    def draw(self, nominal: Array, count: int, random: np.random.Generator) -> Array:
        return varied(nominal, self.factors(random.standard_normal((count, self.n_normals))))

    def covariance_times(self, nominal: Array, columns: Array) -> Array:
        """The covariance of demands (equation 4 in docs/methods/demands.md) times a matrix with a row per junction."""
        std = (self.cv * np.maximum(nominal, 0))[:, None]
        scaled = std * columns
        return std * (self.own[:, None] ** 2 * scaled + self.shared @ (self.shared.T @ scaled))


def varied(nominal: Array, factors: Array) -> Array:
    """The demands for these factors; equation 1 in docs/methods/demands.md. A supply does not vary."""
    demand = np.maximum(factors, 0)
    demand *= nominal
    return np.where(nominal < 0, nominal, demand) if nominal.min(initial=0) < 0 else demand


class ConditionedTotals:
    """Conditions draws on the sums of sets of junctions. `member` is each junction's set, or -1 for none.

    A Gaussian draw that is moved along the covariance until its sums match has exactly the distribution of the draws
    that match by chance. So large consumers take up more of a difference than their share, unless demands are
    correlated.
    """

    def __init__(self, noise: DemandNoise, nominal: Array, member: Array, n_sets: int) -> None:
        self._member = member
        self._sets = (member[:, None] == np.arange(n_sets)).astype(float)
        self._free = (noise.cv * nominal > 0) & (member >= 0)
        self._floor = np.where(nominal < 0, -np.inf, 0.0)
        with_sums = noise.covariance_times(nominal, self._sets)
        of_sums = self._sets.T @ with_sums
        # As correlations, so that one house's meter does not vanish beside a town's total.
        scale = np.sqrt(np.where(np.diag(of_sums) > 0, np.diag(of_sums), 1))
        scales = np.outer(scale, scale)
        self._gain = (np.linalg.pinv(of_sums / scales, 1e-10, hermitian=True) / scales) @ with_sums.T

    def impose(self, demand: Array, totals: Array) -> tuple[Array, Array]:
        """The demands with these sums, and which rows reach them; equations 7 and 8 in docs/methods/demands.md.

        `totals` has a row for each row of `demand`.
        """
        demand = np.maximum(demand + (totals - demand @ self._sets) @ self._gain, self._floor)
        gap = totals - demand @ self._sets
        tolerance = 1e-9 * np.abs(totals) + 1e-13
        rows = np.flatnonzero((np.abs(gap) > tolerance).any(axis=1))
        if len(rows):
            # Zeros, or groups that span several sets, have left a gap, which the set's customers share in proportion.
            free = (demand[rows] * self._free) @ self._sets
            scaling = np.maximum(np.divide(gap[rows], free, out=np.zeros_like(free), where=free > 0), -1)
            demand[rows] *= 1 + scaling[:, self._member] * self._free
            gap[rows] = totals[rows] - demand[rows] @ self._sets
        return demand, (np.abs(gap) <= tolerance).all(axis=1)


def _cv_by_junction(net: Network, cv: Spread) -> Array:
    if not isinstance(cv, Mapping | pd.Series):
        return np.full(net.n_junctions, number("demand_cv", cv, 0))
    values = np.zeros(net.n_junctions)
    values[net.find("junction", cv.keys())] = [number(f"The demand_cv of {name}", one, 0) for name, one in cv.items()]
    return values


def _group_loadings(net: Network, groups: Groups) -> sparse.csr_array:
    """Junctions × groups, with 1 where a junction belongs to the group."""
    if not isinstance(groups, Mapping | pd.Series):
        raise OptionError(f"groups must map junctions to labels; got {type(groups).__name__}.")
    junctions = net.find("junction", groups.keys())
    if len(repeated := net.junction_ids[junctions][pd.Index(junctions).duplicated()]):
        raise OptionError(f"groups names {repeated[0]} more than once.", repeated)
    codes, labels = pd.factorize(pd.Series([label for _, label in groups.items()], dtype=object))
    places = (junctions[codes >= 0], codes[codes >= 0])
    return sparse.csr_array((np.ones(len(places[0])), places), shape=(net.n_junctions, len(labels)))


def _distance_loadings(net: Network, length: float) -> Array:
    """A square root of the correlation by distance; equation 3 in docs/methods/demands.md.

    In a looped network that correlation matrix can have negative eigenvalues, which are left out.
    """
    demands = net.model.demands
    sites = np.unique(demands.node[demands.base != 0])
    if len(sites) > _MAX_EXACT_JUNCTIONS:
        sites = np.sort(np.random.default_rng(0).choice(sites, _MAX_EXACT_JUNCTIONS, replace=False))
    if not len(sites):
        return np.zeros((net.n_junctions, 0))
    metres = graph.node_distances(net.model, sites, through_valves=True)[:, : net.n_junctions]
    related = np.exp(-metres.T / length)
    values, vectors = np.linalg.eigh(related[sites])
    kept = values > max(-values[0] * (len(sites) == _MAX_EXACT_JUNCTIONS), 1e-9 * values[-1])
    # The symmetric root is unique, so a seed gives the same demands whichever eigenvectors LAPACK picks.
    root = related @ (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
    return root / np.maximum(np.linalg.norm(root, axis=1), 1)[:, None]
