import numpy as np
import pytest

from leakkit import Leak, LeakkitWarning, OptionError, sensitivity, solve
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import linearise
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.sensitivities import differences
from leakkit.network.loading import from_text
from leakkit.network.sensors import find_sensors
from tests.plain import TOWN

SENSORS = {
    "net3": ["pressure:123", "pressure:253", "flow:329", "flow:335"],
    "ctown": ["J302", "J14", "J317", "flow:PU1", "flow:v1"],
    "ltown": ["n1", "n415", "n769", "flow:p227", "flow:PUMP_1", "flow:PRV-3"],
}


def assert_within_a_percent(found, expected, largest):
    assert (abs(np.asarray(found) - np.asarray(expected)).max(axis=1) <= 0.01 * np.asarray(largest) + 1e-9).all()


@pytest.mark.parametrize("against", ["outflow", "midpoint", "resistance"])
@pytest.mark.parametrize("name", SENSORS)
def test_adjoint_and_differences_agree_on_the_benchmark_networks(request, name, against):
    net = request.getfixturevalue(name)
    solution, sensors = engine(net).solve(Scenario()), find_sensors(net, SENSORS[name])
    exact = getattr(linearise(net, solution, sensors), against)
    count = net.n_junctions if against == "outflow" else len(net.pipe_ids)
    columns = np.union1d(np.arange(0, count, count // 6), abs(exact).argmax(axis=1))
    found = differences(net, solution, sensors, against, columns, None)
    largest = abs(exact).max(axis=1)
    assert_within_a_percent(found, exact[:, columns], np.maximum(largest, 1e-4 * np.median(largest)))


@pytest.mark.parametrize("against", ["outflow", "midpoint", "resistance"])
@pytest.mark.parametrize("extra", ["", "Demand Model PDA\nRequired Pressure 45\n", "[LEAKAGE]\nBC 3 0.1\n"])
def test_they_agree_with_the_options_of_a_snapshot(against, extra):
    town, sensors = from_text(TOWN + extra, "town"), ["C", "head:B", "flow:AB", "flow:BD"]
    state = {"time": 7200, "levels": {"T": 2}, "leaks": Leak(pipe="BD", diameter=0.01), "against": against}
    exact, found = (sensitivity(town, sensors, method=method, **state) for method in ("adjoint", "differences"))
    assert exact.index.tolist() == sensors
    assert exact.columns.equals(town.junction_ids if against == "outflow" else town.pipe_ids)
    assert_within_a_percent(found, exact, exact.abs().max(axis=1))


def test_one_pipe_has_a_closed_form():
    net = from_text(
        "[JUNCTIONS]\nJ 0 5\n[RESERVOIRS]\nR 50\n[PIPES]\nP R J 1000 100 110\n[OPTIONS]\nUnits LPS\n", "pipe"
    )
    loss, flow = 50 - solve(net).head["J"], 0.005
    slope, bend = 1.852 * loss / flow, 1.852 * 0.852 * loss / flow**2
    for options, expected in [
        ({}, [-slope, 1]),
        ({"against": "midpoint"}, [-slope / 2, 1]),
        ({"against": "resistance"}, [-loss, 0]),
        ({"order": 2}, [-bend, 0]),
        ({"order": 2, "against": "midpoint"}, [-bend / 2, 0]),
        ({"method": "differences", "step": flow}, [-(2**1.852 - 1) * loss / flow, 1]),
    ]:
        np.testing.assert_allclose(sensitivity(net, ["J", "P"], **options).iloc[:, 0], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("method", ["adjoint", "differences"])
def test_what_is_cut_off_is_nan(method):
    with pytest.warns(LeakkitWarning, match="cut off E, F"):
        found = sensitivity(from_text(TOWN, "town"), ["C", "F"], statuses={"V": "closed"}, method=method)
    assert found.isna().to_numpy().tolist() == [[False] * 4 + [True] * 2, [True] * 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "age"}, "outflow, midpoint, resistance"),
        ({"order": 3}, "order"),
        ({"order": 2, "against": "resistance"}, "Second derivatives"),
        ({"step": 0.001}, "step is for"),
        ({"step": 0, "method": "differences"}, "above 0"),
        ({"law": "quadratic", "method": "differences"}, "EPANET does not have"),
    ],
)
def test_bad_options(net3, options, message):
    with pytest.raises(OptionError, match=message):
        sensitivity(net3, "pressure:123", **options)
