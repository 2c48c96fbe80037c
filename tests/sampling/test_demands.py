import numpy as np
import pytest
from scipy import stats

from leakkit import OptionError, sample_demands
from leakkit.sampling import demands
from tests.towns import LOOP, town

NOON = 12 * 3600
NOMINAL = np.array([0, 6, 9, 15, 3]) / 1e3


@pytest.fixture(scope="module")
def loop():
    return town(LOOP)


@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_moments_are_those_asked_for(loop, correlation):
    drawn = sample_demands(loop, 40_000, time=NOON, demand_cv=0.25, correlation=correlation)
    np.testing.assert_allclose(drawn.mean(), NOMINAL, rtol=0.01)
    np.testing.assert_allclose(drawn.std(), 0.25 * NOMINAL, rtol=0.02)
    assert drawn["b"].corr(drawn["e"]) == pytest.approx(correlation, abs=0.02)


def test_groups_move_as_one_and_others_alone(loop):
    drawn = sample_demands(loop, 5000, groups={"b": "north", "c": "north", "d": 2}, demand_cv=dict.fromkeys("bcd", 0.2))
    np.testing.assert_allclose(drawn["b"] * 1.5, drawn["c"])
    assert abs(drawn["b"].corr(drawn["d"])) < 0.05
    assert drawn["e"].nunique() == 1


def test_correlation_falls_with_distance_along_pipes(loop, monkeypatch):
    found = sample_demands(loop, 40_000, demand_cv=0.2, correlation_length=500).corr()
    assert [found["d"]["e"], found["b"]["c"], found["b"]["e"]] == pytest.approx(np.exp([-0.4, -0.8, -2]), abs=0.02)
    monkeypatch.setattr(demands, "_MAX_EXACT_JUNCTIONS", 2)
    drawn = sample_demands(loop, 40_000, time=NOON, demand_cv=0.2, correlation_length=500)
    np.testing.assert_allclose(drawn.std(), 0.2 * NOMINAL, rtol=0.02)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_known_total_gives_the_draws_that_match_it_by_chance(loop, correlation):
    options = {"time": NOON, "demand_cv": 0.2, "correlation": correlation}
    free = sample_demands(loop, 400_000, seed=1, **options)
    by_chance = free[(free.sum(axis=1) - 0.037).abs() < 1e-4]
    ours = sample_demands(loop, 5000, total=0.037, **options)
    assert min(stats.ks_2samp(ours[name], by_chance[name]).pvalue for name in "bcde") > 0.001


@pytest.mark.parametrize("seed", range(12))
def test_any_draw_is_non_negative_and_has_its_total(net3, seed):
    random = np.random.default_rng(seed)
    kinds = [{}, {"correlation_length": 2000}, {"groups": {name: at % 3 for at, name in enumerate(net3.junction_ids)}}]
    total, time = random.uniform(0.01, 3), random.uniform(0, 1e5)
    options = {"demand_cv": random.uniform(0.1, 2), "correlation": random.uniform(), **kinds[seed % 3]}
    drawn = sample_demands(net3, 200, time=time, total=total, seed=seed, **options).to_numpy()
    assert drawn.min() >= 0
    assert not drawn[:, net3.demands_at(time) == 0].any()
    np.testing.assert_allclose(drawn.sum(axis=1), total, rtol=1e-8)


def test_a_supply_does_not_vary():
    drawn = sample_demands(town(LOOP.replace("a 0 0", "a 0 -5")), 50, total=0.01)
    np.testing.assert_allclose(drawn["a"], -0.005)
    np.testing.assert_allclose(drawn.sum(axis=1), 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total": -1}, "cannot bring the total"),
        ({"total": 1, "demand_cv": 0}, "cannot bring the total"),
        ({"correlation": 2}, "correlation"),
        ({"groups": {"r": 1}}, "no junction 'r'"),
        ({"groups": {}, "correlation_length": 1}, "not both"),
    ],
)
def test_bad_arguments_are_named(loop, options, message):
    with pytest.raises(OptionError, match=message):
        sample_demands(loop, 5, **options)
