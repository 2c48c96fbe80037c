import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.districts.events import one_inlet
from leakkit.districts.hours import Clock
from leakkit.districts.transfers import InflowSteps
from tests.districts.inflows import frame, inflow, readings, step

DAYS = 28


def test_events_are_those_of_detect_and_a_new_burst_ranks_first():
    flow = inflow(DAYS, seed=0) + step(DAYS, 26.4, 4)
    found = leakkit.zones(readings({"old": inflow(DAYS, seed=1) + np.linspace(0, 0.6, 24 * DAYS), "A": flow}))
    net = one_inlet(flow.mean() / 1e3)
    wanted = leakkit.detect(net, leakkit.Scada.from_si(frame({"flow:IN": flow / 1e3}), net)).to_dict()["events"]
    first = found.to_dict()["zones"][0]
    assert len(wanted) == 1
    assert first["events"] == [pytest.approx(wanted[0] | {"sensor": "flow:A", "locate": None})]
    assert (first["zone"], first["recoverable_lps"]) == ("A", pytest.approx(4, abs=0.3))


@pytest.mark.parametrize("end", [np.inf, 23.6])
def test_a_rise_with_an_equal_fall_is_no_leak(end):
    moved = step(DAYS, 17.4, 2.5, end)
    found = leakkit.zones(readings({"A": inflow(DAYS, seed=0) + moved, "B": inflow(DAYS, leakage=4, seed=1) - moved}))
    (change,) = found.to_dict()["changes"]
    assert [change[name] for name in ("kind", "zone", "neighbour")] == ["boundary valve or meter", "A", "B"]
    assert change["flow_lps"] == pytest.approx(2.5, rel=0.1)
    assert (change["ended"] is None) == np.isinf(end) == ("too high" in "".join(found.zone_warnings["A"]))
    assert (len(found.events), len(found.repairs)) == (0, 0)
    assert found.table["recoverable"].max() < 2e-4


def test_a_meter_between_two_zones_that_jumps_is_no_leak():
    lower = inflow(DAYS, seed=1)
    flows = {"main": inflow(DAYS, leakage=4, seed=0) + lower, "link": lower + step(DAYS, 20.4, 2.5)}
    table = pd.DataFrame({"zone": ["Upper", "Lower"], "inflow": ["main", "link"], "outflow": ["link", ""]})
    found = leakkit.zones(readings(flows), table)
    assert found.changes[["zone", "neighbour"]].to_numpy().tolist() == [["Lower", "Upper"]]
    assert found.events.empty


def matched(other, *, neighbours=(1,), copies=0):
    flows = [inflow(DAYS, seed=0) + step(DAYS, 20.5, 2.5), inflow(DAYS, leakage=8, seed=1) + other]
    flows += [inflow(DAYS, seed=2)] * copies
    possible_neighbours = [at for at in range(1, len(flows)) if at not in neighbours]
    return InflowSteps(flows, Clock(readings({"A": flows[0]}))).matching_fall(
        0, 492, 24 * DAYS, neighbours, possible_neighbours
    )


@pytest.mark.parametrize("other", [0, step(DAYS, 20.5, -1), step(DAYS, 20.5, -6), step(DAYS, 19.6, -2.5)])
def test_a_fall_of_another_size_or_time_hides_no_leak(other):
    assert matched(other) is None


def test_among_hundreds_of_zones_only_a_known_neighbour_is_sure():
    assert matched(step(DAYS, 20.5, -2.5), copies=300).is_sure
    assert not matched(step(DAYS, 20.5, -2.5), neighbours=(), copies=300).is_sure


def test_only_events_since_a_time_are_given():
    scada = readings({"A": inflow(DAYS, seed=0) + step(DAYS, 12.4, 4, 16) + step(DAYS, 24.4, 4)})
    assert leakkit.zones(scada, events_since="2024-01-20").events["start"].dt.day.tolist() == [25]


def test_a_measured_inflow_needs_only_its_unit(reference):
    path = reference / "inflows" / "inflow_lps.csv"
    found = leakkit.zones(leakkit.read_scada(path, units={"flow": "L/s"}), events_since="2023-03-20")
    table = pd.read_csv(path, index_col="time", parse_dates=True).between_time("00:00", "05:00")
    wanted = table.resample("D").min().tail(7).median()
    assert (1e3 * found.table["night_flow"]).to_dict() == pytest.approx(wanted.to_dict())
