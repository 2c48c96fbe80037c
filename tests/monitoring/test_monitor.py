import json
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, OptionError, Scada
from leakkit.detection.sequential.operations import read_operations
from leakkit.network.loading import from_text
from tests import grid

DAY, START = 86400, pd.Timestamp("2024-01-01")
HOUR = pd.Timedelta(hours=1)
REPORT = ["pipe", "start", "reported", "flow", "probability", "search_area", "search_length"]


def day(number):
    return START + pd.Timedelta(days=number)


@cache
def month():
    """A burst that is repaired, and a leak that grows while the burst runs."""
    leaks = [
        Leak(pipe="E3_0", coefficient=0.004 / 7, start=5.3 * DAY, end=17.6 * DAY),
        Leak(pipe="S0_3", coefficient=0.003 / 7, start=9 * DAY, peak=21 * DAY),
    ]
    return leakkit.simulate(grid.town(), sensors=grid.SENSORS, leaks=leaks, duration=30 * DAY, step=1800, season=0.2)


def part(first, last):
    scada = month().scada
    return replace(scada, readings=scada.readings[day(first) : day(last)])


@cache
def whole():
    return leakkit.monitor(grid.town(), month().scada)


def test_overlapping_leaks_are_reported_followed_and_closed():
    found, truth = whole(), month().leaks
    burst, creep = (row for _, row in found.leaks.iterrows())
    assert (burst["pipe"], creep["latest_pipe"]) == ("E3_0", "S0_3")
    assert abs(burst["start"] - day(5.3)) < pd.Timedelta(hours=3)
    assert day(5.3) < burst["reported"] < day(6.3)
    assert abs(burst["repaired"] - day(17.6)) < pd.Timedelta(hours=6)
    assert pd.isna(creep["repaired"])
    assert creep["latest_flow"] == pytest.approx(truth["flow"][1], rel=0.15)
    np.testing.assert_allclose(found.leaks["volume"], truth["volume"], rtol=0.2)
    assert {"repaired", "grown"} <= set(found.updates["kind"])


def test_a_version_1_state_opens_and_goes_on(tmp_path):
    """Never write this file again: users have such files. It holds the first seven days of `month`."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "monitor-1.state", tmp_path)
    found = leakkit.monitor(grid.town(), part(7, 19), state=path).leaks.iloc[0]
    assert (found["pipe"], found["is_new"]) == ("E3_0", False)
    assert day(5.3) < found["reported"] < day(6.3)
    assert abs(found["repaired"] - day(17.6)) < pd.Timedelta(hours=6)


def test_a_version_2_state_opens_and_goes_on(tmp_path):
    """Never write this file again either. It holds the first 21 days of `month`."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "monitor-2.state", tmp_path)
    stored = leakkit.monitor(grid.town(), part(20, 21), state=path).leaks
    np.testing.assert_allclose(stored["volume"], [4202.983, 1420.093], rtol=1e-3)
    found = leakkit.monitor(grid.town(), part(21, 26), state=path).leaks[:2]
    pd.testing.assert_frame_equal(found[REPORT], stored[REPORT])
    assert found["pipe"].tolist() == ["E3_0", "E1_3"] and not found["is_new"].any()
    assert found["repaired"].tolist() == [day(17) + 14 * HOUR, pd.NaT]


@pytest.mark.parametrize(
    ("version", "volumes", "area"),
    [(3, [3977.802, 1726.492], ("E3_0", "S2_1", "E3_1")), (4, [3916.707, 1645.049], ("E3_0", "S2_1"))],
)
def test_a_later_state_opens_and_goes_on(tmp_path, version, volumes, area):
    """Nor these. They hold the same days."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / f"monitor-{version}.state", tmp_path)
    stored = leakkit.monitor(grid.town(), part(20, 21), state=path)
    np.testing.assert_allclose(stored.leaks["volume"], volumes, rtol=1e-3)
    assert stored.losses["search_area"].tolist() == [area, ("S0_3", "E1_3")]
    found = leakkit.monitor(grid.town(), part(21, 26), state=path)
    pd.testing.assert_frame_equal(found.leaks[REPORT], stored.leaks[REPORT])
    assert found.leaks["repaired"].tolist() == [day(17) + 14 * HOUR, pd.NaT] and len(found.losses) == 2
    assert found.leaks["latest_flow"][2] == pytest.approx(month().leaks["flow"][1], rel=0.15)


def test_a_leak_that_opens_within_days_is_one_loss_and_ends_whole():
    leak = Leak(pipe="E3_0", coefficient=0.005 / 7, start=10 * DAY, peak=13 * DAY, end=17.4 * DAY)
    made = leakkit.simulate(grid.town(), sensors=grid.SENSORS, leaks=leak, duration=19 * DAY, step=3600)
    losses = leakkit.monitor(grid.town(), made.scada).losses
    largest = losses.loc[losses["volume"].idxmax()]
    assert losses["ended"].notna().all() and abs(largest["ended"] - day(17.4)) < 3 * HOUR
    assert "E3_0" in largest["search_area"]
    assert largest["volume"] == pytest.approx(made.leaks["volume"][0], rel=0.15)


def test_the_repair_of_one_of_two_leaks_that_grew_together_leaves_the_other_running():
    leaks = [
        Leak(pipe="E3_0", coefficient=0.003 / 7, start=12 * DAY, peak=26 * DAY, end=30.4 * DAY),
        Leak(pipe="S0_4", coefficient=0.003 / 7, start=12 * DAY, peak=26 * DAY),
    ]
    made = leakkit.simulate(grid.town(), sensors=grid.SENSORS, leaks=leaks, duration=34 * DAY, step=3600)
    losses = leakkit.monitor(grid.town(), made.scada).losses
    (running,) = losses[losses["ended"].isna()].itertuples()
    (repaired,) = losses[abs(losses["ended"] - day(30.4)) < 3 * HOUR].itertuples()
    assert "S0_4" in running.search_area
    np.testing.assert_allclose([repaired.flow, running.flow], made.leaks["flow"], rtol=0.3)
    assert running.flow == pytest.approx(made.leaks["flow"][1], rel=0.15)


def test_any_split_gives_the_same_reports_and_none_is_rewritten(tmp_path):
    path, earlier = tmp_path / "state", 0
    for first, last in [(0, 0), (0, 3.1), (3, 5.4), (1, 5.4), (5.4, 12.77), (12, 30)]:
        found = leakkit.monitor(grid.town(), part(first, last), state=path)
        so_far = whole().leaks[whole().leaks["reported"] <= day(last)]
        pd.testing.assert_frame_equal(found.leaks[REPORT], so_far[REPORT], check_dtype=False)
        assert found.leaks["is_new"].sum() == len(found.leaks) - earlier
        earlier = len(found.leaks)
    pd.testing.assert_frame_equal(found.leaks.drop(columns="is_new"), whole().leaks.drop(columns="is_new"))
    pd.testing.assert_frame_equal(found.updates, whole().updates)
    stored = path.read_bytes()
    assert "changed nothing" in leakkit.monitor(grid.town(), part(20, 30), state=path).notes[-1]
    assert path.read_bytes() == stored


def test_no_leak_no_report():
    made = leakkit.simulate(grid.town(), sensors=grid.SENSORS, duration=20 * DAY, step=3600, season=0.3, daily_cv=0.04)
    found = leakkit.monitor(grid.town(), made.scada)
    assert found.leaks.empty
    assert "no leak was reported" in found.answer


def test_a_sensor_that_jumps_sends_no_crew():
    table = part(0, 5).readings.copy()
    table.loc[day(3) :, "pressure:J2_2"] -= 0.4
    found = leakkit.monitor(grid.town(), Scada.from_si(table, grid.town()))
    assert found.leaks.empty
    assert found.faults["sensor"].tolist() == ["pressure:J2_2"]


def test_listed_repairs_close_a_leak_at_their_time():
    repairs = pd.DataFrame({"Pipe": ["E3_0"], "Repaired": [f"{day(17.6):%Y-%m-%d %H:%M}"]})
    assert leakkit.monitor(grid.town(), part(3, 18), repairs=repairs).leaks["repaired"][1] == day(17.6).floor("min")
    with pytest.raises(leakkit.ScadaError, match="no pipe 'X'"):
        leakkit.monitor(grid.town(), part(0, 1), repairs=repairs.assign(Pipe="X"))


def test_times_with_a_zone_come_back_with_it():
    table = part(0, 7).readings.tz_localize("Europe/Nicosia")
    found = leakkit.monitor(grid.town(), Scada.from_si(table, grid.town()))
    assert abs(found.leaks["start"][1] - day(5.3).tz_localize("Europe/Nicosia")) < pd.Timedelta(hours=3)


@pytest.fixture
def begun(tmp_path):
    leakkit.monitor(grid.town(), part(0, 1), state=tmp_path / "state")
    return tmp_path / "state"


def test_another_network_is_refused(begun):
    with pytest.raises(OptionError, match="network"):
        leakkit.monitor(grid.town("D-W"), part(1, 2), state=begun)


def test_a_network_with_its_pipes_in_another_order_is_refused(begun):
    before, pipes = grid.town().deck.source.split("[PIPES]\n")
    first, second, rest = pipes.split("\n", 2)
    swapped = from_text(f"{before}[PIPES]\n{second}\n{first}\n{rest}", "swapped")
    with pytest.raises(OptionError, match="another order"):
        leakkit.monitor(swapped, part(1, 2), state=begun)


def test_a_second_writer_is_refused_and_a_killed_one_frees_the_state(begun):
    code = "import sys; from leakkit.storage.files import only_writer\n"
    code += "with only_writer(sys.argv[1]): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code, begun], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(OptionError, match="another run"):
            leakkit.monitor(grid.town(), part(1, 2), state=begun)
        other.kill()
    assert leakkit.monitor(grid.town(), part(1, 2), state=begun).until == day(2)


def test_a_save_that_is_cut_short_leaves_the_last_state(begun, monkeypatch):
    def cut_short(file, **_):
        file.write(b"PK half")
        raise KeyboardInterrupt

    stored = begun.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", cut_short)
    with pytest.raises(KeyboardInterrupt):
        leakkit.monitor(grid.town(), part(1, 2), state=begun)
    assert begun.read_bytes() == stored


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda _: b"", lambda _: b"time,n1\n"])
def test_a_damaged_state_is_refused_and_kept(begun, damage):
    begun.write_bytes(damaged := damage(begun.read_bytes()))
    with pytest.raises(OptionError, match="damaged"):
        leakkit.monitor(grid.town(), part(1, 2), state=begun)
    assert begun.read_bytes() == damaged


def test_a_newer_state_is_refused(begun):
    with begun.open("wb") as file:
        header = json.dumps({"format": "leakkit monitor state", "version": 99})
        np.savez(file, facts=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(OptionError, match="newer leakkit"):
        leakkit.monitor(grid.town(), part(1, 2), state=begun)


@cache
def inflow_only(*leaks, days=16):
    made = leakkit.simulate(grid.town(), sensors=["IN", "T", "PUMP"], leaks=leaks, duration=days * DAY, step=1800)
    return made.scada


BURSTS = Leak(pipe="E3_0", flow=0.004, start=6.3 * DAY), Leak(pipe="S0_3", flow=0.006, start=11.3 * DAY)


def test_losses_that_cannot_be_placed_are_all_told_with_their_water():
    found = leakkit.monitor(grid.town(), inflow_only(*BURSTS))
    assert found.leaks.empty and found.losses["leak"].isna().all() and len(found.suspected) == 2
    for loss, true in zip(found.losses.itertuples(), BURSTS, strict=True):
        assert day(true.start / DAY) < loss.confirmed < day(true.start / DAY + 1)
        assert true.pipe in loss.search_area and loss.zone == "IN" and pd.isna(loss.ended)
        assert loss.flow == pytest.approx(true.flow, rel=0.2)
        assert loss.volume == pytest.approx(true.flow * (16 * DAY - true.start), rel=0.2)
    assert found.answer.startswith(f"{1e3 * found.losses['flow'].sum():.1f} L/s is being lost in 2 places")
    keys = {"start", "confirmed", "ended", "flow_lps", "search_area", "search_length_m", "leak"}
    assert keys <= set(json.loads(json.dumps(found.to_dict(), allow_nan=False))["losses"][0])


def test_a_loss_names_its_report_and_ends_with_it():
    losses, leaks = whole().losses, whole().leaks
    assert losses["leak"].tolist() == [1, 2]
    assert losses["ended"][1] == leaks["repaired"][1] and (losses["confirmed"] <= leaks["reported"].to_numpy()).all()


def test_news_stays_new_until_it_is_delivered(tmp_path):
    def locked(_):
        raise PermissionError

    with pytest.raises(PermissionError):
        leakkit.monitor(grid.town(), part(2, 6), state=tmp_path / "state", deliver=locked)
    for is_new in (True, False):
        found = leakkit.monitor(grid.town(), part(5, 6), state=tmp_path / "state")
        assert found.leaks["is_new"].tolist() == found.losses["is_new"].tolist() == [is_new]


def test_what_could_not_be_watched_is_told():
    table = part(0, 5).readings.copy()
    table.loc[day(2) : day(2.5)] = table.loc[day(3) :, "pressure:J2_2"] = np.nan
    found = leakkit.monitor(grid.town(), Scada.from_si(table, grid.town()))
    gaps = found.unwatched
    outage, dead = gaps[gaps["reason"] == "readings"].iloc[0], gaps[gaps["sensor"] == "pressure:J2_2"].iloc[-1]
    assert abs(outage["start"] - day(2)) <= HOUR and abs(outage["end"] - day(2.5)) <= 2 * HOUR
    assert abs(dead["start"] - day(3)) <= HOUR and pd.isna(dead["end"])
    assert "could not be watched" in found.answer and "1 sensor is out" in found.answer
    assert found.losses.empty


def test_too_few_readings_are_not_called_free_of_leaks():
    assert "still cannot" in leakkit.monitor(grid.town(), part(0, 0.4)).answer


def test_a_listed_repair_that_the_readings_belie_ends_no_loss():
    repairs = pd.DataFrame({"pipe": ["E3_0"], "time": [f"{day(8)}"]})
    (loss,) = leakkit.monitor(grid.town(), inflow_only(BURSTS[0], days=12), repairs=repairs).losses.itertuples()
    assert pd.isna(loss.ended)


@pytest.mark.parametrize("flow_lps", [4.0, None])
def test_a_listed_demand_is_no_loss_and_hides_none_later(flow_lps):
    filling = Leak(junction="J2_2", flow=0.004, start=6.25 * DAY, end=8.5 * DAY)
    scada = inflow_only(filling, BURSTS[1])
    log = pd.DataFrame(
        {"kind": "demand", "start": day(6.25), "end": day(8.5), "flow_lps": [flow_lps], "element": "J2_2"}
    )
    assert len(leakkit.monitor(grid.town(), scada).losses) == 2
    found = leakkit.monitor(grid.town(), scada, operations=log)
    assert (abs(found.losses["start"] - day(11.3)) < 3 * HOUR).tolist() == [True]
    assert ("operation" in set(found.unwatched["reason"])) == (flow_lps is None)


def test_listed_work_hides_no_burst_that_it_causes():
    found = leakkit.monitor(grid.town(), part(0, 7), operations=pd.DataFrame({"start": [day(5.3).round("min")]}))
    assert found.losses["flow"].tolist() == [pytest.approx(0.004, rel=0.25)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n2024-01-02,2024-01-01", "line 2: the operation ends before"),
        ("start,kind\n2024-01-02,party", "line 2: the kind must be"),
        ("start,kind\n2024-01-02,flushing", "line 2: a flushing needs an end"),
        ("start,element\n2024-01-02,X9", "line 2: .* no node or link 'X9'"),
        ("start,flow_lps\n2024-01-02,-1", "line 2: flow_lps must be"),
        ("start,flow m3/h\n2024-01-02,1", "in L/s"),
    ],
)
def test_a_bad_log_of_operations_is_refused_with_its_place(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(leakkit.LeakkitError, match=message):
        leakkit.monitor(grid.town(), part(0, 1), operations=tmp_path / "log.csv")


def test_a_flow_in_the_log_of_operations_with_three_decimals_is_not_ambiguous(tmp_path):
    (tmp_path / "log.csv").write_text('start,element,flow_lps\n2024-01-01 05:00,J2_2,"1,250"\n')
    (operation,) = read_operations(grid.town(), part(0, 1), tmp_path / "log.csv", [])
    assert operation.flow == pytest.approx(0.00125)


@pytest.mark.parametrize(("written", "meant"), [("111.0", "111"), ("lake", "Lake"), ("10", "10")])
def test_the_log_of_operations_takes_ids_as_a_spreadsheet_leaves_them(written, meant, net3):
    scada = Scada.from_si(pd.DataFrame({"pressure:111": [40.0, 41.0]}, [START, START + HOUR]), net3)
    log = pd.DataFrame({"start": ["2024-01-01 05:00"], "element": [written]})
    assert [operation.element for operation in read_operations(net3, scada, log, [])] == [meant]
