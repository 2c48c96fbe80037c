import numpy as np
import pandas as pd
import pytest

import leakkit
from benchmarks.simulated_zones import district, times
from leakkit.districts.pressure import fit_n1
from tests.districts.inflows import NO_EVENTS, USE, inflow, one_zone, readings, step

MILE, FOOT, PSI, GALLON = 1.609344, 0.0003048, 0.70307, 3.785411784  # in km, m and L


def test_the_published_night_flow_example():
    """2.5 L/s, 1,066 connections at 4.08 L/h and a factor of 17.97 h give 83.5 m³ a day; see docs/results/zones.md."""
    pressure = np.where(np.arange(24) < 6, 50, 50 * (17.97 - 6) / 18)  # the source gives only the factor
    columns = {"A": inflow(8, leakage=1.5), "pressure:A": np.tile(pressure, 8)}
    found = one_zone(columns, connections=1066, night_use_lps=1066 * 4.08 / 3600)
    assert [found["night_flow_lps"], found["night_day_factor_h"]] == pytest.approx([2.5, 17.97])
    assert found["night_leakage_lps"] * 3600 / 1066 == pytest.approx(4.36, abs=0.005)
    assert found["leakage_m3_day"] == pytest.approx(83.5, abs=0.1)


@pytest.mark.parametrize(("feet", "gallons_a_day"), [(100, 1.43e6), (20, 0.97e6)])
def test_the_published_unavoidable_losses(feet, gallons_a_day):
    """Thornton, Sturm and Kunkel (2008), page 87, who read two digits off a chart."""
    facts = {"connections": 60_000, "mains_km": 600 * MILE, "service_km": 60_000 * feet * FOOT, "pressure_m": 70 * PSI}
    unavoidable = gallons_a_day * GALLON / 86400
    found = one_zone({"A": 60_000 * 1.7 / 3600 * inflow(8, leakage=0) + 3 * unavoidable}, **facts)
    assert [found["unavoidable_lps"], found["ili"]] == pytest.approx([unavoidable, 3], rel=0.02)


@pytest.mark.parametrize("n1", [0.5, 1, 1.5])
def test_the_days_leakage_and_the_saving_are_those_of_the_power_law(n1):
    pressure = np.tile(60 - USE, 8)
    lost = 4 * (pressure / 50) ** n1
    columns = {"A": inflow(8, leakage=lost), "pressure:A": pressure - 7}  # a logger 7 m above the zone's mean height
    facts = {"night_use_lps": 1, "connections": 1000, "mains_km": 10, "n1": n1, "pressure_m": pressure.mean()}
    found = one_zone(columns, {"pressure_reduction": 10}, **facts)
    assert found["leakage_lps"] == pytest.approx(lost.mean())
    assert found["saving_lps"] == pytest.approx(np.mean(lost - 4 * ((pressure - 10) / 50) ** n1))
    assert found["leakage_per_connection_l_day"] == pytest.approx(lost.mean() * 86.4)
    assert found["leakage_per_km_m3_day"] == pytest.approx(lost.mean() * 8.64)
    assert found["ili"] == pytest.approx(lost.mean() * 86400 / (980 * pressure.mean()))


@pytest.mark.parametrize(
    ("facts", "litres_an_hour"),
    [
        ({"connections": 2000}, 3400),
        ({"connections": 900, "households": 2000}, 3400),
        ({"connections": 2000, "non_households": 100}, 1900 * 1.7 + 800),
        ({"connections": 2000, "night_use_lps": 0.5}, 1800),
    ],
)
def test_night_use(facts, litres_an_hour):
    found = one_zone({"A": inflow(8)}, **facts)
    assert [found["night_use_lps"], found["leakage_lps"]] == pytest.approx(
        [litres_an_hour / 3600, 3 - litres_an_hour / 3600]
    )


def test_a_large_user_is_taken_off_hour_by_hour_and_through_its_gaps():
    dairy = np.tile(np.roll(USE, 19), 9)
    logged = np.where(step(9, 6, 1, 7), np.nan, dairy)
    found = one_zone({"A": inflow(9) + dairy, "dairy": logged}, large_users="dairy", night_use_lps=1)
    assert found["leakage_lps"] == pytest.approx(2)
    assert found["night_use_lps"] == pytest.approx(found["night_flow_lps"] - 2)


def test_what_is_not_known_names_the_column_that_would_give_it():
    bare = one_zone({"A": inflow(8)})
    assert [bare[name] for name in ("leakage_lps", "ili", "night_day_factor_h", "n1")] == [None] * 4
    assert bare["missing"]["leakage_lps"] == "connections"
    assert bare["missing"]["ili"] == "connections, mains_km, pressure_m"
    assert bare["missing"]["night_day_factor_h"] == "pressure"
    assert one_zone({"A": inflow(8)}, connections=2000, pressure_m=40)["missing"]["ili"] == "mains_km"


def test_counts_that_the_flow_belies_are_told_and_widen_the_interval():
    few, many = (one_zone({"A": inflow(8, seed=0)}, connections=count) for count in (300, 30_000))
    assert few["leakage_low_lps"] < 2.1 < few["leakage_lps"]
    assert "times as much by day" in few["warnings"][0]
    assert many["leakage_lps"] == 0 < many["leakage_high_lps"]
    assert "well below" in many["warnings"][0]


@pytest.mark.parametrize("lower", [step(28, 14, 12), step(28, 9, 12, 9.25)], ids=["for good", "for one night"])
def test_n1_from_a_change_of_pressure(lower):
    pressure = 60 - np.tile(USE, 28) / 2 - lower
    flows = [inflow(28, leakage=5 * (pressure / 60) ** 1.3, seed=seed) for seed in range(8)]
    found = pd.DataFrame([one_zone({"A": flow, "A pressure": pressure}, night_use_lps=1) for flow in flows])
    assert found["n1"].mean() == pytest.approx(1.3, abs=0.05)
    assert ((found["n1"] - 1.3).abs() < 2 * found["n1_std"]).sum() >= 7
    assert found["recoverable_lps"].max() < 0.1


def test_a_burst_that_draws_the_pressure_down_gives_no_n1():
    noise = np.random.default_rng(0).normal(1, 0.02, 60)
    burst, reduced = np.arange(60) >= 20, np.arange(60) >= 45
    pressure = 50 - 6 * burst - 10 * reduced
    leakage = (2 + 6 * burst) * pressure**0.8 * noise
    assert np.isnan(fit_n1(leakage[:40], pressure[:40])[0])
    assert fit_n1(leakage, pressure)[0] == pytest.approx(0.8, abs=0.1)


def test_a_higher_pressure_is_not_recoverable_by_repairs():
    pressure = 40 + step(42, 21, 15) - np.tile(USE, 42) / 4
    found = one_zone({"A": inflow(42, leakage=pressure / 10, seed=0), "A pressure": pressure}, night_use_lps=1)
    assert found["night_flow_lps"] - found["best_night_flow_lps"] == pytest.approx(1.5, abs=0.1)
    assert found["recoverable_lps"] == 0


def test_simulated_leakage_lies_in_its_interval_nine_times_in_ten():
    made = {f"Z{at}": district(9000 + at, 8) for at in range(60)}
    columns = {f"{kind}:{name}": getattr(one, kind) for name, one in made.items() for kind in ("flow", "pressure")}
    scada = leakkit.read_scada(pd.DataFrame(columns, times(8)), units={"flow": "L/s"})
    table = pd.DataFrame([{"zone": name, "inflow": name, **one.facts} for name, one in made.items()])
    found = 1e3 * leakkit.zones(scada, table, **NO_EVENTS).table.loc[list(made), ["leakage_low", "leakage_high"]]
    true = np.array([one.leakage.mean() for one in made.values()])
    assert 0.8 <= ((found["leakage_low"] <= true) & (true <= found["leakage_high"])).mean() <= 0.97


def test_counts_that_are_too_high_hide_no_rise():
    found = one_zone({"A": inflow(42, seed=0) + step(42, 25, 2)}, connections=12_000)
    assert (found["leakage_lps"], found["recoverable_lps"]) == (0, pytest.approx(2, abs=0.3))


def test_the_water_balance():
    flow = inflow(30)
    supplied = 3.6 * flow[: 28 * 24].sum()
    flow[50:70] = np.nan
    billed = {"billed_m3": 14_700, "billed_unmetered_m3": 1000, "unbilled_metered_m3": 98, "unbilled_unmetered_m3": 50}
    billed |= {"unauthorised_m3": 200, "meter_error_percent": 2}
    periods = pd.DataFrame({"zone": "a", "start": ["2024-01-01", "2023-01-01"], "end": "2024-01-29", **billed})
    found = one_zone({"A": flow}, {"billed": periods}, connections=2000, mains_km=20, pressure_m=50)
    whole, unread = found["balances"]
    real = supplied - 15_848 - 502
    wanted = {"system_input_m3": supplied, "authorised_m3": 15_848, "apparent_losses_m3": 502, "real_losses_m3": real}
    wanted |= {"non_revenue_water_m3": supplied - 15_700, "ili": real / 28 / 98}
    assert {name: whole[name] for name in wanted} == pytest.approx(wanted)
    assert (unread["system_input_m3"], unread["real_losses_m3"]) == (None, None)
    assert "only 7% of its hours" in found["warnings"][0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("B,2024-01-01,2024-01-05,10", "there is no zone 'B'"),
        ("A,2024-01-05,2024-01-01,10", "must end after it starts"),
        ("A,2024-01-01,,10", "end"),
        ("A,2024-01-01,2024-01-05,-1", "must be at least 0"),
        ("A,2024-01-01,2024-01-05,", "no billed volume"),
    ],
)
def test_wrong_billed_volumes(row, cause, tmp_path):
    (tmp_path / "billed.csv").write_text(f"zone,start,end,billed_m3\n{row}\n")
    with pytest.raises(leakkit.ScadaError, match=f"billed.csv, line 2: .*{cause}"):
        leakkit.zones(readings({"A": inflow(8)}), billed=tmp_path / "billed.csv")
