"""What every localisation method promises. The readings come from networks that differ from their models."""

import json

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.evaluation import pipes_away
from leakkit.localisation import METHODS
from tests.study import FLOW_METERS, MANOMETERS, readings, town

pytestmark = pytest.mark.parametrize("method", METHODS)
ERRORS = {"diameter_error": 0.05, "roughness_error": 0.1, "demand_error": 0.1, "demand_cv": 0.02}
ERRORS |= {"noise_m": 0.005, "offset_m": 0.3, "flow_noise": 0.002}
WITH_PROBABILITIES = ("bayes", "poulakis", "evidence")


@pytest.fixture(scope="module")
def net():
    return town()


@pytest.fixture(scope="module")
def case(net):
    return readings(net, MANOMETERS + FLOW_METERS, {"P-26": 60}, rows=6, reference=6, **ERRORS)


def run(net, case, method, change=lambda table: table, **options):
    scada = leakkit.Scada.from_si(change(case[0].readings.copy()), net)
    return leakkit.locate(net, scada, method=method, **{"since": case[1]} | options)


def is_near(net, found, pipe="P-26"):
    # The regularised method aims at an area, not at a pipe.
    if found.method == "regularised":
        return pipes_away(net, found.best, pipe) <= 2
    return pipes_away(net, found.best, pipe) <= 1


def test_the_answer_is_near_and_well_formed(net, case, method):
    before = case[0].readings.copy()
    found = leakkit.locate(net, case[0], since=case[1], method=method)
    table = found.candidates
    pd.testing.assert_frame_equal(case[0].readings, before)
    assert is_near(net, found)
    assert (found.method, found.suspect_rows, found.reference_rows) == (method, 6, 6)
    assert sorted(table.index) == sorted(net.pipe_ids)
    assert table["score"].is_monotonic_decreasing
    assert found.explained > 0.8
    assert found.combinations is None
    assert (found.leak_probability is None) == (method != "bayes")
    content = found.to_dict()
    assert json.loads(json.dumps(content, allow_nan=False)) == content
    assert [one["pipe"] for one in content["candidates"]] == list(table.index)
    if method in WITH_PROBABILITIES:
        assert table["probability"].sum() == pytest.approx(1)
        assert table["probability"][list(found.search_area.pipes)].sum() >= found.search_area.level == 0.9
    else:
        assert table["probability"].isna().all()
        assert table["score"].between(0, 1).all()
        assert table["score"].iloc[0] == 1
    flow = found.details["flow_lps"] / 1e3 if method == "regularised" else table["flow"].iloc[0]
    assert flow == pytest.approx(0.06, rel=0.5 if method == "regularised" else 0.2)


def test_the_same_readings_in_any_order_give_the_same_answer(net, case, method):
    first, again = run(net, case, method), run(net, case, method)
    pd.testing.assert_frame_equal(first.candidates, again.candidates, check_exact=True)
    assert run(net, case, method, lambda table: table.iloc[::-1, ::-1]).best == first.best


def test_reference_rows_cancel_a_sensors_offset(net, case, method):
    assert is_near(net, run(net, case, method, lambda table: table + 3.0 * (table.columns == "pressure:J-30")))


def test_a_repair_serves_as_well_as_a_start(net, case, method):
    index = case[0].readings.index
    found = run(net, case, method, lambda table: table.set_axis(index[::-1]), since=None, until=index[6])
    assert is_near(net, found)


def test_gaps(net, case, method):
    def with_gaps(table):
        table.iloc[:6, 0] = table.iloc[6:, 1] = table.iloc[9] = np.nan
        return table.mask(np.random.default_rng(0).random(table.shape) < 0.15)

    assert is_near(net, run(net, case, method, with_gaps))


@pytest.mark.parametrize("kind", ["flow", "pressure"])
def test_one_kind_of_sensor(net, case, method, kind):
    found = run(net, case, method, lambda table: table.filter(like=kind))
    assert pipes_away(net, found.best, "P-26") <= 2


@pytest.mark.parametrize("reference", [0, 1])
def test_one_row(net, method, reference):
    case = readings(net, MANOMETERS + FLOW_METERS, {"P-26": 150}, reference=reference, roughness_error=0.05)
    found = run(net, case, method)
    assert (found.suspect_rows, found.reference_rows) == (1, reference)
    assert is_near(net, found)


@pytest.mark.parametrize("sensor", ["flow:P-01", "pressure:J-18"])
def test_one_sensor_gives_no_confident_answer(net, case, method, sensor):
    found = run(net, case, method, lambda table: table[[sensor]])
    assert any("told apart" in one for one in found.warnings) or found.candidates["probability"].iloc[0] < 0.3


def test_no_leak_is_not_passed_off_as_one(net, method):
    found = run(net, readings(net, MANOMETERS + FLOW_METERS, {}, rows=12, reference=12, **ERRORS), method)
    assert any("no leak" in one for one in found.warnings) or found.leak_probability < 0.5


def test_readings_that_match_the_model_exactly(net, method):
    found = run(net, readings(net, MANOMETERS + FLOW_METERS, {}, rows=5, reference=5), method)
    assert found.candidates["score"].notna().all()
    assert any("no leak" in one for one in found.warnings) or found.leak_probability < 0.5


def test_only_allowed_pipes_are_candidates(net, case, method):
    found = run(net, case, method, pipes=["P-02", "P-27", "P-40"])
    assert sorted(found.candidates.index) == ["P-02", "P-27", "P-40"]
    assert found.best == "P-27"
    assert run(net, case, method, pipes=["P-40"]).best == "P-40"


def test_weights_decide_what_the_readings_cannot(net, case, method):
    options = {"rho": 0.1} if method == "regularised" else {}  # one sensor is too few to choose ρ by
    for favourite in ("P-12", "P-46"):
        weights = dict.fromkeys(net.pipe_ids, 1.0) | {favourite: 1000.0}
        assert run(net, case, method, lambda table: table[["flow:P-01"]], prior=weights, **options).best == favourite


@pytest.mark.parametrize(("leaks", "able"), [(2, ("bayes", "poulakis")), ("auto", ("bayes",))])
def test_several_leaks_are_found_or_refused(net, method, leaks, able):
    case = readings(net, MANOMETERS + FLOW_METERS, {"P-26": 114, "P-42": 90}, rows=6, reference=6, **ERRORS)
    if method not in able:
        with pytest.raises(leakkit.OptionError, match=f"{method}.*--leaks.*bayes"):
            run(net, case, method, leaks=leaks)
        return
    found = run(net, case, method, leaks=leaks)
    first, second = sorted(found.combinations["pipes"].iloc[0])
    assert max(pipes_away(net, first, "P-26"), pipes_away(net, second, "P-42")) <= 1
    assert found.combinations["probability"].is_monotonic_decreasing
    assert sum(found.to_dict()["combinations"][0]["flows_lps"]) == pytest.approx(114 + 90, rel=0.2)


def test_an_unknown_option_is_refused(net, case, method):
    with pytest.raises(leakkit.OptionError, match="no option 'colour'"):
        run(net, case, method, colour=1)


@pytest.mark.parametrize("levels", [True, False])
def test_a_network_with_tanks_and_pumps(net3, method, levels):
    leak = leakkit.Leak(pipe="231", flow=0.06, start=86400)
    errors = {"diameter_error": 0.02, "roughness_error": 0.02, "demand_error": 0.02, "demand_cv": 0.02}
    scada = leakkit.simulate(net3, sensors=20, leaks=leak, step=3600, **errors).scada
    case = scada, scada.readings.index[24]
    found = run(net3, case, method, lambda table: table if levels else table.filter(regex="pressure|flow"))
    assert pipes_away(net3, found.best, "231") <= 3
