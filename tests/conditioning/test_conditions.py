"""Conditioned rows against EPANET's extended run."""

from dataclasses import replace

import numpy as np
import pytest

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.grouping import group
from leakkit.conditioning.prediction import Predictor
from leakkit.network.loading import from_text
from tests import grid
from tests.towns import EXACT


@pytest.mark.parametrize("pump", ["PUMP", "status:PUMP"])
def test_conditioned_rows_repeat_an_extended_run(pump):
    net, sensors = grid.town(), [*grid.PRESSURES, "T", "IN", pump]
    conditions = condition(net, leakkit.simulate(net, sensors=sensors, step=3600, **EXACT).scada)
    gap = conditions.observed - Predictor(conditions)(conditions.points).readings
    assert np.nanmax(np.abs(gap[:, conditions.kinds != "storage"])) < 1e-3
    (tank,) = np.flatnonzero(conditions.kinds == "storage")
    after = gap[:, tank] - conditions.observed[:, tank] + conditions.gauges[tank].one_sided[0]
    assert np.nanmax(np.abs(after)) < 1e-6


def test_a_pump_and_its_booster_leave_a_head_between_them():
    """With both running, the check valves around them shut."""
    text = """[JUNCTIONS]\nA 0 0\nB 0 2\nC 0 5\n[RESERVOIRS]\nR 20\n[TANKS]\nT 70 2 0 9 30\n[PIPES]
    RA R A 10 200 100 0 CV\nAB A B 500 200 100\nBC B C 10 200 100 0 CV\nCT C T 900 200 100
    [PUMPS]\nMAIN R A HEAD H\nBOOST B C HEAD H\n[CURVES]\nH 20 30\n[OPTIONS]\nUNITS LPS"""
    net, sensors = from_text(text, "boosted"), ["B", "C", "T", "MAIN", "BOOST"]
    conditions = condition(net, leakkit.simulate(net, sensors=sensors, step=3600, **EXACT).scada)
    gap = conditions.observed - Predictor(conditions)(conditions.points).readings
    assert np.abs(gap[:, conditions.kinds == "pressure"]).max() < 1e-3


def test_derivatives_against_inputs_match_differences():
    net = grid.town()
    conditions = condition(net, leakkit.simulate(net, sensors=grid.SENSORS, step=3600).scada)
    conditions = conditions[conditions.points.inputs[:, -1] > 0.001]
    predict, points = Predictor(conditions), conditions.points
    jacobian = predict(points, jacobian=True).jacobian.inputs
    for at, one in enumerate(conditions.inputs):
        step = np.eye(len(conditions.inputs))[at] * one.size * 0.01
        up, down = (predict(replace(points, inputs=points.inputs + sign * step)).readings for sign in (1, -1))
        np.testing.assert_allclose(jacobian[..., at], (up - down) / (2 * step[at]), rtol=0.02, atol=2e-3 / one.size)


@pytest.mark.parametrize("seed", range(5))
def test_grouping_keeps_keys_apart(seed):
    random = np.random.default_rng(seed)
    keys = random.integers(3, size=60)
    labels = group(random.normal(size=(60, seed)), keys, 12)
    assert len(set(labels)) == len(set(zip(labels, keys, strict=True))) == 12
    assert (np.diff(keys[np.argsort(labels)]) >= 0).all()
