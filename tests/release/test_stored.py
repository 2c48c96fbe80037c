"""Files that an earlier release wrote still open, hold what they held, and can be continued."""

import json

import pandas as pd
import pytest

import leakkit
from tests.release import stored
from tests.release.records import RELEASES, read

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
REPORT = ["pipe", "start", "reported", "flow", "probability", "search_area", "search_length"]


@pytest.fixture
def folder(release, tmp_path):
    return stored.copy(release, tmp_path)


@pytest.fixture
def recorded(release):
    return read(release, "stored")


def assert_holds(now, then, rel=1e-9, where=""):
    """`now` has the values of `then`, and perhaps more keys."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], rel, f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for place, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, rel, f"{where}/{place}")
    else:
        assert now == (pytest.approx(then, rel=rel) if isinstance(then, float) else then), where


def test_a_simulations_files(folder, recorded):
    then = recorded["simulation"]
    assert_holds(stored.of_readings(stored.readings(folder)), then["readings"])
    score = stored.score(folder)
    assert_holds(score, then["score"])
    assert score["leaks"]["pipe"] == then["leaks"]["pipe"]
    assert score["leaks"]["volume"] == pytest.approx(then["leaks"]["volume"], rel=0.03)


def test_a_calibration(folder, recorded):
    net = stored.network(folder)
    found = leakkit.read_calibration(folder / "calibration.json", net)
    assert_holds(stored.of_calibration(found), recorded["calibration"])
    found.save(folder / "again.json")
    assert_holds(stored.of_calibration(leakkit.read_calibration(folder / "again.json", net)), recorded["calibration"])


def test_a_calibration_changes_the_model_as_it_did(folder, recorded):
    found = leakkit.read_calibration(folder / "calibration.json", stored.network(folder))
    assert_holds(stored.effect(found, folder), recorded["calibrated"], rel=1e-6)


def test_an_experiment(folder, recorded):
    assert_holds(stored.of_experiment(leakkit.read_experiment(folder / "experiment.npz")), recorded["experiment"])


def test_a_monitor_state_keeps_its_reports(folder, recorded):
    seen, then = stored.readings(folder, 5, stored.STATE_DAYS), recorded["monitor"]["stored"]
    found = leakkit.monitor(stored.network(folder), seen, state=folder / "monitor.state")
    assert then["pipe"]
    assert_holds(stored.plain(found.leaks), then | {"is_new": [False] * len(then["pipe"])})


def test_a_monitor_state_goes_on(folder, recorded):
    later, before = stored.readings(folder, stored.STATE_DAYS), recorded["monitor"]["stored"]
    found = leakkit.monitor(stored.network(folder), later, state=folder / "monitor.state")
    now, then, known = stored.plain(found.leaks), recorded["monitor"]["at the end"], len(before["pipe"])
    assert_holds({name: now[name][:known] for name in REPORT}, {name: before[name] for name in REPORT})
    assert now["is_new"] == [False] * known + [True] * (len(then["pipe"]) - known)
    # What is worked out after the stored day may improve.
    assert now["latest_pipe"] == then["latest_pipe"]
    for name in ("flow", "latest_flow", "volume"):
        assert now[name] == pytest.approx(then[name], rel=0.25), name
    for name, hours in {"start": 6, "repaired": 6, "reported": 24}.items():
        times, expected = pd.to_datetime(now[name]), pd.to_datetime(then[name])
        assert list(times.isna()) == list(expected.isna()), name
        assert abs(times - expected).max() <= pd.Timedelta(hours=hours), name


@pytest.mark.parametrize("name", stored.RUNS)
def test_a_monte_carlo_run_resumes_without_solving_its_chunks_again(folder, recorded, name):
    net, options = stored.network(folder), stored.RUNS[name]
    written = {path: path.stat().st_mtime_ns for path in (folder / name).rglob("*.npy")}
    found = leakkit.montecarlo(net, **options, out=folder / name)
    assert written
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert_holds(stored.of_run(found), recorded[name], rel=1e-6)
    pd.testing.assert_frame_equal(found.readings, leakkit.montecarlo(net, **options).readings, rtol=1e-6)


@pytest.mark.parametrize("name", stored.RUNS)
def test_a_monte_carlo_folder_is_refused_to_another_run(folder, name):
    with pytest.raises(leakkit.OptionError, match="seed"):
        leakkit.montecarlo(stored.network(folder), **stored.RUNS[name] | {"seed": 99}, out=folder / name)


@pytest.mark.parametrize("name", stored.RUNS)
def test_a_monte_carlo_run_of_another_version_resumes(folder, recorded, name):
    record = json.loads((folder / name / "run.json").read_bytes())
    record["run"]["leakkit"] = "0.0.1"
    (folder / name / "run.json").write_text(json.dumps(record))
    found = leakkit.montecarlo(stored.network(folder), **stored.RUNS[name], out=folder / name)
    assert_holds(stored.of_run(found), recorded[name], rel=1e-6)


def test_a_comparison_takes_more_cases(release, folder, recorded):
    then = recorded["comparison"]
    cases = stored.compare(folder, count=3).cases
    assert cases["case"].tolist() == [0, 1, 2]
    # Answers are kept by version, as docs/guides/evaluation.md says. Equal CPU seconds show that they were read back.
    same = then if release.name == f"v{leakkit.__version__}" else ("case", "method", "pipes", "flows")
    assert_holds(stored.plain(cases[:2]), {name: then[name] for name in same})
