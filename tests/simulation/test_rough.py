"""Each lasting error against its stated size, a closed form or plain EPANET."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leakkit
from leakkit import Leak, LeakkitWarning, OptionError, simulate
from leakkit.network.sensors import at_junctions
from leakkit.simulation.cases import Cases
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.town import Town
from tests.plain import TOWN, epanet
from tests.towns import EXACT, LOOP, PUMPED, SWITCHED, town

DAY = 86400
RING = ("ab", "bc", "cd", "da")
# Two PRVs feed one junction, so each takes flow from the other.
TWO_PRVS = """[JUNCTIONS]
a 0 0
b 0 0
c 5 0
d 2 0
e 0 40 day
[RESERVOIRS]
r 90
[PIPES]
ra r a 100 300 120
rb r b 100 300 120
ce c e 300 250 120
de d e 500 250 120
[VALVES]
v a c 200 PRV 35 0
w b d 200 PRV 38 0
[PATTERNS]
day 0.3 1 1.5 1
[TIMES]
Pattern Timestep 6:00
[OPTIONS]
Units LPS
"""


def readings(net, **options):
    return simulate(net, **{"step": 3600, **EXACT, **options}).scada.readings


def logger_errors(net, days, **sizes):
    """At every junction, hour by hour."""
    sensors = at_junctions(net, "pressure")
    clock = pd.date_range("2024-01-01", periods=days * 24 + 1, freq="h")
    true = Town(net, Mismatch(**EXACT, **sizes), 0)
    return true.measured(np.zeros((len(clock), len(sensors))), sensors, clock, 3600)


def demand_factors(net, days, **sizes):
    """The true demand over the model's, hour by hour, at the junctions that always have one."""
    clock, times = pd.date_range("2024-01-01", periods=days * 24, freq="h"), np.arange(days * 24) * 3600
    demand, usual = Town(net, Mismatch(**EXACT, **sizes), 0).demands(clock, 0, 3600), net.model.demands_at(times)
    served = (usual > 0).all(axis=0)
    return np.array([demand(time) for time in times])[:, served] / usual[:, served]


def correlation(values, lag):
    return stats.spearmanr(values[lag:].ravel(), values[:-lag].ravel()).statistic


def test_heights_are_fixed_and_have_heavy_tails(ltown):
    errors = logger_errors(ltown, 1, height_error_m=0.4)
    assert np.ptp(errors, axis=0).max() == 0
    assert stats.kstest(errors[0], stats.t(4, scale=0.4 / 2**0.5).cdf).pvalue > 0.01
    assert (np.abs(errors[0]) > 3 * 0.4).sum() >= 6  # a normal distribution gives 2


def test_drift_grows_with_the_root_of_time(ltown):
    errors = logger_errors(ltown, 30, drift_m=0.05)
    assert errors[[0, 180, 720]].std(axis=1) == pytest.approx([0, 0.025, 0.05], rel=0.08)


def test_each_logger_has_its_own_daily_cycle(ltown):
    errors = logger_errors(ltown, 2, temperature_m=0.02)
    np.testing.assert_allclose(errors[:24], errors[24:48], atol=1e-12)
    wave = np.fft.rfft(errors[:24], axis=0)[1] / 12
    assert (abs(wave).min(), abs(wave).mean(), abs(wave).max()) == pytest.approx((0.01, 0.02, 0.03), rel=0.04)
    turns = (-np.angle(wave) * 12 / np.pi - 9) % 12 + 9
    assert (turns.mean(), turns.std()) == pytest.approx((15, 2), abs=0.2)


def test_a_tanks_gauge_only_drifts():
    net, options = town(PUMPED, SWITCHED), {"sensors": ["b", "t", "pump"], "duration": DAY}
    exact = readings(net, **options)
    assert (readings(net, height_error_m=1, temperature_m=1, **options) != exact).any().tolist() == [True, False, False]
    assert (readings(net, drift_m=1, **options) != exact).any().tolist() == [True, True, False]


def test_demand_wanders_for_hours_by_district(ltown):
    factors = np.unique(demand_factors(ltown, 40, district_cv=0.05).round(9), axis=1)
    assert factors.shape[1] == 11
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.05), abs=0.004)
    assert correlation(factors, 4) == pytest.approx(np.exp(-1), abs=0.06)
    assert np.abs(np.corrcoef(factors.T) - np.eye(11)).max() < 0.25


def test_demand_wanders_for_days_in_the_town():
    factors = demand_factors(town(LOOP), 1000, slow_cv=0.04)
    assert np.ptp(factors, axis=1).max() < 1e-12
    assert factors.std() == pytest.approx(0.04, rel=0.15)
    assert correlation(factors, 72) == pytest.approx(np.exp(-1), abs=0.12)


def test_daily_shapes_repeat_and_differ_by_district(ltown):
    errors = np.unique(demand_factors(ltown, 2, shape_error=0.125).round(9), axis=1) - 1
    np.testing.assert_allclose(errors[:24], errors[24:], atol=1e-8)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=1e-8)
    assert errors.shape[1] == 11
    assert 0.1 <= errors.std(axis=0).min() < errors.std(axis=0).max() <= 0.15


def test_neighbouring_pipes_age_alike(ltown):
    links, aged = ltown.model.links, Town(ltown, Mismatch(**EXACT, ageing=0.4), 0).roughness
    kept = (aged[links.is_pipe] / links.roughness[links.is_pipe]).round(9)
    assert 0.6 <= kept.min() < 0.7 < 0.9 < kept.max() <= 1
    by_node = pd.Series(np.tile(kept, 2)).groupby(np.r_[links.start[links.is_pipe], links.end[links.is_pipe]])
    assert (by_node.nunique() == 1).mean() > 0.9


@pytest.mark.parametrize(("law", "roughness"), [("D-W", 0.1), ("C-M", 0.011)])
def test_ageing_adds_the_same_head_loss_under_each_law(law, roughness):
    def added(law, roughness):
        text = f"[JUNCTIONS]\nj 0 15.7\n[RESERVOIRS]\nr 60\n[PIPES]\np r j 1000 200 {roughness}\n"  # at 0.5 m/s
        net = town(text, f"[OPTIONS]\nUnits LPS\nHeadloss {law}\n")
        old, new = (60 - readings(net, sensors=["j"], duration=3600, ageing=size).iloc[0, 0] for size in (0.9, 0))
        return old / new

    assert added("H-W", 120) > 1.2
    assert added(law, roughness) == pytest.approx(added("H-W", 120), rel=0.01)


def test_prv_errors_have_the_stated_sizes(ltown):
    sizes = Mismatch(prv_offset_m=0.3)
    offsets = np.ravel([Town(ltown, sizes, seed).prv_errors(1, 3600)[0] for seed in range(100)])
    assert stats.kstest(offsets, stats.t(4, scale=0.3 / 2**0.5).cdf).pvalue > 0.01
    wander = Town(ltown, Mismatch(prv_wander_m=0.05), 0).prv_errors(10_000, 3600)[0]
    assert wander.std() == pytest.approx(0.05, rel=0.1)
    assert correlation(wander, 12) == pytest.approx(np.exp(-1), abs=0.06)


def test_a_prv_that_is_off_follows_its_controls_as_in_plain_epanet():
    net = town(TOWN)
    options = {"sensors": ["head:E", "head:T", "setting:V"], "start": "2024-01-01 05:00", "duration": DAY}
    ours = readings(net, prv_offset_m=1, **options)
    offset = ours["head:E"].iloc[0] - 23  # the night's setting holds at first
    text = TOWN.replace("PRV 25", f"PRV {18 + offset}").replace("V 25 AT", f"V {25 + offset} AT")
    theirs = epanet(text.replace("V 18 AT", f"V {18 + offset} AT"), DAY - 3600).head
    assert abs(offset) > 0.05
    np.testing.assert_allclose(ours[["head:E", "head:T"]], theirs[["E", "T"]], atol=2e-3)
    assert set(ours["setting:V"].round(6)) == {18, 25}


def test_prvs_droop_in_proportion_to_their_flows():
    net, options = town(TWO_PRVS), {"sensors": ["c", "d", "flow:v", "flow:w"], "duration": DAY}
    usual, ours = readings(net, **options), readings(net, prv_droop_m=0.25, **options)
    for valve, outlet, setting in (("flow:v", "pressure:c", 35), ("flow:w", "pressure:d", 38)):
        fall = setting - ours[outlet]
        slope = fall.max() / ours[valve].max()
        np.testing.assert_allclose(fall, slope * ours[valve], atol=2e-3)
        assert 0.1 <= slope * usual[valve].max() <= 0.4


@pytest.mark.parametrize("exponent", [0.5, 1.2])
def test_old_leaks_and_customers_add_up_to_the_supply(exponent):
    meters, leak = [f"demand:{name}" for name in "bcde"], Leak(junction="a", coefficient=2e-5, exponent=exponent)
    options = {"sensors": ["in", *meters], "duration": DAY, "step": 3600}
    made = simulate(town(LOOP), old_leaks=0.2, leaks=leak, **EXACT, **options)
    used = made.scada.readings[meters].sum(axis=1)
    lost = made.scada.readings["flow:in"] - used - made.leak_flows["a"]
    assert used.mean() == pytest.approx(0.8 * 0.022)
    assert lost.mean() == pytest.approx(made.old_leaks.sum(), rel=1e-3)
    assert lost.mean() == pytest.approx(0.2 * 0.022, rel=0.02)


def test_old_leaks_lose_about_in_proportion_to_pressure_in_any_units():
    text = "[JUNCTIONS]\na 0 0\nb 0 100\n[RESERVOIRS]\nr 150 tide\n[PIPES]\nin r a 10 20 120\nab a b 900 20 120\n"
    net = town(text, "[PATTERNS]\ntide 1.05 0.95\n[OPTIONS]\nUnits GPM\n")
    table = readings(net, sensors=["b", "in", "demand:b"], duration=7200, old_leaks=0.2)
    lost = table["flow:in"] - table["demand:b"]
    assert lost.mean() == pytest.approx(table["demand:b"].mean() / 4, rel=0.01)
    assert np.diff(np.log(lost)) / np.diff(np.log(table["pressure:b"])) == pytest.approx(1, abs=0.02)


def test_a_few_old_leaks_are_large(ltown):
    flows = simulate(ltown, old_leaks=0.2, duration=300).old_leaks
    assert len(flows) == pytest.approx(905 / 8, abs=3)
    assert flows.iloc[: len(flows) // 10].sum() > 0.4 * flows.sum()


def test_shut_and_throttled_pipes_are_those_of_plain_epanet():
    text = LOOP.replace("de d e", "bd b d 500 150 120\nde d e")
    options = {"sensors": [f"head:{name}" for name in "bcde"], "duration": 300, "shut_valves": 1, "throttled_valves": 5}
    made = simulate(town(text), **EXACT, **options)
    (shut,), ((throttled, coefficient),) = made.closed, made.throttled.items()  # only two loops can be broken
    lines = [f"{line} {coefficient}" if line.startswith(f"{throttled} ") else line for line in text.splitlines()]
    theirs = epanet("\n".join([*lines, "[STATUS]", f"{shut} CLOSED"])).head.loc[0, list("bcde")]
    np.testing.assert_allclose(made.scada.readings.iloc[0], theirs, atol=1e-4)
    assert 100 <= coefficient <= 5000


def test_no_valve_is_shut_that_customers_would_notice():
    net = town(LOOP)
    usual = leakkit.solve(net, DAY / 2).head
    falls = {pipe: (usual - leakkit.solve(net, DAY / 2, statuses={pipe: "closed"}).head).max() for pipe in RING}
    shut = {simulate(net, shut_valves=1, seed=seed, duration=300).closed[0] for seed in range(12)}
    assert shut == {pipe for pipe, fall in falls.items() if fall <= 3} != set(RING)


def test_ageing_that_would_leave_customers_dry_is_lowered():
    net = town("[JUNCTIONS]\nj 0 30\n[RESERVOIRS]\nr 7.2\n[PIPES]\np r j 1000 200 120\n[OPTIONS]\nUnits LPS\n")
    with pytest.warns(LeakkitWarning, match="ageing was lowered from 0.9"):
        made = simulate(net, sensors=["j"], ageing=0.9, duration=300, **EXACT)
    assert made.settings["ageing"] < 0.9
    assert made.scada.readings.iloc[0, 0] > 0


@pytest.mark.parametrize("name", ["Net3", "C-Town", "L-Town"])
def test_a_rough_town_works_for_eight_days(name, request):
    net = leakkit.load(request.getfixturevalue("reference") / "networks" / "CTOWN.INP" if name == "C-Town" else name)
    case = Cases(net, [], reference=4 * DAY, duration=4 * DAY, mismatch=Mismatch.rough())[3]
    table, nodes = case.scada.readings, net.model.nodes
    assert (table.filter(like="pressure") > 0).mean().min() > 0.98
    assert (table.filter(like="level") > nodes.min_level[nodes.kind == "tank"] + 0.1).mean().min() > 0.5
    assert len(case.simulation.closed) == len(case.simulation.throttled) == 2


def test_a_rough_town_does_not_depend_on_its_leaks(net3):
    options = {"rough": True, "duration": 6 * 3600, "step": 3600, "decimals": None}
    dry, leaky = simulate(net3, **options), simulate(net3, leaks=Leak(junction="15", flow=0.02, start=7200), **options)
    np.testing.assert_allclose(leaky.scada.readings[:2], dry.scada.readings[:2], atol=1e-6)


def test_a_given_size_replaces_the_rough_one_even_if_it_is_the_default():
    def sizes(**options):
        return simulate(town(LOOP), duration=300, **options).settings[["noise_m", "drift_m", "decimals"]].tolist()

    assert sizes() == [0.005, 0, 2]
    assert sizes(rough=True) == [0.03, 0.05, 2]
    assert sizes(rough=True, noise_m=0.005, drift_m=0, decimals=None) == [0.005, 0, None]


@pytest.mark.parametrize("options", [{"rough": 1}, {"ageing": 1}, {"drift_m": -1}, {"shut_valves": 1.5}])
def test_bad_sizes_are_named(options):
    with pytest.raises(OptionError, match=f"{next(iter(options))} must be"):
        simulate(town(LOOP), **options)
