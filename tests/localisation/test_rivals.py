"""Changes that are no leak, simulated by EPANET in a town that differs from its model."""

import json
from functools import cache

import numpy as np
import pytest

import leakkit
from leakkit import Change, Leak
from leakkit.cli.locate import show
from leakkit.network.loading import from_text
from leakkit.report import write_report
from tests import grid

DAY, SINCE = 86400, "2024-01-02"
LINK = "[PIPES]\nLINK J0_0 J4_4 1500 150 110 0 Closed\n"
VALVE = "[JUNCTIONS]\nV0 0 0\nV1 0 0\n" + grid.text().replace("IN R J0_0", "IN R V0").replace("R 60", "R 80")
VALVE += "[PIPES]\nOUT V1 J0_0 50 200 110\n[VALVES]\nPRV V0 V1 200 PRV 60\n"
TOWNS = {"grid": grid.text(), "closed link": grid.text() + LINK, "valve": VALVE}


@cache
def found(change=None, town="grid", leak=0.0, closed=()):
    net, leaks = from_text(TOWNS[town], town), [Leak(pipe="E3_1", flow=leak, start=DAY)] if leak else []
    errors = {"drift_m": 0.05, "noise_m": 0.02, "district_cv": 0.05, "height_error_m": 0.2, "closed": closed}
    changes = [change] if change else []
    made = leakkit.simulate(net, sensors=grid.SENSORS, leaks=leaks, changes=changes, step=3600, seed=2, **errors)
    return leakkit.locate(net, made.scada, since=SINCE)


SHUT = Change("shut", "S1_0", DAY)


@pytest.mark.parametrize(
    ("change", "options", "cause", "place"),
    [
        (SHUT, {}, "shut valve", "S1_0"),
        (Change("opened", "LINK", DAY), {"town": "closed link"}, "opened valve", "LINK"),
        (Change("opened", "S1_0", DAY), {"closed": ("S1_0",)}, "opened valve", "S1_0"),
        (Change("setting", "PRV", DAY, -1.5), {"town": "valve"}, "changed setting", "setting:PRV"),
        (Change("jump", "pressure:J2_2", DAY, -0.5), {}, "sensor jump", "pressure:J2_2"),
        (Change("jump", "level:T", DAY, 0.5), {}, "sensor jump", "level:T"),
        (Change("customer", "J3_1", DAY, 0.005), {}, "large customer", "J3_1"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_a_rival_is_named_with_its_place_and_size(change, options, cause, place):
    answer = found(change, **options)
    best = answer.rivals.iloc[0]
    assert answer.leak_probability < 0.1
    assert (best.name, best["probability"] > 0.7) == (cause, True)
    assert place in (best["place"], *best["other_places"])
    assert best["place"] in answer.answer
    assert best["place"] in answer.warnings[-1]
    if change.size:
        assert best["size"] == pytest.approx(change.size, rel=0.25)


def test_a_leak_is_not_put_down_to_a_rival():
    answer = found(leak=0.003)
    assert answer.leak_probability > 0.95
    assert not answer.warnings


def test_without_a_change_no_rival_is_named():
    answer = found()
    assert answer.rivals["probability"].max() < 0.15
    assert 0.05 < answer.leak_probability + answer.rivals["probability"].sum() < 0.5


def test_rivals_in_json_are_in_litres_per_second():
    rivals = json.loads(json.dumps(found(Change("customer", "J3_1", DAY, 0.005)).to_dict()))["rivals"]
    assert (rivals[0]["cause"], rivals[0]["unit"]) == ("large customer", "L/s")
    assert rivals[0]["size"] == pytest.approx(5, rel=0.25)
    assert next(one for one in rivals if one["cause"] == "shut valve")["size"] is None
    assert np.all(np.diff([one["probability"] for one in rivals]) <= 0)


def test_the_command_and_the_report_show_the_rival(capsys, tmp_path):
    answer = found(SHUT)
    show(answer, [])
    assert "Other explanations" in capsys.readouterr().out
    write_report(answer, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Explanations other than a leak") < page.index("The likeliest pipes, if")
    assert "Possible shut valve" in page
