import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, LeakkitWarning, OptionError, montecarlo
from leakkit.sampling.montecarlo import jobs as montecarlo_jobs, workers as montecarlo_workers
from tests.towns import LOOP, PUMPED, SWITCHED, town


@pytest.fixture(scope="module")
def loop():
    return town(LOOP)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(montecarlo_jobs, "_MOST_SCENARIOS", 128)


def test_the_inflow_has_the_closed_form_distribution(loop):
    inflow = montecarlo(loop, 10_000, sensors=["in"], time=12 * 3600, demand_cv=0.2).summary.loc["flow:in"]
    deviation = 0.2 * np.linalg.norm([6, 9, 15, 3]) / 1e3
    assert inflow["std"] == pytest.approx(deviation, rel=0.03)
    expected = 0.033 + deviation * np.array([0, -1.645, 0, 1.645])
    assert inflow[["mean", "p05", "median", "p95"]].tolist() == pytest.approx(expected, rel=0.01)


def test_each_scenario_is_epanets_solution_for_its_demands(net3):
    leak = Leak(pipe="123", diameter=0.03)
    sensors = [f"{kind}:{name}" for kind in ("pressure", "demand") for name in net3.junction_ids]
    for _, row in montecarlo(net3, 3, sensors=sensors, time=18_000, leaks=leak).readings.iterrows():
        state = leakkit.solve(
            net3, 18_000, demands=dict(zip(net3.junction_ids, row.iloc[92:184], strict=True)), leaks=leak
        )
        np.testing.assert_allclose(row.iloc[:92], state.pressure.iloc[:92], atol=1e-3)
        assert row["leak:123"] == pytest.approx(state.leaks.item(), rel=1e-4)


def test_demands_are_drawn_anew_at_each_step():
    found = montecarlo(town(PUMPED, SWITCHED), 400, sensors=["demand:d"], duration=8 * 3600, demand_cv=0.2)
    demand = found.readings["demand:d"].unstack()
    np.testing.assert_allclose(demand.mean(), [0.005] * 6 + [0.01] * 3, rtol=0.04)
    assert np.abs(demand.corr() - np.eye(9)).max().max() < 0.2
    np.testing.assert_allclose(found.summary["std"], demand.std())


@pytest.mark.parametrize("duration", [0, 4 * 3600])
def test_threads_and_folders_change_nothing(small_chunks, tmp_path, duration):
    net = town(PUMPED, SWITCHED)
    options = {"count": 300, "duration": duration, "correlation_length": 300, "seed": 5}
    alone = montecarlo(net, **options).readings
    assert alone.equals(montecarlo(net, **options, n_jobs=3, out=tmp_path).readings)
    assert not alone.duplicated().any()
    assert not alone.equals(montecarlo(net, **{**options, "seed": 6}).readings)


def test_only_missing_and_damaged_chunks_are_solved_again(loop, small_chunks, tmp_path, monkeypatch):
    whole = montecarlo(loop, 700, out=tmp_path).readings
    chunks = tmp_path / "chunks"
    (chunks / "0000001.json").unlink()
    (chunks / "0000002.npy").write_bytes((chunks / "0000002.npy").read_bytes()[:500])
    (chunks / "0000004.npy").write_bytes((chunks / "0000004.npy").read_bytes()[:-8] + bytes(8))
    solved, usual = [], montecarlo_jobs.Job.chunk
    monkeypatch.setattr(montecarlo_jobs.Job, "chunk", lambda job, number: solved.append(number) or usual(job, number))
    assert montecarlo(loop, 700, out=tmp_path).readings.equals(whole)
    assert solved == [1, 2, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"count": 11}, "count"),
        ({"time": 60}, "times"),
        ({"sensors": ["b"]}, "sensors"),
        ({"demand_cv": 0.1}, "demand noise"),
        ({"groups": {"b": 1, "c": 1}}, "demand noise"),
        ({"leaks": Leak(pipe="ab", flow=1e-3)}, "leaks"),
        ({"net": town(LOOP.replace("r 60", "r 61"))}, "network"),
    ],
)
def test_another_runs_folder_is_refused(loop, tmp_path, change, message):
    options = {"net": loop, "count": 10, "out": tmp_path}
    montecarlo(**options)
    with pytest.raises(OptionError, match=f"differs in: {message}"):
        montecarlo(**options | change)


def test_a_folder_keeps_the_chunk_size_with_which_it_was_begun(loop, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(montecarlo_jobs, "_MOST_SCENARIOS", 128)
        whole = montecarlo(loop, 300, out=tmp_path).readings
    (tmp_path / "chunks" / "0000001.json").unlink()
    assert montecarlo(loop, 300, out=tmp_path).readings.equals(whole)


def test_a_released_run_that_was_conditioned_on_tanks_opens_whole(net3, tmp_path):
    """Release 0.1.0 wrote the folder for this call. Its hash of the readings holds solved values to the last digit."""
    stored = Path(__file__).parents[1] / "data" / "montecarlo-1-tanks"
    folder = shutil.copytree(stored, tmp_path / "run")
    table = pd.read_csv(stored / "si.csv", index_col=0, parse_dates=True)
    options = {"sensors": ["pressure:123", "flow:20"], "at": table.index[0], "out": folder}
    found = montecarlo(net3, 8, scada=leakkit.Scada.from_si(table, net3), **options)
    np.testing.assert_array_equal(found.readings, np.load(stored / "chunks" / "0000000.npy"))
    with pytest.raises(OptionError, match="differs in: readings"):
        montecarlo(
            net3, 8, scada=leakkit.Scada.from_si(table.assign(**{"level:1": table["level:1"] + 0.1}), net3), **options
        )


@pytest.mark.parametrize("version", [1, 2])
def test_a_conditioned_run_resumes_only_with_its_network_and_readings(loop, tmp_path, version):
    """Never write the record of version 1 again: release 0.1.0 wrote it for the first call here."""

    def run(*flows, net=loop):
        table = pd.DataFrame({"flow:in": flows}, pd.date_range("2024-01-01", periods=len(flows), freq="h"))
        return montecarlo(net, 5, sensors=["b"], scada=leakkit.Scada.from_si(table, net), at="2024-01-01", out=tmp_path)

    if version == 1:
        shutil.copy(Path(__file__).parents[1] / "data" / "montecarlo-1-conditioned.json", tmp_path / "run.json")
    assert run(0.03125, 0.0625).readings.equals(run(0.03125, 0.0625, 0.01).readings)
    with pytest.raises(OptionError, match="differs in: readings"):
        run(0.03, 0.0625)
    with pytest.raises(OptionError, match="differs in: network"):
        run(0.03125, 0.0625, net=town(LOOP.replace("b c 400", "b c 401")))


def test_the_origin_has_two_spellings(loop):
    table = pd.DataFrame({"flow:in": [0.03, 0.03]}, pd.date_range("2024-01-01", periods=2, freq="h"))
    options = {"count": 5, "scada": leakkit.Scada.from_si(table, loop)}
    new, old = (montecarlo(loop, **options, **{key: "2023-12-31 12:00"}) for key in ("origin", "pattern_origin"))
    assert new.readings.equals(old.readings)
    assert not new.readings.equals(montecarlo(loop, **options).readings)


def test_a_later_format_and_a_foreign_record_are_refused(loop, tmp_path):
    montecarlo(loop, 10, out=tmp_path)
    record = tmp_path / "run.json"
    for text, message in (
        (json.dumps(json.loads(record.read_text()) | {"version": 99}), "newer leakkit"),
        ("[", "not a leakkit montecarlo file"),
    ):
        record.write_text(text)
        with pytest.raises(OptionError, match=message):
            montecarlo(loop, 10, out=tmp_path)


def test_a_failed_scenario_is_left_out_and_counted(loop, monkeypatch, tmp_path):
    usual = montecarlo_jobs.run_many

    def failing(*arguments, **options):
        traces = usual(*arguments, **options)
        traces.failed[3] = True
        return traces

    monkeypatch.setattr(montecarlo_jobs, "run_many", failing)
    with pytest.warns(LeakkitWarning, match="1 of 10"):
        found = montecarlo(loop, 10, sensors=["b"])
    assert found.failed.tolist() == [3]
    assert found.summary["mean"].item() == pytest.approx(found.readings.drop(3).mean().item())
    found.save(tmp_path)
    assert (tmp_path / "readings.csv").read_text().splitlines()[4] == "3,"


@pytest.mark.parametrize("duration", [0, 7200])
def test_tables_and_plots_are_in_litres(loop, tmp_path, duration):
    from matplotlib.figure import Figure

    found = montecarlo(loop, 20, sensors=["b", "in"], duration=duration)
    found.save(tmp_path)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "readings.csv")["flow_lps:in"], found.readings["flow:in"] * 1e3, rtol=1e-6
    )
    summary = pd.read_csv(tmp_path / "summary.csv").iloc[-1]
    assert (summary["sensor"], summary["max"]) == ("flow_lps:in", pytest.approx(found.summary["max"].iloc[-1] * 1e3))
    ax = found.plot("flow:in", ax=Figure().subplots())
    label, (low, high) = (ax.get_ylabel(), ax.get_ylim()) if duration else (ax.get_xlabel(), ax.get_xlim())
    assert (ax.get_title("left"), label, low < summary["median"] < high) == ("flow:in", "Flow (L/s)", True)


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 180
    while len(list(folder.glob("chunks/0*.json"))) < count and time.monotonic() < deadline:
        time.sleep(0.005)


def test_a_killed_command_resumes(net3, tmp_path):
    arguments = ["montecarlo", "Net3", "--count", "100000", "--sensor", "pressure:123", "--out", str(tmp_path)]
    with subprocess.Popen([sys.executable, "-m", "leakkit", *arguments]) as process:
        wait_for_chunks(tmp_path, 2)
        process.kill()
    assert 2 <= len(list(tmp_path.glob("chunks/0*.json"))) < 25
    options = {"count": 100_000, "sensors": ["pressure:123"]}
    assert montecarlo(net3, out=tmp_path, **options).readings.equals(montecarlo(net3, **options).readings)
    assert not list(tmp_path.glob("chunks/.*"))


def test_a_cluster_that_loses_a_worker_gives_the_same_result(net3, tmp_path):
    distributed = pytest.importorskip("distributed")
    options, left = {"count": 100_000, "sensors": ["pressure:123"], "correlation": 0.3}, []
    expected = montecarlo(net3, **options).readings
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_port": 0,
        "local_directory": str(tmp_path / "dask"),
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as cluster:
        victim = cluster.workers[0].pid

        def kill():
            wait_for_chunks(tmp_path, 3)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            left.append(25 - len(list(tmp_path.glob("chunks/0*.json"))))

        killer = threading.Thread(target=kill)
        killer.start()
        found = montecarlo(net3, out=tmp_path, scheduler=cluster.scheduler_address, **options)
        killer.join()
    assert left[0] > 0
    assert found.readings.equals(expected)


def test_a_scheduler_that_does_not_answer_is_named(loop, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(montecarlo_workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(OptionError, match="No Dask scheduler answers"):
            montecarlo(loop, 5, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
