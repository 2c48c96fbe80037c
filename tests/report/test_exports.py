"""GeoJSON, and the files that the commands write."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import leakkit
from tests.cli.conftest import cli  # noqa: F401
from tests.report.results import BENDS, BENT, CRS, EAST, FORMULA, MARKUP, NORTH, grid_text, loaded, result

# Degrees for a metre on the equator, on the central meridian of a UTM zone, from WGS 84's radii.
_EASTWARD, _NORTHWARD = np.degrees(1 / 0.9996 / np.array([6_378_137, 6_335_439.327]))


def read(path):
    return json.loads(Path(path).read_text(encoding="utf-8"), parse_constant=pytest.fail)["features"]


@pytest.fixture
def export(tmp_path):
    def features(found, **options):
        leakkit.write_geojson(found, tmp_path / "out.geojson", **options)
        return {next(iter(one["properties"].values())): one for one in read(tmp_path / "out.geojson")}

    return features


def test_pipes_follow_their_vertices_and_keep_their_rank(export):
    found = result("Location")
    features = export(found)
    assert list(features) == list(found.candidates.index)
    line = [[EAST, NORTH], *map(list, BENDS), [EAST + 200, NORTH]]
    assert features[BENT]["geometry"] == {"type": "LineString", "coordinates": line}
    best = features[found.best]["properties"]
    assert (best["rank"], best["in_search_area"], best["length_m"]) == (1, True, pytest.approx(200))
    assert best["flow_lps"] == pytest.approx(1e3 * found.candidates["flow"].iloc[0])
    assert export(result("Location angle"))[MARKUP]["properties"]["probability"] is None


@pytest.mark.parametrize("crs", [CRS, 32631, "+proj=utm +zone=31 +datum=WGS84"])
def test_crs_gives_longitude_then_latitude(export, crs):
    line = export(result("Location"), crs=crs)[BENT]["geometry"]["coordinates"]
    metres = np.array([[0, 0], [20, -40], [100, -40], [200, 0]])
    np.testing.assert_allclose(line, [3, 0] + metres * [_EASTWARD, _NORTHWARD], rtol=0, atol=1e-8)


def test_what_has_no_coordinates_has_no_geometry(export):
    found = result("Location")
    partly = export(dataclasses.replace(found, net=loaded(grid_text(without=["J1_0"]))), crs=CRS)
    assert {pipe for pipe, one in partly.items() if one["geometry"] is None} == {"H0_0", "H1_0", "V1_0"}
    bare = dataclasses.replace(found, net=loaded(grid_text(coordinates=False)))
    assert [one["geometry"] for one in export(bare).values()] == [None] * len(found.candidates)
    with pytest.raises(leakkit.OptionError, match="no coordinates"):
        export(bare, crs=CRS)


@pytest.mark.parametrize(
    ("crs", "cause"),
    [("EPSG:0", "not a known"), ("", "not a known"), ("EPSG:4326", "nowhere on Earth"), ("EPSG:5703", "positions")],
)
def test_a_wrong_system_is_refused(export, crs, cause):
    with pytest.raises(leakkit.OptionError, match=cause):
        export(result("Location"), crs=crs)


def test_a_system_for_another_part_of_the_world_is_doubted(export):
    with pytest.warns(leakkit.LeakkitWarning, match="outside the area"):
        export(result("Location"), crs="EPSG:2154")


def test_a_result_without_places_is_refused(export):
    with pytest.raises(leakkit.OptionError, match="no pipes or sensors"):
        export(result("Scada"))


@pytest.fixture
def command(cli):  # noqa: F811
    Path("grid.inp").write_text(grid_text().replace(BENT, "-1+1"))
    result("Simulation").save("data")
    return cli


def test_locate_writes_a_table_a_map_and_a_report(command):
    done = command("locate", "grid.inp", "data/scada.csv", "--since", "2024-01-05", "--out", "out", "--crs", CRS)
    assert done.code == 0, done.err
    assert {path.name for path in Path("out").iterdir()} == {"candidates.csv", "candidates.geojson", "report.html"}
    with Path("out/candidates.csv").open(encoding="utf-8") as file:
        cells = [row["pipe"] for row in csv.DictReader(file)]
    features = read("out/candidates.geojson")
    assert [one["properties"]["pipe"].replace("-1+1", "'-1+1") for one in features] == cells
    assert "'-1+1" in cells
    assert features[0]["geometry"]["coordinates"][0] == pytest.approx([3, 0], abs=0.01)


def test_place_and_detect_write_reports(command):
    sites = ["--candidate", FORMULA, "--candidate", "flow:V0_0", "--option", "rows=2"]
    assert command("place", "grid.inp", "--count", 2, *sites, "--out", "placed").code == 0
    points = {one["properties"]["element"]: one["geometry"]["coordinates"] for one in read("placed/sensors.geojson")}
    assert points == {FORMULA: [EAST + 800, NORTH + 800], "V0_0": pytest.approx([EAST, NORTH + 100])}
    assert "Place 2 sensors" in Path("placed/report.html").read_text(encoding="utf-8")
    assert command("detect", "grid.inp", "data/scada.csv", "--out", "detected").code == 0
    assert "1 leak alarm" in Path("detected/report.html").read_text(encoding="utf-8")


def test_calibrate_and_monitor_write_reports_and_maps(command):
    result("Simulation quiet").save("calibrate")
    result("Simulation long").save("monitor")
    for name, mapped in (("calibrate", "pipes"), ("monitor", "leaks")):
        done = command(name, "grid.inp", f"{name}/scada.csv", "--out", name, "--crs", CRS, "--timezone", "Asia/Tokyo")
        assert done.code == 0, done.err
        with Path(name, f"{mapped}.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        assert rows
        assert [list(one["properties"]) for one in read(f"{name}/{mapped}.geojson")] == [list(row) for row in rows]
        assert "(Asia/Tokyo)" in Path(name, "report.html").read_text(encoding="utf-8")
    assert read("monitor/leaks.geojson")[0]["properties"]["reported"].endswith("+09:00")


def test_no_leaks_make_an_empty_collection(export):
    assert export(result("Monitoring quiet")) == {}


@pytest.mark.parametrize("options", [["--crs", "nonsense", "--out", "out"], ["--crs", CRS]])
def test_crs_is_checked_before_the_work(command, options):
    done = command("locate", "grid.inp", "no-such-file.csv", *options)
    assert (done.code, "--crs" in done.err, Path("out").exists()) == (2, True, False)
