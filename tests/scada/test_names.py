"""Headings, units and the sensor table."""

import numpy as np
import pandas as pd
import pytest

from leakkit import Scada, ScadaError, read_scada

BAR, PSI = 10.197, 0.70307  # m of water; EPANET's constants are within 0.06% of these
TAGS = {"n1": "PT-001", "n105": "PT-002", "n288": "PT-003", "T1": "LT-01", "p227": "FT-01"}


@pytest.mark.parametrize(
    "heading",
    ["n1 (bar)", "N1 [barg]", "n1_bar", "pressure:n1 (bar)", "pressure_bar:n1", "n1 Pressure (bar)", "n1 / bar"],
)
def test_units_in_headings(read, same, table, heading):
    same(read(table.assign(n1=table["n1"] / BAR).rename(columns={"n1": heading})), rtol=1e-3)


@pytest.mark.parametrize(
    ("unit", "per_m3h"),
    [("L/s", 1 / 3.6), ("l/min", 1000 / 60), ("m³/d", 24), ("MLD", 0.024), ("GPM", 4.402868), ("m^3/s", 1 / 3600)],
)
def test_flow_units(read, same, table, unit, per_m3h):
    table["p227"] *= per_m3h
    for key in ("flow", "P227", "flow:p227"):
        same(read(table, units={key: unit}), rtol=1e-6)
    same(read(table.rename(columns={"p227": f"p227 ({unit})"}).to_csv()), rtol=1e-6)


def test_headings_as_simulate_writes_them(read):
    text = "time,pressure_m:n1,flow_lps:p227,level_m:T1,demand_lps:n1,status:PUMP_1,head_m:R1,setting:PRV-1\n"
    scada = read(text + "2018-10-12T00:00:00,28.5,25,3.5,0.2,1,100,40\n")
    assert scada.readings.iloc[0].to_dict() == pytest.approx(
        {"pressure:n1": 28.5, "flow:p227": 0.025, "level:T1": 3.5, "demand:n1": 2e-4, "status:PUMP_1": 1}
        | {"head:R1": 100, "setting:PRV-1": 40}
    )


def test_a_row_of_units(read, same, table):
    head, *body = table.assign(p227=table["p227"] / 3.6).to_csv().splitlines(True)
    for top in (head + ",m,m,m,m,L/s\n", "Unit,m,m,m,m,L/s\n" + head, head + "yyyy-mm-dd,[m],[m],[m],[m],[l/s]\n"):
        same(read(top + "".join(body)))


def test_units_in_the_cells(read, same, table):
    same(read(table.assign(p227=[f"{flow / 3.6} L/s" for flow in table["p227"]]).to_csv()))


def test_the_file_name_gives_the_kind(read, write, table):
    demands = table[["n1"]] * 10
    paths = [
        write(table[["n1"]].to_csv(), "2018_SCADA_Pressures.csv"),
        write(demands.to_csv(), "2018_SCADA_Demands.csv"),
    ]
    readings = read(paths, units={"demand": "L/h"}).readings
    np.testing.assert_allclose(readings, np.c_[table["n1"], table["n1"] / 3.6e5])


def test_a_file_name_that_only_mentions_a_kind(read, write, same, table):
    for name in ("head_office.csv", "high_demand_day.csv", "night flow test.csv", "pressures.csv"):
        same(read(write(table.to_csv(), name)))
    pressures = table[["n1", "n105"]].to_csv()
    for name in ("head_office.csv", "no_leak_flows_m3.csv", "high_demand.csv"):
        assert list(read(write(pressures, name)).sensors["kind"]) == ["pressure"] * 2
    for name in ("noisy_demands.csv", "demand_20.csv", "head.csv"):
        with pytest.raises(ScadaError, match="pressure:ID"):
            read(write(pressures, name))


def test_on_and_off_are_statuses(read):
    scada = read("time,PUMP_1,n1\n2018-10-12 00:00,ON,28.5\n2018-10-12 01:00,off,28.4\n")
    assert scada.readings["status:PUMP_1"].tolist() == [1, 0]


def test_numeric_ids_in_customary_units(net3, write):
    wide = "time,15,35.0,1,flow:10,335 (gpm)\n2018-10-12 00:00,41,58,13,0,13000\n"
    long = "time,id,value\n" + "".join(
        f"2018-10-12 00:00,{tag},{value}\n"
        for tag, value in [(15, 41), ("035", 58), (1, 13), ("flow:10", 0), (335, 13000)]
    )
    frame = pd.DataFrame({15: 41, 35: 58, 1: 13, "flow:10": 0, 335: 13000}, pd.to_datetime(["2018-10-12"]))
    si = {"pressure:15": 41 * PSI, "pressure:35": 58 * PSI, "level:1": 3.9624, "flow:10": 0, "flow:335": 0.82017}
    for source in (write(wide), write(long, "long.csv"), frame):
        assert read_scada(source, net3).readings.iloc[0].to_dict() == pytest.approx(si, rel=1e-3)


def test_an_id_that_is_node_and_link(net3):
    frame = pd.DataFrame({"123": 60.0}, pd.to_datetime(["2018-10-12"]))
    with pytest.raises(ScadaError, match="pressure:123 or flow:123"):
        read_scada(frame, net3)
    assert list(read_scada(frame.add_suffix(" (psi)"), net3).readings) == ["pressure:123"]
    assert list(read_scada(frame.add_suffix(" (gpm)"), net3).readings) == ["flow:123"]


def test_unknown_columns(read, same, table):
    table["Temp A"], table["Temp B"] = 11.5, 12.5
    with pytest.raises(ScadaError, match=r"'Temp A', 'Temp B' are unknown.*--sensors.*--ignore") as caught:
        read(table.to_csv())
    assert caught.value.ids == ("Temp A", "Temp B")
    same(read(table, ignore="temp*"))
    assert "Nothing matches --ignore rain" in read(table, ignore=["temp*", "rain"]).notes[0]


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("level:n1", "has no level"),
        ("n1 (furlongs)", "not a unit"),
        ("p235 (bar)", "not a unit"),
        ("T1 (%)", "give the level in m"),
        ("n105", "different readings for the same time"),
    ],
)
def test_headings_that_cannot_be_right(read, table, heading, message):
    with pytest.raises(ScadaError, match=message):
        read(table.rename(columns={"n1": heading}).to_csv())


def test_sensor_table(read, write, same, table, long):
    sensors = write(
        "Tag list\n\nTAG;Kind;Element;Unit;Accuracy\nPT-001;pressure;n1;bar;0,005\npt-002;;N105;;\n"
        "PT-003;Pressure;n288;m;0,1\nLT-01;level;T1;cm;\nFT-01;flow;p227;;1,8\nTT-9;ignore;;;\nPT-404;pressure;n4;m;\n",
        "sensors.csv",
    )
    tagged = table.assign(n1=table["n1"] / BAR, T1=table["T1"] * 100, **{"TT-9": 12.5}).rename(columns=TAGS)
    for source in (tagged.to_csv(), tagged.reset_index().melt("Timestamp")):
        scada = read(source, sensors=sensors)
        same(scada, rtol=1e-3)
        assert scada.sensors["tag"].tolist() == list(TAGS.values())
        np.testing.assert_allclose(scada.sensors["accuracy"], [0.005 * BAR, np.nan, 0.1, np.nan, 5e-4], rtol=1e-3)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,pressure,n10000,m,", "line 2.*no element 'n10000'"),
        ("A,colour,n1,m,", "line 2.*kind must be"),
        ("A,flow,n1,,", "line 2.*has no flow"),
        ("A,pressure,n1,L/s,", "line 2.*not a unit"),
        ("A,pressure,n1,m,-1", "line 2.*above 0"),
        ("A,pressure,n1,m,good", "line 2.*must be a number"),
        ("A,pressure,n1,m,\nA,pressure,n4,m,", "line 3.*twice"),
    ],
)
def test_bad_sensor_tables(read, write, table, rows, message):
    with pytest.raises(ScadaError, match=f"sensors.csv, {message}"):
        read(table, sensors=write(f"tag,kind,element,unit,accuracy\n{rows}\n", "sensors.csv"))


def test_from_si(ltown, expected):
    scada = Scada.from_si(expected.iloc[::-1, ::-1], ltown, {"pressure": 0.02})
    pd.testing.assert_frame_equal(scada.readings, expected)
    np.testing.assert_array_equal(scada.sensors["accuracy"], [0.02] * 3 + [np.nan] * 2)
    assert repr(scada).startswith("<Scada: 72 rows from 2018-10-12 00:00")
    with pytest.raises(ScadaError, match="DatetimeIndex"):
        Scada.from_si(expected.reset_index(drop=True), ltown)


def test_tags_match_however_they_were_typed(read, write):
    sensors = write("tag,element,street\nMu\u0308hlweg 1,n1,x\n", "sensors.csv")
    scada = read("time,MÜHLWEG_1,Pump 1\n2018-10-12 00:00,２８．５,36\n", sensors=sensors)
    assert scada.readings.iloc[0].to_dict() == pytest.approx({"pressure:n1": 28.5, "flow:PUMP_1": 0.01})
    assert "street is not used" in scada.notes[0]


def test_statuses_in_another_code_are_refused(read, table):
    with pytest.raises(ScadaError, match="often 2"):
        read(table.assign(**{"status:PUMP_1": [1, 2] * 36}))


def test_metres_above_datum_are_heads(read):
    assert list(read("time,n1 (mAOD),T1 level (m asl)\n2018-10-12 00:00,101.5,102\n").readings) == [
        "head:n1",
        "head:T1",
    ]


def test_a_header_that_starts_with_a_numeric_id(net3, write):
    scada = read_scada(write("15,35,time\n41,58,2018-10-12 00:00\n"), net3)
    assert list(scada.readings) == ["pressure:15", "pressure:35"]
