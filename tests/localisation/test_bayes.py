from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, OptionError, Scada, ScadaError
from leakkit.simulation.cases import Cases
from tests import grid

DAY, SINCE = 86400, pd.Timestamp("2024-01-02")


@cache
def readings(*leaks, law="H-W", booster=False, sensors=tuple(grid.SENSORS), **options):
    """Two days from a town that differs from its model. The leaks open on the second."""
    sensors = [name for name in sensors if not (booster and name == "T")]
    leaks = [Leak(pipe=pipe, coefficient=flow / 7, start=DAY) for pipe, flow in leaks]
    options = {"step": 3600, "seed": 3} | options
    return leakkit.simulate(grid.town(law, booster), sensors=sensors, leaks=leaks, **options).scada.readings


def locate(table, net=None, **options):
    net = net or grid.town()
    return leakkit.locate(net, Scada.from_si(table, net), **{"since": SINCE} | options)


def with_gaps(table):
    return table.mask(np.random.default_rng(0).random(table.shape) < 0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.drop(columns=["flow:IN", "flow:PUMP"]),
        lambda table: table.drop(columns="flow:PUMP"),
        lambda table: table.drop(columns="level:T"),
        lambda table: table.iloc[[2, 26]],
        lambda table: table.assign(**{"pressure:J2_2": table["pressure:J2_2"] + 4}),
        with_gaps,
    ],
    ids=["all", "pressures", "no pump flow", "no level", "two rows", "wrong elevation", "gaps"],
)
def test_finds_the_leak_whatever_is_measured(change):
    found = locate(change(readings(("E3_1", 0.004))))
    assert found.leak_probability > 0.9
    assert "E3_1" in found.search_area.pipes
    assert found.search_area.length <= 1250
    assert found.candidates["flow"]["E3_1"] == pytest.approx(0.004, rel=0.25)
    assert found.candidates["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("town", [{"law": "D-W"}, {"booster": True}], ids=str)
def test_other_networks(town):
    found = locate(readings(("S1_3", 0.004), **town), grid.town(**town))
    assert found.best == "S1_3"
    assert not found.warnings


def test_hourly_means_with_a_pump_that_runs_for_part_of_a_row():
    found = locate(readings(("S1_3", 0.003), step=300, mean_over=3600))
    assert found.best == "S1_3"


def test_statuses_and_customer_meters_are_used():
    sensors = (*grid.PRESSURES, "T", "status:PUMP", "demand:J2_2", "demand:J3_3")
    assert locate(readings(("S1_3", 0.004), sensors=sensors)).best == "S1_3"


def test_an_unlogged_pump_is_inferred():
    found = locate(readings(("E3_1", 0.004)).drop(columns="flow:PUMP"))
    assert any("PUMP" in note and "inferred" in note for note in found.notes)


def test_flows_alone_give_the_zone_and_no_false_precision():
    found = locate(readings(("E3_1", 0.004))[["flow:IN", "flow:PUMP", "level:T"]])
    assert found.leak_probability > 0.9
    assert found.candidates["probability"][["UP1", "UP2", "RISER"]].sum() < 0.02
    assert found.candidates["probability"].iloc[0] < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_no_leak(seed):
    found = locate(readings(seed=seed, season=0.2, daily_cv=0.04, offset_m=0.1))
    assert found.leak_probability < 0.5
    assert found.answer.startswith("No new leak")


def test_a_sensor_that_jumps_is_not_called_a_leak():
    table = readings().copy()
    table.loc[SINCE:, "pressure:J2_2"] -= 0.3
    found = locate(table)
    assert found.leak_probability < 0.5
    assert "pressure:J2_2" in found.warnings[0]


def test_a_valve_that_was_shut_fits_no_leak():
    shut = readings(closed=("E0_0",))
    found = locate(pd.concat([readings()[:24], shut[24:]]))
    assert found.leak_probability < 0.01
    assert "shut or throttled in or next to pipe E0_0" in found.warnings[0]


def test_periods_the_wrong_way_round_give_no_confident_answer():
    found = locate(readings(("E3_1", 0.004)), since=None, until=SINCE)
    assert found.leak_probability < 0.5 or found.warnings


def test_without_reference_rows_it_warns():
    found = locate(readings(("E3_1", 0.008))[24:], since=None)
    assert found.reference_rows == 0
    assert "reference rows" in found.warnings[0]
    assert "E3_1" in found.search_area.pipes


def test_two_leaks():
    table = readings(("E3_0", 0.004), ("S0_3", 0.006))
    found = locate(table, leaks=2)
    assert (grid.town().distances(found.combinations["pipes"][0])[["E3_0", "S0_3"]].min() <= 500).all()
    assert {"E3_0", "S0_3"} <= set(found.search_area.pipes)
    assert found.candidates["probability"].sum() == pytest.approx(2)
    single = locate(table)
    assert single.misfit > 2 * found.misfit
    assert "Nothing fits well" in single.warnings[0]


@pytest.mark.parametrize("leaks", [(), (("E3_0", 0.004),), (("E3_0", 0.004), ("S0_3", 0.006))], ids=len)
def test_auto_counts_the_leaks(leaks):
    counts = locate(readings(*leaks), leaks="auto").counts
    assert counts.idxmax() == len(leaks)
    assert counts.sum() == pytest.approx(1)


def test_the_search_area_is_honest():
    net = grid.town()
    sensors = ["J0_4", "J4_0", "J3_3", "T", "IN", "PUMP"]
    cases = Cases(net, [(0.0004, 0.002)], sensors=sensors, reference=DAY / 4, duration=DAY / 4, anywhere=True)
    held = []
    for case in islice(cases, 40):
        area = leakkit.locate(net, case.scada, since=case.since, level=0.6).search_area
        held.append(case.pipes[0] in area.pipes)
    assert 0.5 <= np.mean(held) <= 0.88


def test_priors(tmp_path):
    table = readings(("E3_1", 0.004))[["flow:IN", "flow:PUMP", "level:T"]]
    plain = locate(table).candidates["probability"]
    (tmp_path / "bursts.csv").write_text("Pipe;Weight\nS1_1;2\nS2_1;1\nS1_1;3\nE0_0;0\n")
    weighed = locate(table, prior=tmp_path / "bursts.csv").candidates["probability"]
    assert "E0_0" not in weighed
    assert weighed["S1_1"] / weighed["S2_1"] == pytest.approx(5 * plain["S1_1"] / plain["S2_1"], rel=0.3)
    assert set(locate(table, pipes=["S1_1", "UP2"]).candidates.index) == {"S1_1", "UP2"}
    with pytest.raises(OptionError, match="no pipe 'PUMP'"):
        locate(table, prior={"PUMP": 1})


def test_readings_in_another_unit_are_refused_unless_it_was_stated(tmp_path):
    table = readings(("E3_1", 0.004)) * [3600 if "flow" in name else 1 for name in readings()]
    table.to_csv(tmp_path / "scada.csv")
    net = grid.town()
    with pytest.raises(ScadaError, match="--unit flow="):
        leakkit.locate(net, leakkit.read_scada(tmp_path / "scada.csv", net), since=SINCE)
    right = leakkit.read_scada(tmp_path / "scada.csv", net, units={"flow": "m3/h"})
    assert "E3_1" in leakkit.locate(net, right, since=SINCE).search_area.pipes
    insisted = leakkit.read_scada(tmp_path / "scada.csv", net, units={"flow": "L/s"})
    assert "m3/h" in leakkit.locate(net, insisted, since=SINCE).warnings[0]


@pytest.mark.parametrize(
    ("since", "until", "suspect", "reference"),
    [
        ("2024-01-02 00:00", None, 24, 24),
        ("2024-01-02 00:30", None, 23, 24),
        (None, "2024-01-02 00:00", 24, 23),
        ("2024-01-02 03:00", "2024-01-02 03:00", 1, 47),
        ("2024-01-02 03:00", "2024-01-02 05:00", 2, 46),
    ],
)
def test_rows_in_each_period(since, until, suspect, reference):
    found = locate(readings(), since=since, until=until, method="angle")
    assert (found.suspect_rows, found.reference_rows) == (suspect, reference)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "2025-01-01"}, "No readings lie within"),
        ({"until": "2024-01-01 05:00"}, "cannot end"),
        ({"leaks": 0}, "leaks must be"),
        ({"level": 1.5}, "level must be"),
        ({"rho": 1}, "no option 'rho'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        locate(readings(), **options)


def test_the_readings_are_not_changed():
    scada = Scada.from_si(with_gaps(readings(("E3_1", 0.004))), grid.town())
    before = replace(scada, readings=scada.readings.copy())
    leakkit.locate(grid.town(), scada, since=SINCE)
    pd.testing.assert_frame_equal(scada.readings, before.readings)


def test_official_windows(reference, ltown):
    folder, rows = reference / "battledim", []
    leaks = pd.read_csv(folder / "leaks_2018.csv", index_col="pipe")
    for pipe in ("p673", "p538", "p183", "p158", "p369", "p232", "p461", "p628", "p866", "p31"):
        when = {"since": leaks["start"][pipe]} if len(rows) < 5 else {"until": leaks["end"][pipe]}
        found = leakkit.locate(ltown, leakkit.read_scada(folder / "windows" / f"{pipe}.csv", ltown), **when)
        assert not found.warnings
        area = found.search_area
        rows.append((ltown.distances(pipe).iloc[0][found.best], pipe in area.pipes, area.length))
    distance, inside, length = np.array(rows).T
    assert distance.max() <= 300
    assert distance.mean() <= 60
    assert (distance == 0).sum() >= 4
    assert inside.sum() >= 8
    assert np.median(length) <= 600


def test_official_days_without_a_leak(reference, ltown):
    scada = leakkit.read_scada(reference / "battledim" / "windows" / "noleak.csv", ltown)
    assert leakkit.locate(ltown, scada, since="2018-01-02").leak_probability < 0.5


def test_drifting_loggers_and_wandering_demand_are_no_leak_however_many_rows():
    errors = {"drift_m": 0.3, "temperature_m": 0.02, "district_cv": 0.08, "slow_cv": 0.04, "shape_error": 0.15}
    found = locate(readings(duration=8 * DAY, step=900, **errors), since="2024-01-05")
    assert found.leak_probability < 0.5
    assert found.misfit < 1.5


def test_a_leak_near_the_end_of_a_pipe_is_in_the_area():
    net, leak = grid.town(), Leak(pipe="E3_1", position=0.12, coefficient=0.001, start=DAY)
    found = leakkit.locate(net, leakkit.simulate(net, sensors=grid.SENSORS, leaks=leak, step=3600).scada, since=SINCE)
    assert "E3_1" in found.search_area.pipes
    assert not found.warnings


def test_every_metre_is_equally_likely_unless_pipes_are_said_to_be():
    table = readings(("E3_1", 0.004))[["flow:IN", "flow:PUMP", "level:T"]]
    by_length, equal = (locate(table, prior=prior).candidates["probability"] for prior in (None, "equal"))
    assert by_length["IN"] / by_length["S1_1"] == pytest.approx(300 / 250 * equal["IN"] / equal["S1_1"], rel=0.02)


def test_without_reference_rows_there_is_always_an_area():
    found = locate(readings()[24:], since=None)
    assert found.rivals.empty
    assert "Search" in found.answer
    assert "of the network" in found.answer
