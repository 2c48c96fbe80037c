"""Hydrant tests, on readings from plain EPANET of a district whose usual flows lose too little head to tell."""

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.calibration import rows
from leakkit.calibration.hydrants import hydrant_tests
from leakkit.network.loading import from_text
from tests import district
from tests.plain import epanet, gap

TESTS = {"J44": 96 + 41, "J04": 96 + 50, "J40": 3 * 96 - 9}  # the first of three steps of 15 minutes, at 15 L/s


def quiet(text):
    return text.replace(" 0.7 day", " 0.07 day").replace("[TIMES]", "[TIMES]\nPattern Timestep 0:15")


def source(*parts):
    return quiet(district.text(*parts, pattern=np.repeat(district.DAY, 4)))


def opened(junction, first):
    factors = "\n".join(f"{junction} {int(first <= step < first + 3)}" for step in range(3 * 96 + 1))
    return f"[DEMANDS]\n{junction} 0.07 day\n{junction} 15 {junction}\n[PATTERNS]\n{factors}\n"


@pytest.mark.parametrize("between", ["", "0"])
def test_a_few_rows_give_the_roughness_and_leave_no_trace_in_the_demands(between, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MOST_ROWS", 40)
    net = from_text(source(), "district")
    truth = source(*(opened(*test) for test in TESTS.items())).replace(" 110\n", " 75\n")
    table = district.measured(truth, 2, noise=0.02)
    table["flow:IN"] *= 1e3
    table.columns = table.columns.str.replace("head:", "head_m:").str.replace("flow:", "flow_lps:")
    for junction, first in TESTS.items():
        table[f"demand_lps:{junction}"] = ["15" if 0 <= 96 + row - first < 3 else between for row in range(len(table))]
    table.rename_axis("time").to_csv(tmp_path / "scada.csv")
    fitted = leakkit.calibrate(net, leakkit.read_scada(tmp_path / "scada.csv", net))
    assert (fitted.fitted_rows, len(fitted.flags)) == (49, 0)
    assert any("hydrant tests, in 9 rows" in note for note in fitted.notes)
    hours = 900 * np.arange(3 * 96)
    assert fitted.net.demands_at(hours) == pytest.approx(net.demands_at(hours), abs=1e-5)
    fire = "[DEMANDS]\nJ23 20\n"  # where no test was made
    true, better, old = (
        epanet(text + fire).head for text in (source().replace(" 110\n", " 75\n"), fitted.net.deck.source, source())
    )
    assert gap(true, better) < 0.1 * gap(true, old)


HOURS = np.arange(24 * 7)
DRAW = 0.012 * (HOURS == 60)


@pytest.mark.parametrize(
    ("values", "drawn", "left"),
    [
        (DRAW, DRAW, None),
        (0.001 + DRAW, DRAW, 0.001 + 0 * DRAW),  # through a customer's meter
        (0.012 * (HOURS % 24 == 3), None, 0.012 * (HOURS % 24 == 3)),  # a cistern that fills every night
        (0.012 * (HOURS // 12 == 5), None, 0.012 * (HOURS // 12 == 5)),  # a works that runs for half a day
        (np.where(HOURS == 60, 0.0011, np.nan), None, np.where(HOURS == 60, 0.0011, np.nan)),  # seldom read
    ],
)
def test_what_counts_as_a_test(values, drawn, left):
    net, index = district.network(), pd.date_range("2024-01-01", periods=len(HOURS), freq="h")
    given = leakkit.Scada.from_si(pd.DataFrame({"J44": 40.0, "demand:J22": values}, index), net)
    scada, draws = hydrant_tests(net, given)
    for found, right in ((draws.get("J22"), drawn), (scada.readings.get("demand:J22"), left)):
        assert found is None if right is None else found.to_numpy() == pytest.approx(right, nan_ok=True)
