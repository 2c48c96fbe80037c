"""What crews find, as evidence for `locate`."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leakkit
from leakkit import Leak, Scada
from leakkit.localisation.field import steps
from leakkit.localisation.field.tables import read_findings
from leakkit.network.loading import from_text
from tests import field
from tests.field import FLOW, LEAK, NIGHT, SINCE, step

NEAR, WIDER, FAR = ["J2_3", "J3_3"], ["J2_3", "J3_3", "J4_3", "J3_4", "J4_4"], ["J3_0", "J4_0", "J3_1", "J4_1"]
LATER = "2024-01-05 03:00"


def located(*rows, scada=None, **options):
    table = field.findings(*rows)
    return leakkit.locate(field.district(), scada or field.readings(), since=SINCE, findings=table, **options)


@cache
def first():
    return leakkit.locate(field.district(), field.readings(), since=SINCE)


def chance(found, pipes=LEAK):
    return np.sum(found.candidates["probability"][pipes])


def within(junctions):
    links = field.district().links
    return links.index[links["start"].isin(junctions) & links["end"].isin(junctions)]


def test_without_findings_nothing_changes():
    assert (first().findings, first().segments) == (None, None)
    pd.testing.assert_frame_equal(located().candidates, first().candidates)
    assert chance(first()) < 0.15


def test_a_step_puts_the_leak_on_the_side_that_the_meter_shows():
    inside, outside = located(step(WIDER, FLOW)), located(step(WIDER))
    touched = [*within(WIDER), *field.around(field.district(), WIDER)]
    assert chance(inside, touched) > 0.9
    assert chance(outside, within(WIDER)) < 0.02
    assert LEAK in inside.search_area.pipes
    assert inside.search_area.length < 0.5 * first().search_area.length
    assert inside.candidates["probability"].sum() == pytest.approx(1)
    assert inside.warnings == outside.warnings == ()


def test_a_step_corrects_the_leaks_flow():
    before, after = first().candidates["flow"][LEAK], located(step(WIDER, 1.4 * FLOW)).candidates["flow"][LEAK]
    assert 1.2 * before < after < 1.4 * FLOW


def test_the_use_that_is_cut_off_is_the_measured_one_and_is_not_taken_for_a_leak():
    """The model has a tenth of the true demand, so the step's fall exceeds the model's use by about a leak."""
    far = [f"J{row}_{column}" for row in range(1, 5) for column in range(3)]
    model, leak = from_text(field.text(use=0.04), "model"), Leak(pipe=LEAK, flow=0.0013, start=field.DAY)
    made = leakkit.simulate(field.district(), sensors=["J0_1", "IN"], leaks=leak, step=3600, demand_cv=0.05).scada
    assert step(far).flow_lps == pytest.approx(1.44, abs=0.01)
    scada, table = Scada.from_si(made.readings, model), field.findings(step(far))
    before, after = (leakkit.locate(model, scada, since=SINCE, findings=one) for one in (None, table))
    assert chance(after, within(far)) < 0.3 * chance(before, within(far))


def test_one_wrong_entry_does_not_rule_the_true_pipe_out_and_is_named():
    wrong = step(WIDER)
    assert chance(located(wrong)) > 0.005 * chance(first())
    found = located(wrong, step(NEAR, FLOW, LATER), step([*NEAR, "J2_2"], FLOW, "2024-01-06 03:00"))
    assert found.best == LEAK
    assert found.findings["is_believed"].tolist() == [False, True, True]
    assert found.findings["is_in_conflict"].iloc[0]
    assert any(
        f"Check {found.findings.index[0]}," in text and "contradict one another" in text for text in found.warnings
    )


def test_findings_that_agree_overrule_sharp_readings_and_one_alone_does_not():
    sharp = field.readings(sensors=("J0_1", "J2_3", "J3_3", "J4_0", "J4_4", "J0_4", "IN"))
    assert chance(located(scada=sharp), within(FAR)) < 1e-3
    once = located(step(FAR, FLOW), scada=sharp)
    assert LEAK in once.search_area.pipes
    assert "contradicts the readings" in once.warnings[-1]
    twice = located(step(FAR, FLOW), step(FAR, FLOW, LATER), step(WIDER, 0, "2024-01-06 03:00"), scada=sharp)
    assert chance(twice, [*within(FAR), *field.around(field.district(), FAR)]) > 0.9


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"elements": "S0_0"}, "cuts nothing off"),
        ({"flow_lps": 90.0}, "does not fit"),
        ({"flow_lps": -9.0}, "does not fit"),
    ],
)
def test_a_step_that_no_leak_explains_is_named_and_changes_little(row, message):
    found = located(step(WIDER, FLOW)._replace(**row))
    assert message in found.warnings[-1]
    np.testing.assert_allclose(
        found.candidates["probability"][first().candidates.index], first().candidates["probability"], atol=0.01
    )


def test_the_node_at_which_a_pipe_was_shut_says_which_side_it_is_on():
    row = step(["J3_3"], FLOW)

    def shut_at(valve):
        return chance(located(row._replace(elements=row.elements.replace(LEAK, valve))))

    assert shut_at(f"{LEAK}@J2_3") > shut_at(LEAK) > 10 * shut_at(f"{LEAK}@J3_3")


def test_a_search_in_vain_lowers_a_pipe_but_never_rules_it_out():
    def odds(*times):
        found = chance(located(*((time, "searched", LEAK, None) for time in times)))
        return found / (1 - found) / (chance(first()) / (1 - chance(first())))

    assert odds(NIGHT) == pytest.approx(0.145, rel=0.05)
    assert 0.045 < odds(*pd.date_range(NIGHT, periods=6)) < odds(NIGHT, LATER) < odds(NIGHT)


def test_alarms_draw_the_leak_toward_them_and_a_correlator_more_sharply():
    noise, correlator = located((NIGHT, "noise logger", "J2_3", None)), located((None, "Correlator", LEAK, None))
    assert 1.5 * chance(first()) < chance(noise) < chance(correlator)
    assert correlator.best == LEAK


def test_a_leak_that_was_found_ends_the_search_unless_it_is_far_too_small():
    assert located((NIGHT, "found", LEAK, 3.0)).search_area.pipes == (LEAK,)
    drip = located((NIGHT, "found", LEAK, 0.05))
    assert drip.search_area.length > 0.9 * first().search_area.length
    assert "A further leak may still be running" in drip.warnings[-1]


def test_a_step_shows_a_leak_that_the_readings_are_unsure_of():
    quiet = leakkit.simulate(field.district(), sensors=["J0_1", "J4_4"], step=3600).scada
    before = located(scada=quiet)
    fall = before.candidates["flow"][LEAK]
    after = located(
        step(NEAR, 8 * fall), step(WIDER, 8 * fall, LATER), ("2024-01-06", "found", LEAK, None), scada=quiet
    )
    assert before.leak_probability < 0.5 < after.leak_probability
    assert after.leak_probability + after.rivals["probability"].sum() <= 1


def test_two_leaks_are_narrowed_together():
    leaks = [Leak(pipe=pipe, flow=FLOW, start=field.DAY) for pipe in (LEAK, "S3_0")]
    scada = leakkit.simulate(field.district(), sensors=["J0_1", "J4_2", "IN"], leaks=leaks, step=3600).scada
    before = located(scada=scada, leaks=2)
    after = located(
        step(NEAR, FLOW),
        step(WIDER, FLOW, LATER),
        (None, "correlator", LEAK, None),
        step(["J3_0", "J4_0"], FLOW),
        scada=scada,
        leaks=2,
    )
    assert set(after.combinations["pipes"][0]) == {LEAK, "S3_0"} != set(before.combinations["pipes"][0])
    assert after.candidates["probability"].sum() == pytest.approx(2)


def test_rows_during_a_step_and_findings_from_before_the_leak_are_left_out():
    scada, row = field.readings(), step(WIDER, FLOW, "2024-01-02 03:00")
    spoilt = scada.readings.copy()
    spoilt.loc["2024-01-02 03:00", "flow:IN"] = 0
    found = located(
        row, step(FAR, FLOW, "2024-01-01 23:00")._replace(kind="searched"), scada=replace(scada, readings=spoilt)
    )
    pd.testing.assert_frame_equal(found.candidates, located(row).candidates)
    assert found.suspect_rows == first().suspect_rows - 3
    assert any("made before the leak began" in note for note in found.notes)


def test_a_method_without_probabilities_refuses_findings_and_one_with_them_takes_them():
    with pytest.raises(leakkit.OptionError, match="angle method gives no probabilities"):
        located(step(NEAR, FLOW), method="angle")
    assert located(step(NEAR, FLOW), step(WIDER, FLOW, LATER), method="poulakis").findings["is_believed"].all()


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_of_steps_is_the_sum_over_every_choice_of_wrong_entries(seed):
    random, count = np.random.default_rng(seed), 3
    root, falls = (
        random.normal(0, 0.3, (count, count)),
        random.integers(0, 2, (5, count)) * random.uniform(2, 4, (5, 1)),
    )
    made = steps.StepResults(
        None, falls[0] + random.normal(0, 1.5, count), root @ root.T, 0.09 * np.eye(count), np.arange(3), None
    )
    other, wrong = made.other_covariance + (0.05 * 3) ** 2 * np.eye(count), steps.wrong_probability(made.valves)
    density = np.exp(made._log_density_if_wrong(3.0, (other + made.use_covariance).diagonal()))
    expected = np.zeros(len(falls))
    for (at, fall), is_right in product(enumerate(falls), map(np.array, product([False, True], repeat=count))):
        for (scale, weight), (error, share) in product(steps.USE_SCALES, steps.FLOW_ERRORS):
            covariance = (scale**2 * made.use_covariance + other + error**2 * np.outer(fall, fall))[is_right][
                :, is_right
            ]
            right = (
                stats.multivariate_normal.pdf(made.excess[is_right], fall[is_right], covariance)
                if is_right.any()
                else 1
            )
            expected[at] += weight * share * right * np.where(is_right, 1 - wrong, wrong * density).prod()
    np.testing.assert_allclose(made.weigh(falls, 3.0)[0], np.log(expected))


def read(tmp_path, rows, net=None, header="time,kind,elements,flow_lps"):
    (tmp_path / "found.csv").write_text(f"{header}\n{rows}\n")
    notes = []
    return read_findings(net or field.district(), field.readings(), tmp_path / "found.csv", notes), notes


def test_ids_may_hold_spaces_be_shared_or_have_lost_their_zeros(tmp_path):
    more = {
        "JUNCTIONS": ['"Mill Lane" 5 0', "007 5 0"],
        "PIPES": ['007 J0_0 "Mill Lane" 9 99 99', "P J0_0 007 9 99 99"],
    }
    net = from_text(field.text(more=more), "awkward")
    rows = f'{NIGHT},step,007@Mill Lane s0_0,1\n,noise,Mill Lane 7,\n,found,7,\n,searched,"S0_0,S1_0; P",\n,found,007,'
    (shut, noise, found, searched), notes = read(tmp_path, rows, net)
    assert (list(net.link_ids[shut.links]), list(shut.beside)) == (
        ["007", "S0_0"],
        [net.node_ids.get_loc("Mill Lane"), -1],
    )
    assert (list(net.node_ids[noise.nodes]), list(net.link_ids[found.links])) == (["Mill Lane", "007"], ["007"])
    assert searched.elements == ("S0_0", "S1_0", "P")
    assert "line 6: left out, as it repeats" in notes[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (f"{NIGHT},dug,S0_0,", "the kind must be one of step, searched"),
        (f"{NIGHT},step,S0_0,", "needs flow_lps"),
        (",step,S0_0,1", "needs its time"),
        (f"{NIGHT},step,,1", "names no elements"),
        (f"{NIGHT},step,S0_0 S0_9,1", "has no link 'S0_9'"),
        (f"{NIGHT},step,J0_0,1", "It is a node"),
        (f"{NIGHT},step,S0_0@J4_4,1", "S0_0 joins J0_0 and J1_0, not J4_4"),
        (f"{NIGHT},step,S0_0,much", "flow_lps must be a number"),
        (f"{NIGHT},found,S0_0,-1", "must be above 0"),
        ("soon,searched,S0_0,", "soon"),
    ],
)
def test_a_bad_finding_is_refused_with_its_place(tmp_path, row, message):
    with pytest.raises(leakkit.LeakkitError, match=rf"found\.csv, line 3.*{message}"):
        read(tmp_path, f"{NIGHT},searched,S1_1,\n{row}")


def test_a_flow_in_another_unit_is_refused(tmp_path):
    with pytest.raises(leakkit.ScadaError, match="in L/s"):
        read(tmp_path, f"{NIGHT},found,S0_0,9", header="time,kind,elements,flow_m3h")
