"""What was not logged is recovered from rows that EPANET computed."""

import numpy as np
import pytest

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.prediction import Predictor
from leakkit.error_model.row_fit import RowFit, with_fitted_inputs
from tests import grid
from tests.towns import EXACT


def rows(**errors):
    return leakkit.simulate(
        grid.town(), sensors=grid.SENSORS, step=3600, duration=86400, **EXACT | errors
    ).scada.readings


def conditioned(table):
    return condition(grid.town(), leakkit.Scada.from_si(table, grid.town()))


def test_an_unlogged_level_and_pump_flow_are_recovered():
    table = rows()
    conditions = conditioned(table.drop(columns=["level:T", "flow:PUMP"]))
    _, head, flow = with_fitted_inputs(Predictor(conditions), conditions.demands(conditions.points)).points.inputs.T
    assert table["flow:PUMP"].min() == 0 < table["flow:PUMP"].max()
    np.testing.assert_allclose(head - 78, table["level:T"], atol=0.05)
    np.testing.assert_allclose(flow, table["flow:PUMP"], atol=1e-4)


def test_only_gaps_are_fitted_and_a_tank_stays_within_its_limits():
    table = rows()
    table.loc[table.index[[3, 9]], "level:T"] = np.nan
    table.loc[table.index[9], "pressure:H2"] += 30
    conditions = conditioned(table)
    change = with_fitted_inputs(Predictor(conditions), conditions.demands(conditions.points)).points.inputs
    assert 4.9 < change[9, 1] - 78 <= 5
    np.testing.assert_array_equal(change[~conditions.unknown], conditions.points.inputs[~conditions.unknown])


@pytest.mark.parametrize("seed", range(3))
def test_a_metered_zones_fitted_demand_is_its_water_balance(seed):
    table = rows(town_cv=0.2, seed=seed)
    conditions = conditioned(table)
    conditions = conditions.keeping(conditions.is_sensor)
    lower, demand = ~grid.town().junction_ids.str.startswith("H"), conditions.demands(conditions.points)
    errors = np.diag(np.where(conditions.kinds == "flow", 1e-6, 0.1) ** 2)
    change = RowFit(Predictor(conditions), demand, [], 1.0 * lower[None]).solve(errors, np.array([0.01]), 2)[0]
    assert np.abs(change).max() > 1e-3
    np.testing.assert_allclose(demand @ lower + change[:, 0], table["flow:IN"] - table["flow:PUMP"], atol=1e-6)
