"""Loggers that come and go while the inlet meter runs on, on readings from plain EPANET."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.summary import Summary
from tests import district
from tests.detection.hourly import new_state

LOGGERS = [f"head:{name}" for name in district.LOGGERS]
CHANGE, BURST = pd.Timestamp("2024-01-10 13:00"), pd.Timestamp("2024-01-15")
# The loggers that are absent before the change, and after it.
CAMPAIGNS = {"join": (LOGGERS[2:], []), "all join": (LOGGERS, []), "leave": ([], LOGGERS[2:])}
CAMPAIGNS["move"] = (LOGGERS[:3], LOGGERS[3:])


@cache
def readings():
    """The pipes are rougher than the model's, and no logger stands at the model's height."""
    table = district.measured(district.text().replace(" 110\n", " 90\n"), 15, leak=("J32", 14), noise=0.02)
    table[LOGGERS] += np.random.default_rng(1).normal(0, 0.3, len(LOGGERS))
    return table


def campaign(name, change=CHANGE):
    table, (before, after) = readings().copy(), CAMPAIGNS[name]
    table.loc[table.index < change, before] = table.loc[table.index >= change, after] = np.nan
    return table


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_the_only_alarm_is_the_burst(name):
    net = district.network()
    found = leakkit.detect(net, leakkit.Scada.from_si(campaign(name), net))
    assert len(found.events) == 1 and found.repairs.empty and set(found.faults["kind"]) <= {"dead"}
    assert pd.Timedelta(0) < found.events["detected"].iloc[0] - BURST <= pd.Timedelta(hours=12)


def test_a_burst_in_the_hour_in_which_the_loggers_arrive_is_told():
    net = district.network()
    found = leakkit.detect(net, leakkit.Scada.from_si(campaign("all join", BURST), net))
    assert (found.events["detected"] - BURST).between(pd.Timedelta(0), pd.Timedelta(hours=12)).tolist() == [True]


def test_any_split_of_a_campaign_gives_the_same_events():
    net, table = district.network(), campaign("move")

    def events(*cuts):
        state = new_state(table)
        for part in np.split(np.arange(len(table)), cuts):
            Estimator(net, state).update(leakkit.Scada.from_si(table.iloc[part], net))
        return [(one.kind, one.start, one.detected, one.sensor) for one in Summary(Estimator(net, state)).events()]

    assert events(500, 822, 830, 1001) == events()


def test_a_schedule_that_is_put_right_in_the_model_raises_no_alarm():
    night = "[CONTROLS]\nLINK V 45 AT CLOCKTIME 6 AM\nLINK V 35 AT CLOCKTIME 10 PM"
    table = district.measured(district.text(night), 14)
    state = new_state(table)
    for net, part in ((district.network(), table[:"2024-01-11"]), (district.network(night), table["2024-01-12":])):
        Estimator(net, state).update(leakkit.Scada.from_si(part, net))
    assert not state.changes


def test_locate_keeps_the_meters_rows_from_before_the_loggers():
    net, table = district.network(), campaign("all join", BURST + pd.Timedelta(hours=6))["2024-01-13":]
    found = leakkit.locate(net, leakkit.Scada.from_si(table, net), since=BURST)
    assert (found.reference_rows, found.suspect_rows) == (192, 192)
    assert found.leak_probability > 0.99 and not found.warnings
    assert found.candidates["flow"].iloc[0] == pytest.approx(0.0025, rel=0.1)
    assert any("no reference rows" in note for note in found.notes)


def test_a_customer_meter_that_is_away_for_a_day_keeps_its_daily_shape():
    net, table = district.network(), readings()[:"2024-01-05"].copy()
    true = 0.002 * (1 + np.sin(2 * np.pi * table.index.hour.to_numpy() / 24))
    table["demand:J11"] = np.where(table.index.day == 3, np.nan, true)
    np.testing.assert_allclose(condition(net, leakkit.Scada.from_si(table, net)).points.meters[:, 0], true, atol=1e-12)


@pytest.mark.parametrize("cuts", [(), (1248, 1300)])
def test_the_monitor_does_not_start_again_when_loggers_join(cuts, tmp_path):
    net, table = district.network(), campaign("join", BURST)
    for part in np.split(np.arange(len(table)), cuts):
        scada = leakkit.Scada.from_si(table.iloc[part].dropna(axis="columns", how="all"), net)
        found = leakkit.monitor(net, scada, state=tmp_path / "town.state")
    (confirmed,) = found.losses["confirmed"]
    assert pd.Timedelta(0) < confirmed - BURST <= pd.Timedelta(hours=12)
