"""Faults are set aside and reported; what the water did is kept."""

import numpy as np
import pandas as pd
import pytest

from leakkit import read_scada


def assert_only(scada, expected, sensor, rows, reason):
    expected.loc[expected.index[rows], sensor] = np.nan
    pd.testing.assert_frame_equal(scada.readings, expected)
    (entry,) = scada.set_aside.to_dict("records")
    assert (entry["sensor"], entry["count"], entry["first"]) == (sensor, len(rows), expected.index[rows[0]])
    assert reason in entry["reason"]
    assert sensor in scada.notes[0]


def assert_whole(scada):
    assert scada.set_aside.empty, scada.notes
    assert scada.readings.notna().all(axis=None)


@pytest.mark.parametrize("code", [-9999, -999, -999.9, -99, 9999, 99999, 32767, -32768, 65535, 3.4e38])
@pytest.mark.parametrize("sensor", ["pressure:n105", "level:T1", "flow:p227"])
def test_sentinels(read, table, expected, code, sensor):
    table.loc[table.index[[0, 7, 8]], sensor.split(":")[1]] = code
    assert_only(read(table.to_csv()), expected, sensor, [0, 7, 8], "code for no reading")


def test_a_sensor_that_only_sends_codes_is_left_out(read, table):
    for rows in (1, 72):
        scada = read(table[:rows].assign(n1=-9999, p227=-9999))
        assert list(scada.sensors["element"]) == ["n105", "n288", "T1"]
        assert any("Left out n1, p227" in note for note in scada.notes)


def test_a_meter_may_pass_through_a_code(read, table):
    assert_whole(read(table.assign(**{"demand:n1 (L/h)": np.arange(9960, 10032), "p235 (L/min)": np.arange(72) * 111})))
    assert_whole(read(table[:1].assign(**{"p235 (L/min)": 999})))


@pytest.mark.parametrize(
    ("cell", "options", "reason"),
    [
        ("#N/A", {}, "text"),
        ("Bad Input", {}, "text"),
        ("---", {}, "text"),
        ("kein Wert", {"missing": "Kein Wert"}, "marked"),
        (51.0, {"missing": ["51"]}, "marked"),
        (np.inf, {}, "text"),
        (0, {}, "zero"),
        (-1, {}, "code"),
        (5030, {}, "impossible"),
        (503, {}, "spike"),
        (5.03, {}, "spike"),
    ],
)
def test_single_faults(read, table, expected, cell, options, reason):
    table = table.astype(object)
    table.iloc[12, 1] = cell
    assert_only(read(table.to_csv(), **options), expected, "pressure:n105", [12], reason)


def test_gaps_are_not_faults(read, table, expected):
    table.iloc[5:30, 0] = expected.iloc[5:30, 0] = np.nan
    for spelling in ("", "NaN", "NULL"):
        scada = read(table.to_csv(na_rep=spelling))
        pd.testing.assert_frame_equal(scada.readings, expected)
        assert scada.set_aside.empty


def test_an_outage_written_as_zeros_takes_the_meters_too(read, table, expected):
    table.iloc[20:23] = 0
    pd.testing.assert_frame_equal(read(table).readings, expected.drop(expected.index[20:23]))


def test_duplicates(read, same, table, expected):
    same(read(pd.concat([table, table[3:9]])))
    other = table[["n1"]][4:5] + 1
    for parts in ([table, other], [other, table]):
        scada = read(parts)
        assert np.isnan(scada.readings.iloc[4, 0])
        assert scada.readings.count().sum() == expected.size - 1
        assert scada.set_aside["count"].tolist() == [2]


def test_duplicates_that_differ_by_a_leak_signal_conflict(read, table):
    scada = read([table, table[["n288"]][4:5] - 0.02])
    assert np.isnan(scada.readings.iloc[4, 2])


@pytest.mark.parametrize("sensor", ["pressure:n105", "flow:p227", "level:T1"])
@pytest.mark.parametrize(("start", "end"), [(26, 40), (45, 72), (20, 72)])
def test_stuck(read, table, expected, sensor, start, end):
    column = table.columns.get_loc(sensor.split(":")[1])
    table.iloc[start:end, column] = table.iloc[start, column]
    assert_only(read(table), expected, sensor, list(range(start + 1, end)), "stuck")


@pytest.mark.parametrize("element", ["n105", "p227", "T1"])
def test_stuck_from_start_to_end(read, table, element):
    scada = read(table.assign(**{element: table[element].iloc[0]}))
    assert element not in list(scada.sensors["element"])
    assert scada.set_aside["count"].tolist() == [72]


def test_sensors_that_are_constant_for_a_reason(read, ltown, table):
    hours = np.arange(72)
    table["PUMP_1"] = np.where(hours < 30, 44 + table["T1"] / 10, 0)
    table["T1"] = np.where((hours > 10) & (hours < 50), 4.0, table["T1"])
    table[ltown.links["end"]["PRV-1"]] = np.where(hours < 30, 40, 39 + table["T1"] / 10)
    table = table.assign(n215=39.1, R1=100, p235=0, **{"status:PRV-2": 1, "demand:n1": 0.5})
    assert_whole(read(table))


def test_a_tank_that_is_shut_off_for_a_while(read, table):
    levels = table["T1"].to_numpy()
    assert_whole(read(table.assign(T1=np.r_[levels[:30], np.full(10, levels[29]), levels[30:62]])))


@pytest.mark.parametrize("seed", range(20))
def test_quiet_nights_and_leak_steps_are_kept(read, seed):
    rng = np.random.default_rng(seed)
    per_hour, days = rng.choice([1, 4, 12]), rng.choice([1, 2, 9])
    hours = np.arange(24 * per_hour * days) / per_hour + rng.integers(24)
    use = 0.15 + np.maximum(-np.cos((hours - 2) * np.pi / 12) + 0.5, 0) * (1 + rng.normal(0, 0.05, len(hours)))
    flow = 80 * (use + (hours > rng.choice(hours)) * rng.choice([0.1, 0.5, 1.5]))
    frame = pd.DataFrame(
        {"n105": 51 - 1e-4 * flow**1.852, "n288": 53 - 1e-3 * flow**1.852, "p227": flow},
        pd.Timestamp("2018-10-12") + pd.to_timedelta(np.round(hours * 60), "min"),
    )
    assert_whole(read(frame.round(rng.choice([1, 2]))))


def test_steady_readings_with_a_step_a_ramp_or_a_burst_are_kept(read, table):
    hours = np.arange(72)
    for drop in (0 * hours, 0.3 * (hours >= 36), 0.01 * np.clip(hours - 24, 0, 24), 45 * (hours >= 71)):
        assert_whole(read(table[[]].assign(n105=50 - drop, n288=52 - drop / 2, p227=80 + 5 * drop)))
    assert_whole(read(table.assign(n105=table["n105"] - 40 * ((hours > 30) & (hours < 33)))))


def test_hourly_values_repeated_every_five_minutes_are_kept(read, table):
    assert_whole(read(table[::4].resample("5min").ffill()))


def test_official_pressures_rounded_to_a_decimetre_are_kept(reference, ltown):
    for path in sorted((reference / "battledim" / "windows").glob("*.csv")):
        for decimals in (1, 2):
            assert_whole(read_scada(pd.read_csv(path).round(decimals), ltown))


def test_a_plateau_on_one_day_only_is_kept(read):
    hours = np.arange(3 * 288) / 12
    pressure = 50 + 0.3 * np.sin(hours * np.pi / 12)
    pressure[276:324] = np.linspace(49.925, 49.934, 48)
    frame = pd.DataFrame({"n105": pressure.round(2)}, pd.date_range("2018-10-12", periods=864, freq="5min"))
    frame.iloc[324:] = (50 + 0.3 * np.sin((hours[324:] - 3.85) * np.pi / 12)).round(2)[:, None]
    assert frame["n105"].iloc[276:324].nunique() <= 2
    assert_whole(read(frame))
