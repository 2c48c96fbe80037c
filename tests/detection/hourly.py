"""Simulated hourly readings from EPANET's own stepping, with demands drawn here."""

import numpy as np
import pandas as pd

import leakkit
from leakkit.detection.sequential.state import EstimatorState
from leakkit.hydraulics.leaks import LeakSet
from leakkit.hydraulics.scenario import Scenario, read
from leakkit.hydraulics.stepping import steps
from leakkit.network.sensors import find_sensors

PRESSURES = ["pressure:109", "pressure:141", "pressure:205"]
NET3 = [*PRESSURES, "level:1", "level:2", "level:3", "flow:10", "flow:60", "flow:335"]


def hourly(net, days, *, sensors=NET3, leaks=(), cv=0.3, seed=0):
    """From Monday 1 January 2024."""
    times = np.arange(24 * days) * 3600
    factors = np.random.default_rng(seed).normal(1, cv, (len(times), net.n_junctions)).clip(0)
    run = steps(
        net, times, Scenario(), leaks=LeakSet(net, leaks), demand=lambda t: net.demands_at(t) * factors[int(t // 3600)]
    )
    found = find_sensors(net, sensors)
    rows = [read(net.model, solution, found) for solution in run]
    return pd.DataFrame(rows, pd.date_range("2024-01-01", periods=len(times), freq="h"), sensors)


def scada(net, days, **options):
    return leakkit.Scada.from_si(hourly(net, days, **options), net)


def new_state(table):
    state = EstimatorState.empty(1.0, None)
    state.add_sensors(dict.fromkeys(table.columns, 0.0))
    return state
