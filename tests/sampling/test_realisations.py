import numpy as np
import pytest
from scipy import stats

import leakkit
from leakkit import Leak, LeakkitWarning, Scada, ScadaError, montecarlo, simulate
from leakkit.network.sensors import find_sensors
from leakkit.sampling.demands import DemandNoise
from leakkit.sampling.observed_steps import observe_steps
from leakkit.sampling.realisations import realise
from leakkit.simulation.sensors import default_sensors
from tests.towns import EXACT, LOOP, PUMPED, SWITCHED, town

DEMANDS = [f"demand:{name}" for name in "bcde"]


def observed(net, sensors, **options):
    return simulate(
        net, sensors=sensors, **{"step": 3600, "duration": 7200, **EXACT, "demand_cv": 0.3, **options}
    ).scada


@pytest.mark.parametrize(
    "leak", [Leak(pipe="bc", flow=0.002), Leak(pipe="in", flow=0.002), Leak(junction="c", diameter=0.012)]
)
@pytest.mark.parametrize("extra", ["", "[EMITTERS]\ne 0.2\nb 0.1\n", "Demand Model PDA\nRequired Pressure 70\n"])
def test_each_zones_total_is_matched_with_its_losses(leak, extra):
    net = town(LOOP, extra)
    scada = observed(net, ["in", "de", "demand:b", "demand:a"], leaks=leak)
    found = montecarlo(net, 50, sensors=["in", "de", *DEMANDS], scada=scada, leaks=leak)
    for name in ("flow:in", "flow:de", "demand:b"):
        np.testing.assert_allclose(found.readings[name], scada.readings[name].iloc[0], rtol=1e-4)
    assert found.summary["std"]["demand:c"] > 1e-4
    assert found.acceptance == 1


def test_kept_realisations_end_as_observed_on_epanet(net3):
    scada = observed(net3, 0, start="2024-01-01 02:00")
    steps = observe_steps(net3, scada, scada.readings.index[:1], 3600)
    demands = find_sensors(net3, [f"demand:{name}" for name in net3.junction_ids])
    found = realise(net3, steps, DemandNoise.of(net3, 0.3), 20, demands, tolerance=0.001)
    assert 0 < found.accepted[0] < found.tried[0]
    tanks, nodes = scada.readings.filter(like="level"), net3.model.nodes
    first = leakkit.hydraulics.scenario.Scenario(7200, head=steps.starts.head[0])
    allowed = 0.001 * (nodes.max_level - nodes.min_level)[-3:]
    for demand in found.readings[0]:
        (end,) = leakkit.hydraulics.stepping.steps(net3, np.array([10_800]), first, demand=lambda _, held=demand: held)
        assert (np.abs((end.head - nodes.elevation)[-3:] - tanks.iloc[1]) <= allowed + 1e-5).all()


def test_the_true_pressure_has_a_uniform_rank_among_the_realisations():
    """What makes the sign test's level exact."""
    net = town(PUMPED.replace(" 8 0", " 20 0"), SWITCHED)
    scada = observed(net, ["b", "t", "pump"], duration=301 * 3600)
    steps = observe_steps(net, scada, scada.readings.index[:-1], 3600)
    found = realise(net, steps, DemandNoise.of(net, 0.3), 40, find_sensors(net, ["b"]))
    matched = found.accepted >= 40
    ranks = (found.readings[:, :, 0] < scada.readings["pressure:b"].to_numpy()[:-1, None]).mean(axis=1)
    assert matched.mean() > 0.98
    assert stats.kstest(ranks[matched], "uniform").pvalue > 0.01


def test_totals_from_hourly_rows_are_true_or_unknown_while_pumps_switch(ctown):
    names = default_sensors(ctown, 0)
    table = observed(ctown, names + [f"demand:{name}" for name in ctown.junction_ids], duration=13 * 3600).readings
    steps = observe_steps(ctown, Scada.from_si(table[names], ctown), table.index[:-1], 3600)
    zone = steps.zone[: ctown.n_junctions]
    true = table.filter(like="demand").T.groupby(zone).sum().T.to_numpy()[:-1]
    found = steps.totals[:, np.unique(zone)]
    assert np.isfinite(found).mean() > 0.6
    np.testing.assert_allclose(found[np.isfinite(found)], true[np.isfinite(found)], rtol=0.02, atol=1e-6)
    assert (realise(ctown, steps, DemandNoise.of(ctown, 0.3), 5, []).accepted >= 5).all()


def test_a_bypass_follows_its_measured_pump(net3):
    scada = observed(net3, 0, duration=12 * 3600)
    steps = observe_steps(net3, scada, scada.readings.index[:-1], 3600)
    pump, bypass = (
        steps.starts.setting[:, steps.starts.links == net3.find("link", [name])[0]] > 0 for name in ("335", "330")
    )
    assert pump.any() and not pump.all()
    np.testing.assert_array_equal(bypass, ~pump)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("flow:pump", [0.001, 0.001], "no demands add up"),
        ("status:pump", [1, 0], "pump did not end open or closed"),
        ("flow:pump", [0.09, 0.09], "level of t did not end"),
    ],
)
def test_readings_that_cannot_be_matched_say_why(column, values, message):
    net = town(PUMPED.replace(" 8 0", " 12 0"), SWITCHED)
    table = observed(net, ["t", "pump", "status:pump"]).readings.assign(**{column: values})
    with pytest.raises(ScadaError, match=message), pytest.warns() if "open" in message else np.errstate():
        montecarlo(net, 10, scada=Scada.from_si(table, net))


@pytest.mark.filterwarnings("ignore:town. the simulated pressure")
def test_negative_pressures_are_rejected():
    net = town(LOOP.replace("e 1 2", "e 59.85 2"))
    found = montecarlo(net, 200, sensors=["e"], scada=observed(net, ["in"], demand_cv=0))
    assert found.summary["min"].item() >= 0
    assert found.rejected["pressure"] > 0
    assert found.acceptance < 1


def test_an_unknown_total_and_a_missing_row_are_said():
    net = town(LOOP)
    with pytest.warns(LeakkitWarning, match="total demand"):
        montecarlo(net, 5, scada=observed(net, ["b"]))
    with pytest.raises(ScadaError, match="no row at 2024-01-01 02:00"):
        montecarlo(net, 5, scada=observed(net, ["in"]), at="2024-01-01 01:00")
