"""Errors that last, against closed forms and dense linear algebra."""

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.error_model.correlation import Correlations
from leakkit.error_model.customers import customers
from leakkit.error_model.districts import district_weights, link_weights
from leakkit.error_model.fit import Fit
from leakkit.error_model.slow import Groups, SlowErrors, Source
from leakkit.error_model.states import MAX_STATES, states_and_groups
from leakkit.network import graph
from leakkit.network.loading import from_text
from tests import grid

DAY = 86400


@pytest.mark.parametrize("seed", range(3))
def test_a_lasting_error_has_the_posterior_of_a_gaussian_process(seed):
    random, (rows, gauges, causes, factors) = np.random.default_rng(seed), (6, 3, 5, 2)
    jacobian, basis = random.normal(size=(rows, gauges, causes)), random.normal(size=(causes, factors))
    std, residual = random.uniform(0.5, 2, (rows, causes)), random.normal(size=(rows, gauges))
    correlation = np.exp(-np.abs(np.subtract.outer(*[random.uniform(0, 3, rows)] * 2)))
    groups = Groups(np.tile(np.eye(gauges), (rows, 1, 1)), np.arange(rows))
    source = Source("error", "cause", std, basis=basis, correlation=correlation)
    found = SlowErrors(groups, {"cause": jacobian}, [source]).estimates({}, groups.of_score(residual))[0]["error"]
    prior = np.kron(correlation, basis @ basis.T)
    design = np.einsum("tu,tgc->tguc", np.eye(rows), jacobian * std[:, None]).reshape(rows * gauges, -1)
    dense = prior @ design.T @ np.linalg.solve(design @ prior @ design.T + np.eye(rows * gauges), residual.ravel())
    np.testing.assert_allclose(found.ravel(), dense, atol=1e-8)


def test_a_long_mean_averages_out_hours_but_not_weeks():
    index = pd.date_range("2024-01-01", periods=4 * 96, freq="15min")
    over = Correlations.of(index, np.zeros(len(index), dtype=int))
    for found, hours in ((over.hours, 4), (over.days, 48), (over.weeks, 480)):
        x = 96 / hours
        assert found[0, 0] == pytest.approx(2 * (x - 1 + np.exp(-x)) / x**2, rel=0.01)


def test_daily_shapes_repeat_and_weekends_have_their_own():
    index = pd.DatetimeIndex(["2024-01-05 08:00", "2024-01-05 20:00", "2024-01-06 08:00", "2024-01-07 08:00"])
    over = Correlations.of(index, np.arange(4))
    np.testing.assert_allclose(over.daily[0], [1, 0, 1, 1], atol=0.01)
    np.testing.assert_allclose(over.weekend[2], [0, 0, 1, 1], atol=0.01)


def test_neighbours_share_a_district():
    model = grid.town().model
    weights = district_weights(model, 6)
    metres = graph.node_distances(model, np.arange(len(weights)), through_valves=True)
    alike = weights @ weights.T
    np.testing.assert_allclose(alike.diagonal(), 1)
    np.testing.assert_allclose((link_weights(model, weights) ** 2).sum(axis=1), 1)
    assert alike[metres <= 250].mean() > 0.7 > 0.1 > alike[metres >= 1500].mean()


def conditions(days, **errors):
    made = leakkit.simulate(grid.town(), sensors=grid.SENSORS, duration=days * DAY, step=3600, seed=1, **errors)
    return condition(grid.town(), made.scada)


def test_groups_are_shortest_near_the_change():
    rows = conditions(40)
    day = (rows.index - rows.index[0]).days.to_numpy()
    state, group = states_and_groups(rows, day >= 36, MAX_STATES, by_time=True)
    span = pd.Series(day).groupby(group[state]).transform(np.ptp)
    assert span[day == 35].median() <= 3 < span[day == 5].median()


def test_the_size_of_drift_is_learnt():
    def learnt(drift):
        rows = conditions(10, drift_m=drift, demand_cv=0.05)
        fit = Fit(rows, np.asarray(rows.index >= "2024-01-09"), lasting=True)
        fit.initialise()
        fit.step()
        return np.exp(fit.slow_scales["logger drift"] / 2)

    assert learnt(0.8) / learnt(0.2) == pytest.approx(4, rel=0.4)


def test_a_pattern_of_zeros_is_no_demand():
    idle = from_text(grid.text() + "[PATTERNS]\nidle 0\n[DEMANDS]\nH0 500 idle\n", "idle")
    scada = leakkit.simulate(idle, sensors=grid.SENSORS, step=3600).scada
    assert customers(condition(idle, scada)).total == pytest.approx(0.017 * np.mean(grid.DAY))
