import numpy as np
import pytest

import leakkit
from leakkit.detection.published.experiment.scenarios import Observer, Scenarios
from leakkit.detection.published.inputs import LeakSize, junction_sensors
from leakkit.detection.published.sign.statistics import exact_level
from leakkit.sampling.demands import DemandNoise
from tests.detection.published.test_pressure_comparison import FORK

SMALL = {"leak_flow": 0.006, "per_site": 3, "no_leak": 6, "nights": 1, "realisations": 3}


@pytest.fixture
def fork(tmp_path):
    (tmp_path / "fork.inp").write_text(FORK)
    return leakkit.load(tmp_path / "fork.inp")


def test_scenarios_without_noise_are_epanets_run_across_days(net3):
    scenarios = Scenarios(net3, np.array([-1, 13]), LeakSize.of(None, 2e-3), DemandNoise.of(net3, 0.0), 0)
    times = np.array([3, 24, 29, 50]) * 3600
    traces = scenarios.run(np.arange(2), times, junction_sensors(net3, None, "sensors"))
    for readings, leaks in zip(traces.readings, [(), leakkit.Leak(junction="109", coefficient=2e-3)], strict=True):
        expected = leakkit.run(net3, duration=50 * 3600, leaks=leaks).pressure.loc[times, net3.junction_ids]
        assert readings == pytest.approx(expected.to_numpy(), abs=0.005)


def test_a_scenario_does_not_depend_on_those_beside_it(net3):
    scenarios = Scenarios(net3, np.full(4, -1), LeakSize.of(0.01, None), DemandNoise.of(net3, 0.3), 0)
    sensors, times = junction_sensors(net3, "109", "sensors"), np.array([7200])
    together = scenarios.run(np.arange(4), times, sensors).readings
    assert scenarios.run(np.array([2]), times, sensors).readings == pytest.approx(together[2:3], abs=1e-4)
    assert together.std() > 0.01


def test_false_positives_are_at_the_binomial_level_on_net3(net3):
    found = leakkit.run_experiment(net3, leak_flow=0.01, per_site=0, no_leak=150, nights=1, realisations=3)
    ratios = (found.p_values(["109", "141", "169", "205", "229", "255"]) < 0.2).mean()
    assert ratios.mean() == pytest.approx(exact_level(5, 0.2), abs=0.06)


def test_a_leak_is_seen_on_its_own_branch_only(fork):
    found = leakkit.run_experiment(fork, **{**SMALL, "leak_flow": 0.02, "nights": 2, "per_site": 10, "realisations": 9})
    missed = {name: found.ratios(name, sites="B", significance=0.02)["false_negative"] for name in "ABC"}
    assert missed == {"A": 1, "B": 0, "C": 1}
    assert not found._below[:, 0].any()  # the total alone sets A's pressure, so every pair there is a tie


def test_the_result_does_not_depend_on_the_cores(fork, monkeypatch):
    joblib = pytest.importorskip("joblib")
    monkeypatch.setattr(Observer, "block_size", 4)
    one = leakkit.run_experiment(fork, noise_m=0.1, **SMALL)
    with joblib.parallel_config("threading"):
        two = leakkit.run_experiment(fork, noise_m=0.1, n_jobs=2, **SMALL)
    assert one.p_values().equals(two.p_values())
    assert one._below[:, 0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": "R"}, "no junction 'R'"),
        ({"sensors": []}, "at least one junction"),
        ({"per_site": 0, "no_leak": 0}, "number of scenarios"),
        ({"no_leak": 10**12}, "number of scenarios"),
        ({"leak_coefficient": 1e-3}, "one of"),
    ],
)
def test_refusals(fork, options, message):
    with pytest.raises(leakkit.OptionError, match=message):
        leakkit.run_experiment(fork, **{**SMALL, **options})
