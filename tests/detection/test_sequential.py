"""The default detector, on EPANET runs of networks that differ from the model."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, Scada
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.state import ESTIMATOR_CLASSES
from leakkit.detection.sequential.summary import Summary
from leakkit.epanet.library import package_folder
from leakkit.network.loading import from_text
from leakkit.storage.formats import MONITOR
from tests.detection.hourly import new_state

DAY = 86400
ZERO = pd.Timestamp("2024-01-01")
PRESSURES = [f"pressure:J{name}" for name in ("03", "11", "20", "23", "32", "33")]
METERS = ["flow:IN"]


def day(number):
    return ZERO + pd.Timedelta(days=number)


@pytest.fixture(scope="module")
def grid():
    """Sixteen junctions and 16 L/s behind one meter."""
    cells = [(row, column) for row in range(4) for column in range(4)]
    pipes = [f"H{r}{c} J{r}{c} J{r}{c + 1} 300 100 110" for r, c in cells if c < 3]
    pipes += [f"V{r}{c} J{r}{c} J{r + 1}{c} 300 100 110" for r, c in cells if r < 3]
    pattern = 1 - 0.6 * np.cos(2 * np.pi * (np.arange(24) - 3) / 24)
    lines = ["[JUNCTIONS]", *(f"J{r}{c} 0 1 DAY" for r, c in cells), "[RESERVOIRS]", "R 50", "[PIPES]", *pipes]
    lines += ["IN R J00 500 200 110", "[PATTERNS]", *(f"DAY {one:.3f}" for one in pattern), "[OPTIONS]", "UNITS LPS"]
    return from_text("\n".join(lines), "grid")


def readings(net, days, leaks=(), **options):
    options = {"sensors": PRESSURES + METERS, "step": 1800, "demand_cv": 0.1, "pattern_error": 0.1} | options
    return leakkit.simulate(net, leaks=leaks, duration=days * DAY, **options).scada.readings


def detect(net, table):
    return leakkit.detect(net, Scada.from_si(table, net), false_alarms=0.2)


@pytest.fixture(scope="module")
def burst(grid):
    return readings(grid, 14, Leak(pipe="H21", flow=0.002, start=8.5 * DAY, end=11.25 * DAY))


@pytest.fixture(scope="module")
def calm(grid):
    return readings(grid, 12, seed=1)


@pytest.mark.parametrize("sensors", [PRESSURES + METERS, PRESSURES, METERS], ids=["both", "pressures", "flows"])
def test_a_burst_and_its_repair_are_each_reported_once(grid, burst, sensors):
    found = detect(grid, burst[sensors])
    for table, start in ((found.events, day(8.5)), (found.repairs, day(11.25))):
        (event,) = table.itertuples()
        assert abs(event.start - start) <= pd.Timedelta(hours=3)
        assert start < event.detected < start + pd.Timedelta(hours=24)
        assert event.flow == pytest.approx(0.002, rel=0.4)
    assert found.faults.empty


def test_a_growing_leak_raises_one_alarm_and_hides_no_burst(grid):
    leaks = [Leak(pipe="V20", flow=0.003, start=10 * DAY, peak=34 * DAY), Leak(pipe="H02", flow=0.0015, start=27 * DAY)]
    slow, sudden = detect(grid, readings(grid, 40, leaks, season=0.15, step=3600)).events.itertuples()
    assert day(10) < slow.detected < day(22)
    assert day(27) < sudden.detected < day(28)


def test_a_season_is_no_leak(grid):
    assert detect(grid, readings(grid, 50, start="2024-03-25", season=0.4, daily_cv=0.03, step=3600)).events.empty


def test_two_hours_of_fire_fighting_are_no_leak(grid):
    found = detect(grid, readings(grid, 10, Leak(pipe="H21", flow=0.01, start=7 * DAY, end=7 * DAY + 7200)))
    assert found.events.empty and found.repairs.empty and found.faults.empty


@pytest.mark.parametrize(
    ("sensor", "kind"),
    [
        (PRESSURES[2], "dead"),
        (PRESSURES[2], "stuck"),
        (PRESSURES[2], "jump"),
        ("flow:IN", "dead"),
        ("flow:IN", "stuck"),
    ],
)
def test_a_failed_sensor_is_no_leak(grid, calm, sensor, kind):
    table = calm.copy()
    later = table.loc[day(8) :, sensor]
    table.loc[day(8) :, sensor] = {"dead": np.nan, "stuck": later.iloc[0], "jump": later - 0.5}[kind]
    found = detect(grid, table)
    assert found.faults[["sensor", "kind"]].to_numpy().tolist() == [[sensor, kind]]
    assert abs(found.faults["start"][0] - day(8)) <= pd.Timedelta(hours=2)
    assert found.events.empty
    assert found.evidence["leak"][day(10) :].notna().all()


def test_a_valve_that_is_shut_and_opened_is_told_as_that(grid):
    changes = [leakkit.Change("shut", "H01", 7.4 * DAY), leakkit.Change("opened", "H01", 10.4 * DAY)]
    found = detect(grid, readings(grid, 13, changes=changes))
    (change,) = found.changes.itertuples()
    assert (change.kind, change.element, len(found.events)) == ("valve shut", "H01", 0)
    assert abs(change.start - day(7.4)) < pd.Timedelta(hours=2) > abs(change.ended - day(10.4))


def test_one_alarm_in_a_network_without_patterns():
    net = leakkit.load(package_folder("epyt") / "networks" / "asce-tf-wdst" / "KL.inp")
    leak = Leak(pipe=net.pipe_ids[600], flow=0.02, start=4 * DAY)
    found = leakkit.detect(net, leakkit.simulate(net, leaks=leak, duration=6 * DAY, step=1800).scada)
    assert (found.events["flow"].tolist(), len(found.repairs)) == ([pytest.approx(0.02, rel=0.3)], 0)


def test_a_sensor_that_the_reader_set_aside_as_stuck_is_called_stuck(grid, calm, tmp_path):
    table = calm[PRESSURES].copy()
    table.loc[day(8) :, PRESSURES[2]] = table.loc[day(8), PRESSURES[2]]
    table.to_csv(tmp_path / "scada.csv")
    assert leakkit.detect(grid, leakkit.read_scada(tmp_path / "scada.csv", grid)).faults["kind"].tolist() == ["stuck"]


def test_gaps_and_an_outage_lose_no_leak(grid, burst):
    table = burst.mask(np.random.default_rng(0).random(burst.shape) < 0.1)
    table[day(5) : day(6)] = np.nan
    (event,) = detect(grid, table).events.itertuples()
    assert day(8.5) < event.detected < day(9.5)


def test_any_split_with_a_saved_state_gives_the_same_events(grid, burst, tmp_path):
    """As no part sees later rows, this also shows that only the past is used."""
    table = burst.tz_localize("Asia/Kolkata")
    whole = Estimator(grid, new_state(table), table.index.tz)
    whole.update(Scada.from_si(table, grid))
    state, evidence = new_state(table), {}
    stored = replace(MONITOR, schema={"estimator": MONITOR.schema["estimator"]})
    cuts = [0, 1, 2, *np.sort(np.random.default_rng(0).choice(np.arange(3, len(table)), 9, replace=False)), len(table)]
    for first, last in pairwise(cuts):
        (part := Estimator(grid, state, table.index.tz)).update(Scada.from_si(table[max(first - 5, 0) : last], grid))
        evidence |= part.evidence
        stored.write(tmp_path / "state", {"estimator": state})
        state = stored.read(tmp_path / "state", ESTIMATOR_CLASSES)["estimator"]
    events, expected = ([(one.kind, one.start, one.detected) for one in Summary(run).events()] for run in (part, whole))
    assert len(expected) == 2
    assert events == expected
    assert evidence.keys() == whole.evidence.keys()
    np.testing.assert_allclose(list(evidence.values()), list(whole.evidence.values()), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(("name", "pipe", "flow"), [("net3", "231", 0.07), ("ctown", "P374", 0.01)])
def test_networks_with_tanks_and_pumps(request, name, pipe, flow):
    net = request.getfixturevalue(name)
    table = readings(net, 10, Leak(pipe=pipe, flow=flow, start=8 * DAY), sensors=10, step=900)
    (event,) = detect(net, table).events.itertuples()
    assert day(8) < event.detected < day(9.5)
    assert event.flow == pytest.approx(flow, rel=0.5)


def test_the_official_flows_and_level_around_a_burst(ltown, reference):
    files = [reference / "battledim" / f"2018_SCADA_{name}.csv" for name in ("Flows", "Levels")]
    table = leakkit.read_scada(files, ltown).readings["2018-09-24":"2018-10-09"]
    (event,) = detect(ltown, table).events.itertuples()
    assert abs(event.start - pd.Timestamp("2018-10-06 02:35")) < pd.Timedelta(hours=2)


def test_too_little_is_refused_and_not_called_leak_free(grid, calm):
    with pytest.raises(leakkit.ScadaError, match="about a day"):
        detect(grid, calm[:10])
    with pytest.raises(leakkit.OptionError, match="false_alarms"):
        leakkit.detect(grid, Scada.from_si(calm, grid), false_alarms=0)


def test_the_command(grid, burst, tmp_path, capsys):
    from leakkit.cli import main
    from leakkit.network.editing import write_inp

    write_inp(grid, tmp_path / "grid.inp")
    burst.assign(**{"flow:IN": burst["flow:IN"] * 1e3}).to_csv(tmp_path / "scada.csv")
    arguments = ["detect", str(tmp_path / "grid.inp"), str(tmp_path / "scada.csv"), "--false-alarms", "0.2"]
    with pytest.raises(SystemExit, match="0"):
        main([*arguments, "--json", "--out", str(tmp_path / "out")])
    (event,) = json.loads(capsys.readouterr().out)["events"]
    assert event["start"].startswith("2024-01-09T") and event["flow_lps"] == pytest.approx(2, rel=0.4)
    assert pd.read_csv(tmp_path / "out" / "events.csv")["detected"].tolist() == [event["detected"]]
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert "1 leak alarm from" in capsys.readouterr().out
