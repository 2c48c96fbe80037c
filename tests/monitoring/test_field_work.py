from dataclasses import replace
from functools import cache

import pandas as pd
import pytest

import leakkit
from leakkit import Leak
from tests import field
from tests.field import DAY, FLOW, LEAK, step

NEAR, WIDER, OTHER = ["J2_3", "J3_3"], ["J2_3", "J3_3", "J4_3", "J3_4", "J4_4"], ["J3_0", "J4_0"]


@cache
def readings(*pipes):
    leaks = [Leak(pipe=pipe, flow=FLOW, start=(6 + 4 * at) * DAY) for at, pipe in enumerate(pipes)]
    return leakkit.simulate(field.district(), sensors=["J0_1", "IN"], leaks=leaks, duration=16 * DAY, step=3600).scada


def watched(scada, *rows, **options):
    return leakkit.monitor(field.district(), scada, findings=field.findings(*rows), **options)


def test_steps_turn_a_loss_into_a_report_however_the_readings_are_split(tmp_path):
    scada, rows = readings(LEAK), [step(WIDER, FLOW, "2024-01-10 02:00"), step(NEAR, FLOW, "2024-01-11 02:00")]
    rows.append(("2024-01-11 10:00", "correlator", LEAK, None))
    before, after = watched(scada), watched(scada, *rows)
    assert before.leaks.empty
    assert after.leaks["latest_pipe"].tolist() == [LEAK]
    assert pd.Timestamp("2024-01-10 02:00") < after.leaks.loc[1, "reported"] < pd.Timestamp("2024-01-12")
    assert after.losses.loc[1, "search_length"] < 0.2 * before.losses.loc[1, "search_length"]
    for span in (slice(None, "2024-01-10 12:00"), slice("2024-01-10 12:30", None)):
        split = watched(replace(scada, readings=scada.readings[span]), *rows, state=tmp_path / "state")
    pd.testing.assert_frame_equal(split.leaks.drop(columns="is_new"), after.leaks.drop(columns="is_new"))


def test_the_fall_in_a_step_is_no_repair():
    scada = readings(LEAK)
    shut = scada.readings.copy()
    shut.loc["2024-01-10 01:00":"2024-01-10 03:00", "flow:IN"] -= FLOW + 0.001
    found = watched(replace(scada, readings=shut), row := step(WIDER, FLOW, "2024-01-10 02:00"))
    pd.testing.assert_frame_equal(found.losses, watched(scada, row).losses, rtol=1e-3)


def test_each_of_two_losses_takes_the_findings_that_the_other_does_not_explain():
    rows = [step(NEAR, FLOW, "2024-01-09 02:00"), step(NEAR, FLOW, "2024-01-17 02:00")]
    found = watched(readings(LEAK, "S3_0"), *rows, step(OTHER, FLOW, "2024-01-18 02:00"))
    assert found.losses["pipe"].tolist() == [LEAK, "S3_0"]
    assert not found.warnings


def test_findings_that_conflict_or_fit_no_loss_are_named():
    rows = [step(NEAR, FLOW, "2024-01-10 02:00"), step(NEAR, 0, "2024-01-11 02:00"), step(NEAR, 0, "2024-01-03 02:00")]
    found = watched(readings(LEAK), *rows)
    assert "contradict one another" in found.warnings[0]
    assert sum("no known loss ran then" in note for note in found.notes) == 1
    with pytest.raises(leakkit.ScadaError, match="has no time"):
        watched(readings(LEAK), (None, "searched", LEAK, None))
