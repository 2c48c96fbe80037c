"""What every method must do, and the arguments that they share."""

import numpy as np
import pytest

import leakkit
from leakkit import OptionError
from leakkit.placement import METHODS
from tests.plain import CASES

OWN = {"distance": {}, "structural": {}, "expansion": {}, "entropy": {"samples": 20}}
each_method = pytest.mark.parametrize("method", OWN)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_the_sites_and_scores_its_layout_alike(star, method):
    listed = ["a2", "a4", "b2", "b4", "c2", "c4", "hub"]
    shared = {"watch": ["pa2", "pa3", "pb3", "c3"], "seed": 1, **OWN.get(method, {})}
    found = leakkit.place(star, 2, method=method, candidates=listed, forbidden="a4", installed=["b4"], **shared)
    assert len(found.sensors) == 2
    assert set(found.sensors["element"]) <= set(listed) - {"a4", "b4"}
    assert list(found.installed.index) == ["pressure:b4"]
    assert set(found.watched) == {"pa2", "pa3", "pb3", "pc3", "pc4"}
    assert list(found.curve.index) == [0, 1, 2]
    assert found.curve.loc[2, "sensors"] == tuple(found.sensors.index)
    assert set(found.one_more["sensors"]) > set(found.sensors.index)
    scores = leakkit.score_layout(star, [*found.sensors.index[::-1], "b4"], methods=method, **shared)
    assert scores.to_dict() == pytest.approx(found.figures.to_dict(), rel=1e-3)
    assert method in repr(found)


@each_method
def test_mixed_kinds_keep_to_a_budget_and_repeat(star, method):
    options = {"kinds": ["pressure", "flow"], "costs": {"flow": 2.5, "a4": 9}, "budget": 4.6, **OWN[method]}
    found = leakkit.place(star, method=method, **options)
    assert found.sensors["cost"].sum() <= 4.6
    assert found.sensors["cost"].tolist() == [{"flow": 2.5, "pressure": 1}[kind] for kind in found.sensors["kind"]]
    assert found.curve.equals(leakkit.place(star, method=method, **options).curve)


@each_method
def test_tanks_pumps_valves_and_every_site_taken(small_town, method):
    found = leakkit.place(small_town, 6, method=method, installed=["T", "P", "status:P", "demand:B"], **OWN[method])
    assert sorted(found.sensors["element"]) == list("ABCDEF")
    assert found.one_more is None
    assert np.isfinite(found.figures).all()


@pytest.mark.parametrize("name", ["cmd_pda", "quoted_id", "gpm_emitter_exponent", "pcv_valve", "cmh_rule_12am"])
def test_awkward_networks_without_any_noise(name):
    net = leakkit.load(CASES / f"{name}.inp")
    for method, options in OWN.items():
        found = leakkit.place(net, 1, method=method, noise_m=0, demand_cv=0, **options)
        assert np.isfinite(found.figures.iloc[0])


def test_a_short_budget_is_told(star):
    found = leakkit.place(star, 3, method="entropy", samples=5, budget=2)
    assert found.notes == ("The best layout within the budget has 2 sensors, not 3.",)


def test_an_id_of_both_a_node_and_a_link_needs_no_prefix_among_pressure_sites(net3):
    found = leakkit.place(net3, 1, method="structural", candidates=["101", "103"], forbidden=["101"])
    assert list(found.sensors.index) == ["pressure:103"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": None}, "how many"),
        ({"count": 0}, "count must be"),
        ({"count": 2.5}, "count must be"),
        ({"count": 14}, "only 13 candidate"),
        ({"method": "best"}, "method must be"),
        ({"angles": [10]}, "no option 'angles'"),
        ({"kinds": "level"}, "kinds must be"),
        ({"candidates": ["a9"]}, "no node or link 'a9'"),
        ({"candidates": ["R"]}, "cannot be a candidate"),
        ({"candidates": ["main"], "kinds": "pressure"}, "cannot be a candidate"),
        ({"candidates": ["a1"], "forbidden": ["a1"]}, "No candidate"),
        ({"candidates": 5}, "list of names"),
        ({"forbidden": ["nowhere"]}, "nowhere"),
        ({"watch": []}, "area to watch"),
        ({"watch": ["pa9"]}, "no pipe 'pa9'"),
        ({"costs": {"flow": -1}}, "cost of flow"),
        ({"costs": {"flw": 1}}, "flw"),
        ({"costs": 3}, "costs must"),
        ({"budget": 0.5}, "buys no sensor"),
        ({"leak_flow": 3}, "m³/s"),
        ({"noise_m": float("nan")}, "noise_m"),
        ({"demand_cv": -1}, "demand_cv"),
        ({"rows": 0}, "rows must be"),
        ({"method": "expansion", "angles": []}, "at least one angle"),
        ({"method": "expansion", "angles": [120]}, "An angle"),
        ({"method": "structural", "search": "fast"}, "search must be"),
        ({"method": "entropy", "worst": "no"}, "true or false"),
        ({"method": "entropy", "groups": [["a1"], ["a1"]]}, "two groups"),
        ({"method": "entropy", "estimate": "sampling", "integration": "sparse"}, "needs integration"),
        ({"method": "entropy", "estimate": "sampling", "samples": 100_000}, "too many"),
    ],
)
def test_bad_arguments(star, arguments, message):
    with pytest.raises(OptionError, match=message):
        leakkit.place(star, **{"count": 1, **arguments})


def test_a_layout_must_measure_something(small_town):
    with pytest.raises(OptionError, match="needs a pressure sensor"):
        leakkit.score_layout(small_town, ["T"])
