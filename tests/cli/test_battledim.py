"""The score and battledim commands, on simulated files in the competition's layouts."""

import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import leakkit
from leakkit.evaluation.battledim_run import UNITS, scada_files
from leakkit.simulation.sensors import default_sensors

DAY = 86400
# Each table's kind of sensor, its sheet, and its unit in SI.
TABLES = {
    "Pressures": ("pressure", "Pressures (m)", 1),
    "Demands": ("demand", "Demands (L_h)", 1e-3 / 3600),
    "Flows": ("flow", "Flows (m3_h)", 1 / 3600),
    "Levels": ("level", "Levels (m)", 1),
}


@pytest.fixture(scope="module")
def town(ltown):
    sensors = [*default_sensors(ltown, 30), "demand:n1", "demand:n4", "demand:n343"]
    leak = leakkit.Leak(pipe="p158", diameter=0.02, start=9.5 * DAY)
    return leakkit.simulate(ltown, sensors=sensors, leaks=leak, start="2018-12-24", duration=13 * DAY, step=3600)


@pytest.fixture(scope="module")
def folder(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("battledim")
    for layout in ("csv", "xlsx"):
        (folder / layout).mkdir()
    for year, rows in town.scada.readings.groupby(town.scada.readings.index.year):
        with pd.ExcelWriter(folder / "xlsx" / f"{year}_SCADA.xlsx") as book:
            for name, (kind, sheet, unit) in TABLES.items():
                table = (rows.filter(like=f"{kind}:") / unit).round(2).rename_axis("Timestamp")
                table.columns = table.columns.str.removeprefix(f"{kind}:")
                table.to_excel(book, sheet_name=sheet)
                table.to_csv(folder / "csv" / f"{year}_SCADA_{name}.csv", sep=";", decimal=",")
    (folder / "leaks.csv").write_text("pipe,start,end,diameter_m\np158,2019-01-02 12:00,2019-12-31 23:55,0.02\n")
    return folder


@pytest.fixture
def served(folder, tmp_path, monkeypatch):
    """The address of `folder` on loopback, and the paths that were asked for."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    monkeypatch.setenv("LEAKKIT_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


@pytest.mark.parametrize("layout", ["csv", "xlsx"])
def test_both_layouts_give_the_readings_back(ltown, town, folder, layout):
    readings = leakkit.read_scada(scada_files(folder / layout), ltown, units=UNITS).readings
    pd.testing.assert_frame_equal(readings, town.scada.readings, check_freq=False, rtol=2e-3, atol=2e-6)


def test_download_monitor_and_score(cli, town, folder, served):
    address, asked = served
    result = cli("battledim", folder / "leaks.csv", "--data", f"{address}/xlsx", "--out", "out", "--json").json
    assert (result["hits"], result["false_reports"], result["since"]) == (1, 0, "2019-01-01T00:00:00")
    assert result["perfect_euros"] == pytest.approx(0.8 * town.leaks["volume"].sum(), rel=0.04)
    assert 0 < result["euros"] < result["perfect_euros"]
    scada_files(f"{address}/xlsx")
    assert asked == ["/xlsx/2018_SCADA.xlsx?download=1", "/xlsx/2019_SCADA.xlsx?download=1"]
    period = ("--since", result["since"], "--until", result["until"])
    again = cli("score", "L-Town", "out/scored_reports.csv", folder / "leaks.csv", *period)
    assert f"{result['euros']:,.0f} EUR" in again.out
    assert "1 of 1 leaks found; 0 false reports" in again.out


def test_a_failed_download_is_told_and_not_kept(cli, folder, served, tmp_path):
    (folder / "page").mkdir()
    (folder / "page" / "2018_SCADA.xlsx").write_text("<html>Down for repairs</html>")
    for place, cause in (("nowhere", "(404)"), ("page", "no whole workbook")):
        outcome = cli("battledim", folder / "leaks.csv", "--data", f"{served[0]}/{place}")
        assert outcome.code == 2
        assert cause in outcome.err
        assert "--data" in outcome.err
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_folder_that_lacks_files_or_the_leaks_years_is_refused(cli, folder, tmp_path):
    assert "no file is named like" in cli("battledim", folder / "leaks.csv", "--data", tmp_path).err
    assert "no folder" in cli("battledim", folder / "leaks.csv", "--data", "absent").err
    (tmp_path / "2018_SCADA_Flows.csv").touch()
    assert "2018_SCADA_Pressures.csv" in cli("battledim", folder / "leaks.csv", "--data", tmp_path).err
    (tmp_path / "late.csv").write_text("pipe,start,flow_lps\np1,2024-01-01,1\n")
    assert "lie outside" in cli("battledim", "late.csv", "--data", folder / "csv").err


def test_score_reads_the_json_of_monitor_by_its_report_time(cli, ltown, folder, tmp_path):
    report = '{"pipe": "p158", "start": "2019-01-01", "reported": "2019-01-03T00:00:00", "search_area": {"pipes": []}}'
    (tmp_path / "monitor.json").write_text(f'{{"leaks": [{report}]}}')
    result = cli("score", "L-Town", "monitor.json", folder / "leaks.csv", "--json").json
    assert result == leakkit.evaluation.score(ltown, "monitor.json", folder / "leaks.csv").to_dict()
    assert (
        result["reports"][0].items() >= {"reported": "2019-01-03T00:00:00", "outcome": "hit", "distance_m": 0}.items()
    )
