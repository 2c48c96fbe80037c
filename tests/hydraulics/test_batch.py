import pickle

import numpy as np
import pandas as pd
import pytest

from leakkit import Leak, LeakkitWarning, OptionError, compare_with_epanet, load, solve, solve_batch
from leakkit.hydraulics.kernel import system
from leakkit.network.loading import from_text
from tests.plain import PACKAGED, TOWN

FIELDS = ("head", "pressure", "demand", "flow")


@pytest.fixture(scope="module")
def town():
    return from_text(TOWN, "town")


def demands_of(net, count):
    return net.demands_at(0) * np.maximum(np.random.default_rng(0).normal(1, 0.3, (count, net.n_junctions)), 0)


def assert_row(batch, row, state):
    for name, tolerance in zip(FIELDS, (1e-3, 1e-3, 2e-6, 2e-6), strict=True):
        pd.testing.assert_series_equal(
            getattr(batch, name).loc[row], getattr(state, name), check_names=False, rtol=0, atol=tolerance
        )


@pytest.mark.parametrize("name", ["net3", "ctown", "ltown"])
def test_the_kernel_solves_the_benchmark_networks_as_epanet_does(request, name):
    found = compare_with_epanet(request.getfixturevalue(name), scenarios=12)
    assert (found.scenarios, found.by_epanet, found.failed) == (12, 0, 0)
    assert found.head.max() < 2e-4
    assert found.flow.max() < 1e-6


@pytest.mark.parametrize("name", ["Anytown_multipointcurves", "Balerma", "ky8", "Richmond_skeleton", "BWSN_Network_1"])
def test_packaged_networks(name):
    found = compare_with_epanet(load(next(path for path in PACKAGED.values() if path.stem == name)), scenarios=3)
    assert (found.scenarios, found.by_epanet) == (3, 0)
    assert found.head.max() < 1e-3


@pytest.mark.parametrize("engine", ["kernel", "epanet"])
def test_each_row_is_the_snapshot_with_the_same_arguments(town, engine):
    index = pd.Index(["dry", "wet", "burst"])
    demands = pd.DataFrame({"D": [4e-3, 6e-3, 5e-3], "B": [2e-3, 3e-3, 1e-3]}, index)
    levels = pd.DataFrame({"T": [2.0, 3.0, 2.5], "S": [57.0, 58.0, 59.0]}, index)
    settings = pd.DataFrame({"V": [20.0, 22.0, 24.0], "P": [1.0, 0.98, 1.03]}, index)
    leaks = [
        None,
        Leak(junction="C", flow=1e-3),
        [Leak(pipe="BD", diameter=0.01), Leak(pipe="BD", coefficient=1e-5, exponent=1)],
    ]
    shared = {"time": 7200, "statuses": {"CD": "closed"}}
    batch = solve_batch(town, demands, levels=levels, settings=settings, leaks=leaks, engine=engine, **shared)
    assert batch.by_epanet.tolist() == [engine == "epanet"] * 3
    for row, own in zip(index, leaks, strict=True):
        state = solve(
            town,
            demands=demands.loc[row],
            levels=levels.loc[row],
            settings=settings.loc[row],
            leaks=own or (),
            **shared,
        )
        assert_row(batch, row, state)
        np.testing.assert_allclose(batch.leaks.loc[row].iloc[: len(state.leaks)], state.leaks, rtol=1e-5)


def test_roughness_and_diameters_are_those_of_an_edited_file(town):
    diameters = town.links.diameter[town.pipe_ids].clip(upper=0.2).to_numpy()
    batch = solve_batch(town, roughness=pd.DataFrame({"BD": [120, 70]}), diameters=[diameters, diameters])
    edited = TOWN.replace("600 250", "600 200")
    assert not batch.by_epanet.any()
    assert_row(batch, 0, solve(from_text(edited, "narrow")))
    assert_row(batch, 1, solve(from_text(edited.replace("150 120", "150 70"), "rough")))


@pytest.mark.parametrize(("steps", "handed"), [(100, 0), (1, 4)])
def test_only_scenarios_that_do_not_converge_go_to_epanet(town, monkeypatch, steps, handed):
    monkeypatch.setattr(system, "_MAX_STEPS", steps)
    levels = pd.DataFrame({"T": [3, 6, 3, 3]})
    demands = pd.DataFrame({"F": [1e-3, 1e-3, 2e-3, 0.09]})
    batch = solve_batch(town, demands, levels=levels)
    assert batch.by_epanet.sum() == handed
    assert f"{handed} by EPANET" in repr(batch)
    for row in range(4):
        assert_row(batch, row, solve(town, demands=demands.loc[row], levels=levels.loc[row]))


def test_scenarios_of_the_kernel_and_of_epanet_share_a_batch(town, monkeypatch):
    monkeypatch.setattr(system.System, "has_cut_off_leak", lambda _, which, __: which % 2 == 1)
    levels = pd.DataFrame({"T": [3, 6, 3, 3]})
    demands = pd.DataFrame({"F": [1e-3, 1e-3, 2e-3, 0.09]})
    batch = solve_batch(town, demands, levels=levels)
    assert batch.by_epanet.tolist() == [False, True, False, True]
    assert "2 by EPANET" in repr(batch)
    for row in range(4):
        assert_row(batch, row, solve(town, demands=demands.loc[row], levels=levels.loc[row]))


def test_a_failed_scenario_has_its_cause_and_spares_the_rest(town):
    demands = pd.DataFrame({"B": [1e-3, np.nan, 1e-3, 1e-3, 2e-3]})
    roughness, levels = pd.DataFrame({"AB": [100, 100, -1, 100, 100]}), pd.DataFrame({"T": [3, 3, 3, 60, 3]})
    with pytest.warns(LeakkitWarning, match="3 of 5 scenarios failed"):
        batch = solve_batch(town, demands, roughness=roughness, levels=levels)
    for row, cause in {1: "demand of B", 2: "roughness of AB", 3: "level of T"}.items():
        assert cause in batch.failures[row]
    assert batch.head.isna().all(axis=1).tolist() == batch.flow.isna().any(axis=1).tolist() == [0, 1, 1, 1, 0]


@pytest.mark.parametrize("leaky", [False, True])
def test_results_do_not_depend_on_threads_chunks_or_layout(net3, leaky):
    demands = demands_of(net3, 75)
    leaks = [Leak(pipe=pipe, diameter=0.02) for pipe in net3.pipe_ids[:75]] if leaky else None
    before, whole = demands.copy(), solve_batch(net3, demands, leaks=leaks)
    others = [solve_batch(net3, table, 3, leaks=leaks) for table in (np.asfortranarray(demands), pd.DataFrame(demands))]
    named = pd.DataFrame(demands, columns=net3.junction_ids).iloc[:, ::-1]
    others.append(pickle.loads(pickle.dumps(solve_batch(net3, named, leaks=leaks))))
    part = solve_batch(net3, demands[30:37], leaks=leaks and leaks[30:37])
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[30:37])
        for other in others:
            pd.testing.assert_frame_equal(getattr(other, name), getattr(whole, name), check_exact=True)
    np.testing.assert_array_equal(demands, before)


def test_only_some_nodes_and_links(net3):
    demands = demands_of(net3, 5)
    whole, some = solve_batch(net3, demands), solve_batch(net3, demands, nodes=["123", "River", 1], links=[])
    pd.testing.assert_frame_equal(some.pressure, whole.pressure[["123", "River", "1"]])
    assert some.flow.shape == (5, 0)
    assert solve_batch(net3, demands[:0]).head.shape == (0, 97)
    assert solve_batch(net3, demands[0]).head.equals(whole.head[:1])


def test_cut_off_nodes_are_nan_with_a_warning(town):
    with pytest.warns(LeakkitWarning, match="cut off E, F"):
        batch = solve_batch(town, pd.DataFrame({"B": [0.001, 0.002]}), statuses={"V": "closed"})
    assert batch.head.columns[batch.head.isna().any()].tolist() == ["E", "F"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demands": np.ones((3, 5))}, r"each of the 6 junctions of town; got the shape \(3, 5\)"),
        ({"demands": pd.DataFrame({"T": [1.0]})}, "no junction 'T'. It is a tank"),
        ({"demands": pd.DataFrame([[1.0, 2.0]], columns=["B", "B"])}, "more than one column for B"),
        ({"demands": pd.DataFrame({"B": ["much"]})}, "table of numbers"),
        ({"demands": np.zeros((3, 6)), "leaks": [None]}, "demands has 3, leaks has 1"),
        ({"demands": pd.DataFrame({"B": [0, 0]}, [1, 2]), "levels": pd.DataFrame({"T": [3, 3]}, [2, 1])}, "labels"),
        ({"levels": pd.DataFrame({"B": [1.0]})}, "B is a junction"),
        ({"settings": pd.DataFrame({"AB": [1.0]})}, "has no setting"),
        ({"diameters": pd.DataFrame({"P": [1.0]})}, "P is a pump"),
        ({"leaks": ["AB"]}, "Leak objects"),
        ({"nodes": ["Z"]}, "no node 'Z'"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"engine": "wntr"}, "kernel, epanet"),
        ({"law": "cheng"}, "roughness as a height"),
        ({"law": "quadratic", "engine": "epanet"}, "EPANET does not have"),
    ],
)
def test_bad_arguments(town, arguments, message):
    with pytest.raises(OptionError, match=message):
        solve_batch(town, **arguments)
