"""The default detector behind one inlet meter, on demand that is made here or was measured."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.network.holidays import are_holidays, country_code
from leakkit.network.loading import from_text

HOURS = pd.date_range("2024-03-04", periods=9 * 168, freq="h")  # 25 April and 1 May are Italian holidays


@cache
def district():
    text = "[JUNCTIONS]\nA 0 0\nB 0 10\n[RESERVOIRS]\nR 50\n[PIPES]\nIN R A 100 300 130\nMAIN A B 1000 300 130\n"
    return from_text(f"{text}[OPTIONS]\nUNITS LPS", "district")


def demand(day_of_week=HOURS.day_of_week):
    """In m³/s. People rise later on days off, and are up later on the nights before."""
    is_off, hour = np.asarray(day_of_week >= 5), HOURS.hour.to_numpy()
    shape = 1 - 0.6 * np.cos(2 * np.pi * (hour - 3 - 2 * is_off) / 24) + 0.15 * is_off * (hour > 9)
    return pd.Series(0.01 * shape * np.random.default_rng(0).normal(1, 0.02, len(HOURS)), HOURS)


def detect(flow, **options):
    return leakkit.detect(district(), leakkit.Scada.from_si(flow.to_frame("flow:IN"), district()), **options)


def test_holidays_raise_no_alarm_and_hide_no_burst():
    flow = demand(
        np.where(
            HOURS.normalize().isin(pd.to_datetime(["2024-04-01", "2024-04-25", "2024-05-01"])), 6, HOURS.day_of_week
        )
    )
    assert detect(flow, country="it").events.empty
    flow["2024-04-25 10:00":] += 0.004
    (event,) = detect(flow, country="IT").events.itertuples()
    assert pd.Timestamp("2024-04-25 10:00") < event.detected < pd.Timestamp("2024-04-26 10:00")


def test_a_week_that_slips_by_a_day_raises_no_alarm():
    assert detect(demand((HOURS - pd.to_timedelta(1 * (HOURS >= "2024-04-10"), "D")).day_of_week)).events.empty


def test_an_alarm_whose_flow_stops_is_marked_as_ended():
    flow = demand()[: 4 * 168].copy()
    flow["2024-03-20 14:00":"2024-03-22 09:00"] += 0.005
    (event,) = detect(flow).events.itertuples()
    assert event.detected <= pd.Timestamp("2024-03-20 22:00")
    assert abs(event.ended - pd.Timestamp("2024-03-22 09:00")) <= pd.Timedelta(hours=1)


def test_a_repair_is_no_habit_and_the_same_flow_again_is_a_new_leak():
    flow = demand()
    flow[:"2024-03-24 12:00"] += 0.002
    flow["2024-04-28 12:00":] += 0.002
    found = detect(flow)
    assert found.repairs["start"].dt.date.astype(str).tolist() == ["2024-03-24"]
    assert found.events["start"].dt.date.astype(str).tolist() == ["2024-04-28"]


def test_use_that_falls_with_the_season_is_no_faulty_meter_and_hides_no_burst():
    flow = demand() - 0.002 * np.clip((np.arange(len(HOURS)) - 3 * 168) / (2 * 168), 0, 1)
    flow["2024-04-28 12:00":] += 0.002
    found = detect(flow)
    assert found.events["start"].dt.date.astype(str).tolist() == ["2024-04-28"]
    assert "sensor drift" not in set(found.changes["kind"])


@pytest.mark.parametrize(("first", "last"), [(1, 7), (10, 17), (19, 24)])
def test_daily_watering_raises_one_alarm_at_most_and_hides_no_burst_at_its_hour(first, last):
    flow, burst = demand(), pd.Timestamp("2024-04-24") + pd.Timedelta(hours=first)
    flow[(HOURS >= "2024-04-08") & (HOURS.hour >= first) & (HOURS.hour < last)] += 0.004
    flow[burst:] += 0.003
    *watering, event = detect(flow).events.itertuples()
    assert len(watering) <= 1 and all(one.ended < pd.Timestamp("2024-04-10") for one in watering)
    assert burst < event.detected < burst + pd.Timedelta(days=1) and pd.isna(event.ended)


def test_use_that_rises_by_day_is_no_leak_but_the_same_volume_in_all_hours_is():
    flow, rise = demand(), 0.002 * np.clip((np.arange(len(HOURS)) - 5 * 168) / 168, 0, 1)
    assert detect(flow + rise * (1 - np.cos(2 * np.pi * (HOURS.hour - 5) / 24))).events.empty
    assert len(detect(flow + rise).events) == 1


def test_a_growing_leak_where_every_customer_is_metered():
    use = demand()[:1000]
    table = pd.DataFrame({"flow:IN": use + 0.003 * np.clip(np.arange(1000) / 400 - 1, 0, 1), "demand:B": use})
    losses = leakkit.monitor(district(), leakkit.Scada.from_si(table, district())).losses
    assert losses["flow"][losses["ended"].isna()].sum() == pytest.approx(0.003, rel=0.15)


def test_the_country_comes_from_the_time_zone_unless_it_is_given():
    assert [country_code(None, zone) for zone in ("Europe/Rome", "UTC", None)] == ["IT", None, None]
    days = pd.to_datetime(["2024-05-27", "2024-05-28"]).to_numpy().astype("datetime64[D]").astype(int)
    assert are_holidays(country_code("gb-eng", "Europe/Rome"), days).tolist() == [True, False]
    for wrong in ("Atlantis", "GB-XYZ", "", 7):
        with pytest.raises(leakkit.OptionError, match="--country"):
            country_code(wrong)


def test_a_step_of_a_tenth_in_a_measured_inflow(reference):
    flow = pd.read_csv(reference / "inflows" / "inflow_lps.csv", index_col="time", parse_dates=True)["E"] / 1e3
    flow = flow["2022-01-10":"2022-03-06"].copy()
    flow["2022-03-01 15:00":] += 0.1 * flow.mean()
    (event,) = detect(flow).events.itertuples()
    assert pd.Timestamp("2022-03-01 15:00") < event.detected < pd.Timestamp("2022-03-02 15:00")
    assert event.flow == pytest.approx(0.1 * flow.mean(), rel=0.35)
