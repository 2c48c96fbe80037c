import itertools

import numpy as np
import pytest
from scipy import stats

import leakkit
from leakkit.network.sensors import Sensor
from leakkit.placement.distance.design import SimulatedLeaks
from leakkit.placement.distance.signal_model import SignalModel
from leakkit.placement.distance.surrogate import Surrogate
from leakkit.search.subsets import Limits, local_search
from leakkit.simulation.cases import Cases
from leakkit.simulation.town import Mismatch


def made_up(signal, shared, metres):
    sensors = tuple(Sensor("pressure", str(at), at) for at in range(signal.shape[1]))
    pipes = np.arange(signal.shape[2])
    return SignalModel(sensors, [], pipes, np.ones(len(pipes)), metres, signal.astype("f4"), shared.astype("f4"))


def along_a_line(sites, seed):
    random, place = np.random.default_rng(seed), np.linspace(0, 1, 40)
    signal = 6 * np.exp(-np.abs(random.random((sites, 1)) - place) * 4) * random.uniform(0.3, 1, (2, sites, 1))
    return made_up(signal, random.normal(0, 0.5, (2, sites, 3)), 1000 * np.abs(place[:, None] - place))


def test_each_branch_gets_a_sensor_at_its_end_and_the_hub_one_to_compare_with(star):
    found = leakkit.place(star, 4)
    assert sorted(found.sensors["element"]) == ["a4", "b4", "c4", "hub"]
    assert found.curve["mean_distance_m"].is_monotonic_decreasing
    assert found.by_pipe.mean() == pytest.approx(found.figures["mean_distance_m"])


def test_installed_sensors_and_the_watched_area_steer_the_choice(star):
    assert leakkit.place(star, 1, installed=["a4", "c4", "hub"]).sensors["element"].item() == "b4"
    assert set(leakkit.place(star, 2, watch=["pc2", "pc3", "pc4"]).sensors["element"]) <= {"c1", "c2", "c3", "c4"}


def test_noise_and_small_leaks_lengthen_the_search(star):
    def metres(**options):
        return leakkit.score_layout(star, ["a4", "b4", "c4"], methods="distance", **options)["mean_distance_m"]

    usual = metres()
    for worse in ({"noise_m": 1.0}, {"demand_cv": 0.8}, {"leak_flow": 0.0005}, {"rows": 1}):
        assert metres(**worse) > usual


def test_a_leak_too_small_to_see_is_told(star):
    assert "cannot tell" in leakkit.place(star, 1, leak_flow=1e-6).notes[0]


def test_two_leaks_are_confused_as_often_as_the_closed_form_says():
    signal, shared = np.array([[[9.0, 7.0], [7.0, 9.0]]]), np.array([[[1.0], [0.5]]])
    shared = np.concatenate([shared, shared[:, ::-1]], axis=2)
    gap = signal[0, :, 0] - signal[0, :, 1]
    apart = np.sqrt(gap @ np.linalg.solve(np.eye(2) + shared[0] @ shared[0].T, gap))
    found = SimulatedLeaks(made_up(signal, shared, 1 - np.eye(2)), 0).distances([0, 1]).mean()
    assert found == pytest.approx(stats.norm.sf(apart / 2), abs=0.012)


@pytest.mark.parametrize("seed", range(4))
def test_adding_a_site_equals_starting_afresh_and_the_screen_keeps_the_best(seed):
    surrogate, sites = Surrogate(along_a_line(60, seed), seed), np.arange(2, 60)
    afresh = np.array([surrogate.value([0, 1, site]) for site in sites])
    found = surrogate.extend([0, 1], sites)
    assert found[np.isfinite(found)] == pytest.approx(afresh[np.isfinite(found)], rel=1e-6)
    assert found.argmin() == afresh.argmin()


@pytest.mark.parametrize("seed", range(4))
def test_the_search_comes_close_to_brute_force(seed):
    surrogate = Surrogate(along_a_line(12, seed), seed)
    layout = local_search(surrogate.value, surrogate.extend, Limits(3, np.ones(12)), sweeps=3)
    assert surrogate.value(layout) <= 1.02 * min(map(surrogate.value, itertools.combinations(range(12), 3)))


def test_locate_does_better_with_the_layout_than_with_neighbouring_sensors(star):
    chosen = list(leakkit.place(star, 3).sensors.index)
    huddled = ["pressure:hub", "pressure:a1", "pressure:a2"]
    cases = list(itertools.islice(Cases(star, [0.003], sensors=chosen + huddled, mismatch=Mismatch(noise_m=0.01)), 8))

    def metres(case, layout):
        scada = leakkit.Scada.from_si(case.scada.readings[layout], star)
        return star.distances(case.pipes)[leakkit.locate(star, scada, since=case.since).best].item()

    assert sum(metres(case, chosen) for case in cases) < sum(metres(case, huddled) for case in cases)
