import json

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, LeakkitError
from leakkit.evaluation import score

DAY = 86400
# Ten pipes of 100 m in a row, with a valve between a4 and a5.
LINE = "\n".join(
    [
        *("[JUNCTIONS]", *(f"j{n} 0 0.1" for n in range(11)), "k 0 0", "[RESERVOIRS]", "r 40", "[PIPES]"),
        *("feed r j0 1 900 130", *(f"a{n} {'k' if n == 5 else f'j{n}'} j{n + 1} 100 900 130" for n in range(10))),
        *("[VALVES]", "v j5 k 900 TCV 0", "[OPTIONS]", "UNITS LPS"),
    ]
)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    path = tmp_path_factory.mktemp("line") / "line.inp"
    path.write_text(LINE)
    return leakkit.load(path)


def day(number):
    return pd.Timestamp("2024-01-01") + pd.Timedelta(days=number)


def leaks(*rows):
    return pd.DataFrame(
        [(pipe, day(a), day(b), 0.001) for pipe, a, b in rows], columns=["pipe", "start", "end", "flow"]
    )


def test_a_hit_earns_the_water_left_less_the_search(line):
    result = score(line, [("a2", day(4))], leaks(("a0", 1, 11)))
    assert result.euros == pytest.approx(0.8 * 7 * 86.4 - 500 * 200 / 300)
    assert result.perfect == pytest.approx(0.8 * 10 * 86.4)
    assert (result.hits, result.false_reports, result.repeats) == (1, 0, 0)
    assert "1 of 1 leaks found; 0 false reports" in repr(result)


@pytest.mark.parametrize(
    ("pipe", "time", "outcome"),
    [
        ("a4", 2, "hit"),
        ("a1", 2, "hit"),
        ("a0", 2, "false"),
        ("a5", 2, "false"),
        ("a4", 0.9, "false"),
        ("a4", 4, "false"),
    ],
)
def test_a_hit_is_within_reach_on_this_side_of_a_valve_while_the_leak_runs(line, pipe, time, outcome):
    result = score(line, [(pipe, day(time))], leaks(("a4", 1, 3)))
    assert result.reports["outcome"].tolist() == [outcome]
    assert outcome == "hit" or result.euros == -500


def test_reports_go_in_time_order_to_the_nearest_leak_not_yet_found(line):
    result = score(line, [("a1", day(5)), ("a1", day(3)), ("a1", day(4))], leaks(("a3", 1, 9), ("a0", 2, 9)))
    assert result.reports[["outcome", "leak"]].to_numpy().tolist() == [["hit", "a0"], ["hit", "a3"], ["repeat", "a0"]]
    assert result.reports["euros"].iloc[-1] == 0
    assert result.leaks["reported"].tolist() == [day(4), day(3)]


def test_reports_from_before_the_period_are_dropped_right_or_wrong(line):
    reports = [("a0", day(1)), ("a9", day(1)), ("a4", day(2)), ("a0", day(15)), ("a4", day(30))]
    result = score(line, reports, leaks(("a0", 0, 99), ("a9", 0, 2)), since=day(10), until="2024-01-21")
    assert result.reports["outcome"].tolist() == ["outside", "outside", "outside", "hit", "outside"]
    assert (result.euros, result.perfect) == pytest.approx((0.8 * 5 * 86.4, 0.8 * 10 * 86.4))
    assert result.leaks["pipe"].tolist() == ["a0"]


def test_reporting_every_pipe_the_day_before_earns_nothing(line):
    result = score(line, [(pipe, day(9)) for pipe in line.pipe_ids], leaks(("a0", 0, 99)), since=day(10), until=day(20))
    assert (result.euros, result.hits) == (0, 0)


def test_leaks_outside_the_period_need_no_flows(line):
    flows = pd.DataFrame({"a0": 0.001}, pd.date_range(day(10), day(20)))
    assert score(line, [("a0", day(12))], leaks(("a9", 0, 2), ("a0", 0, 99)), leak_flows=flows).hits == 1


def test_the_organisers_lists_are_read_as_they_are_published(line, tmp_path):
    rows = ["a0,  2024-01-02 13:30, 2024-01-09 00:00, 0.01, incipient, 2024-01-05 08:30"]
    rows += ["a9, 2024-01-03 00:00, 2024-01-04 00:00, 0.02, abrupt, 2024-01-03 00:00"]
    header = "# linkID, startTime, endTime, leakDiameter (m), leakType, peakTime"
    listed = "".join(f"- {one}\n" for one in (header, *rows))
    (tmp_path / "a.yalm").write_text(f"times:\n  StartTime: 2024-01-01 00:00\n\nleakages:\n{listed}\nsensors:\n- n1\n")
    (tmp_path / "a.csv").write_text("\n".join(["pipe,start,end,diameter_m,type,peak", *rows]))
    (tmp_path / "team.txt").write_text("# linkID, startTime\na0, 2024-01-06 10:00\n")
    published, plain = (score(line, tmp_path / "team.txt", tmp_path / name) for name in ("a.yalm", "a.csv"))
    assert published.to_dict() == plain.to_dict()
    assert (published.hits, len(published.leaks)) == (1, 2)
    (tmp_path / "a.yalm").write_text(f"leakages:\n{listed}- a4, 2024-01-03 00:00\n")
    with pytest.raises(LeakkitError, match=r"a.yalm, line 5: there are 2 values"):
        score(line, [], tmp_path / "a.yalm")


def test_to_dict_is_in_jsons_types_with_units_in_the_names(line):
    content = score(line, [("a2", day(4)), ("a9", day(5))], leaks(("a0", 1, 11))).to_dict()
    assert json.loads(json.dumps(content, allow_nan=False)) == content
    hit, false = content["reports"]
    assert (hit["reported"], hit["distance_m"]) == ("2024-01-05T00:00:00", 200)
    assert hit["saved_m3"] == pytest.approx(7 * 86.4)
    assert (false["leak"], false["distance_m"]) == (None, None)
    assert content["leaks"][0]["volume_m3"] == pytest.approx(10 * 86.4)


@pytest.mark.parametrize("reported", [0, 2.5, 6, 8])
def test_a_growing_flow_loses_what_its_table_by_the_minute_does(line, reported):
    table, minutes = leaks(("a0", 0, 9)).assign(peak=day(6)), pd.date_range(day(0), day(9), freq="min")
    flows = pd.DataFrame({"a0": 0.001 * np.minimum((np.arange(len(minutes)) + 0.5) / (6 * 1440), 1)}, minutes)
    modelled, tabled = (score(line, [("a0", day(reported))], table, leak_flows=one) for one in (None, flows))
    assert modelled.euros == pytest.approx(tabled.euros, rel=1e-9)


def test_no_reports_or_no_leaks(line):
    assert score(line, [], leaks(("a0", 1, 2))).euros == 0
    result = score(line, [("a0", day(1))], leaks())
    assert (result.euros, result.false_reports, np.isnan(result.share)) == (-500, 1, True)


def test_a_growing_hole_loses_what_the_orifice_equation_says(line):
    table = leaks(("a0", 0, 9)).drop(columns="flow").assign(diameter_mm=10, peak=day(6))
    flow = 0.75 * np.pi / 4 * 0.01**2 * np.sqrt(2 * 9.81 * 40)
    result = score(line, [("a0", day(3))], table)
    assert result.perfect == pytest.approx(0.8 * flow * DAY * (6 / 3 + 3), rel=1e-3)
    assert result.euros == pytest.approx(0.8 * flow * DAY * (6 / 3 * 7 / 8 + 3), rel=1e-3)


def test_modelled_flows_agree_with_a_simulation(ltown, tmp_path):
    true = [Leak(pipe="p158", diameter=0.019, start=3600, peak=DAY / 2), Leak(pipe="p257", diameter=0.012, end=DAY / 2)]
    simulation = leakkit.simulate(ltown, leaks=true, duration=DAY, step=900)
    reports = [("p158", day(0.25))]
    exact = score(ltown, reports, simulation)
    assert exact.perfect == pytest.approx(0.8 * simulation.leaks["volume"].sum())
    guessed = score(ltown, reports, simulation.leaks.assign(diameter=[0.019, 0.012]), until=day(1))
    assert (guessed.euros, guessed.perfect) == pytest.approx((exact.euros, exact.perfect), rel=0.02)
    simulation.save(tmp_path)
    saved = score(ltown, reports, tmp_path / "truth.json", leak_flows=tmp_path / "leak_flows.csv")
    assert saved.euros == pytest.approx(exact.euros)


def test_the_truth_of_a_newer_release_is_refused(line, tmp_path):
    path = tmp_path / "truth.json"
    path.write_text(json.dumps({"format": "leakkit simulation", "version": 99, "leaks": []}))
    with pytest.raises(LeakkitError, match=r"truth\.json: this file has version 99, from a newer leakkit"):
        score(line, [], path)


def test_two_leaks_on_one_pipe_share_its_column_of_flows(line):
    flows = pd.DataFrame({"a0": [1e-3, 0, 2e-3, 2e-3]}, [day(n) for n in range(4)])
    result = score(line, [("a0", day(3))], leaks(("a0", 0, 1), ("a0", 2, 4)), leak_flows=flows)
    assert result.leaks["volume"].tolist() == pytest.approx([86.4, 4 * 86.4])
    assert result.euros == pytest.approx(0.8 * 2 * 86.4)


def test_the_official_list_and_results_file_are_read(ltown, reference, tmp_path):
    path = reference / "battledim" / "leaks_2018.csv"
    lines = [f"{leak.pipe}, {leak.start}" for leak in pd.read_csv(path).itertuples()]
    (tmp_path / "results.txt").write_text("\n".join(["# linkID, startTime", *lines]))
    result = score(ltown, tmp_path / "results.txt", path)
    assert (result.hits, result.false_reports, result.share) == (14, 0, pytest.approx(1))


def test_offsets_are_honoured(line):
    table = pd.DataFrame({"pipe": ["a0"], "start": ["2024-01-01T00:00Z"], "end": ["2024-01-02T00:00Z"], "flow": [1e-3]})
    assert score(line, [("a0", "2024-01-01T14:00+02:00")], table).share == pytest.approx(0.5)
    assert score(line, [], table).hits == 0
    with pytest.raises(LeakkitError, match="offset from UTC"):
        score(line, [("a0", "2024-01-01 14:00")], table)


@pytest.mark.parametrize(
    ("reports", "table", "message"),
    [
        ("pipe,time\nb7,2024-01-02", "a0,2024-01-01,2024-01-03,1", r"reports.csv, line 2: .* no pipe 'b7'"),
        ("pipe,time\na0,soon", "a0,2024-01-01,2024-01-03,1", r"line 2: reported must be a date"),
        ("pipe,start\na0,2024-01-02", "a0,2024-01-01,2024-01-03,1", r"no column is named reported"),
        ("pipe,time", "a0,2024-01-04,2024-01-03,1", r"leaks.csv, line 2: the leak's end is before"),
        ("pipe,time", "a0,2024-01-01,,1", r"no end.*--until"),
        ("pipe,time", "a0,2024-01-01,2024-01-03,", r"a0 has no size"),
        ("pipe,time", "a0,2024-01-01,2024-01-03,-1", r"line 2: flow_lps must be"),
    ],
)
def test_bad_tables_are_refused_with_the_place(line, tmp_path, reports, table, message):
    (tmp_path / "reports.csv").write_text(f"{reports}\n")
    (tmp_path / "leaks.csv").write_text(f"pipe,start,end,flow_lps\n{table}\n")
    with pytest.raises(LeakkitError, match=message):
        score(line, tmp_path / "reports.csv", tmp_path / "leaks.csv")
