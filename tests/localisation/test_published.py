"""Each published method against its paper's numbers, or its equations worked out on EPANET."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, optimize, special, stats

import leakkit
from leakkit.localisation.published import sizes
from leakkit.localisation.published.evidence import laplace_evidence, posterior_modes, sampled_evidence
from leakkit.localisation.published.penalised import PenalisedFit
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.tmcmc import tmcmc
from tests.study import FLOW_METERS, MANOMETERS, leaky, network, problem, readings, town


@pytest.fixture(scope="module")
def net():
    return network("poulakis")


@pytest.mark.parametrize("match_totals", [False, True])
@pytest.mark.parametrize("sensors", [MANOMETERS, FLOW_METERS])
class TestPoulakisWithoutErrors:
    def test_one_leak(self, net, sensors, match_totals):
        scada = readings(net, sensors, {"P-26": 22.8})[0]
        best = leakkit.locate(net, scada, method="poulakis", match_totals=match_totals).candidates.iloc[0]
        assert best.name == "P-26"
        assert best["flow"] == pytest.approx(0.0228, abs=1e-6)
        assert best["probability"] == pytest.approx(1)

    def test_two_leaks(self, net, sensors, match_totals):
        scada = readings(net, sensors, {"P-26": 114, "P-42": 44.7})[0]
        found = leakkit.locate(net, scada, method="poulakis", leaks=2, match_totals=match_totals)
        assert found.details["sets"] == found.details["sets_refitted"] == 1225
        assert found.combinations["pipes"][0] == ("P-26", "P-42")
        assert found.combinations["flows"][0] == pytest.approx((0.114, 0.0447), abs=1e-5)


def test_poulakis_posterior_is_the_papers_equation(net):
    scada, pipes = readings(net, MANOMETERS, {"P-26": 57}, rows=3, noise_m=0.3)[0], ["P-20", "P-21", "P-26", "P-27"]
    measured = scada.readings.to_numpy()
    fits = [
        optimize.minimize_scalar(
            lambda flow, pipe=pipe: ((leaky(net, MANOMETERS, pipe, flow) - measured) ** 2).mean(),
            bounds=(0, 0.2),
            options={"xatol": 1e-7},
        )
        for pipe in pipes
    ]
    posterior = np.array([fit.fun for fit in fits]) ** (-(measured.size - 1) / 2)
    table = leakkit.locate(net, scada, method="poulakis", pipes=pipes).candidates.loc[pipes]
    assert table["probability"].to_numpy() == pytest.approx(posterior / posterior.sum(), rel=5e-3)
    assert table["flow"].to_numpy() == pytest.approx([fit.x for fit in fits], rel=1e-3)


def test_poulakis_finds_five_leaks_by_beam_search(net):
    flows = {"P-05": 40, "P-18": 60, "P-26": 50, "P-40": 30, "P-49": 20}
    scada = readings(net, [*net.junction_ids, *net.pipe_ids[::2]], flows, roughness_error=0.01)[0]
    found = leakkit.locate(net, scada, method="poulakis", leaks=5)
    assert found.details["sets_screened"] < found.details["sets"] / 10
    assert found.combinations["pipes"][0] == tuple(flows)


def test_screening_needs_no_table_of_all_pairs(net, monkeypatch):
    scada = readings(net, MANOMETERS, {"P-26": 114, "P-42": 44.7}, roughness_error=0.05)[0]
    monkeypatch.setattr(sizes, "_MAX_GRAM_LINKS", 0)
    monkeypatch.setattr(sizes, "_REFIT_BUDGET", 0)
    found = leakkit.locate(net, scada, method="poulakis", leaks=2)
    assert found.details["sets_refitted"] < 100
    assert found.combinations["pipes"][0] == ("P-26", "P-42")


def test_bounded_flows_of_pairs_are_those_of_nnls():
    random = np.random.default_rng(0)
    columns, target = random.normal(1, 1, size=(200, 2, 6)), random.normal(size=6)
    expected = [optimize.nnls(one.T, target)[0] for one in columns]
    assert sizes.bounded_solve(columns @ columns.mT, columns @ target, 1e9) == pytest.approx(
        np.array(expected), abs=1e-8
    )


def test_angles_are_the_mean_over_the_window_on_epanet(net):
    scada = readings(net, MANOMETERS, {"P-26": 40}, rows=4, demand_cv=0.03)[0]
    plain = leaky(net, MANOMETERS, None, 0)
    left, columns = (
        scada.readings.to_numpy() - plain,
        [leaky(net, MANOMETERS, one, 0.016) - plain for one in net.pipe_ids],
    )
    cosines = left @ np.transpose(columns) / np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(columns, axis=1))
    angle = np.arccos(cosines).mean(axis=0)
    found = leakkit.locate(net, scada, method="angle", leak_flow=0.016)
    assert found.candidates["score"][net.pipe_ids].to_numpy() == pytest.approx(
        (angle.max() - angle) / np.ptp(angle), abs=1e-4
    )
    assert found.details["angle_deg"] == pytest.approx(np.degrees(angle.min()), rel=1e-4)


def test_the_angle_methods_leak_may_be_given_in_either_unit_but_not_in_both(net):
    scada = readings(net, MANOMETERS, {"P-26": 40})[0]
    si, lps = (leakkit.locate(net, scada, method="angle", **one) for one in ({"leak_flow": 0.016}, {"leak_lps": 16}))
    assert si.to_dict() == lps.to_dict()
    assert si.details["leak_lps"] == 16
    with pytest.raises(leakkit.OptionError, match="not both"):
        leakkit.locate(net, scada, method="angle", leak_flow=0.016, leak_lps=16)


def test_a_rise_in_all_demand_moves_only_the_total(net):
    sensors = [*MANOMETERS, "P-01"]
    scada, since = readings(net, sensors, {}, rows=6, town_cv=0.04)
    found = residuals(problem(net, scada, since), True)
    assert found.labels[-1] == "total:J-02"
    assert found.values[:, -1] == pytest.approx(scada.readings["flow:P-01"].to_numpy() - 1.5, abs=1e-6)
    assert np.abs(found.values[:, :-1]).max() < 1e-4 < 1 < np.abs(residuals(problem(net, scada), False).values).max()


def test_a_leak_is_found_while_the_towns_demand_wanders():
    net = town()
    scada, since = readings(
        net, [*MANOMETERS, "P-01"], {"P-26": 30}, rows=12, reference=12, town_cv=0.1, diameter_error=0.03
    )
    assert leakkit.locate(net, scada, since=since, method="angle").best == "P-26"


def test_a_long_window_shares_few_states(net):
    scada, since = readings(net, [*MANOMETERS, "P-01"], {"P-26": 30}, rows=300, reference=50, demand_cv=0.05)
    signatures = Signatures(residuals(problem(net, scada, since), True))
    effect = signatures.effects(np.array([[25]]), np.array([[0.03]]))[0]
    by_row = (signatures.weight * (signatures.values - effect[signatures.state]) ** 2).sum()
    assert signatures.n_states <= 8
    assert signatures.misfit(signatures.whitened(effect)) == pytest.approx(by_row)


@pytest.fixture(scope="module")
def pumped():
    """Signatures, their posterior modes, and L(θ, σ) of the thesis for a pipe, from EPANET alone."""
    net, sensors = network("two_pumps"), [f"P-{number:02}" for number in range(2, 50, 4)]
    sensors = [one for one in sensors if abs(leaky(net, [one], "P-15", 0.01)[0]) > 0.002]
    scada = readings(net, sensors, {"P-15": 10}, rows=3, flow_noise=0.03)[0]
    case, measured = problem(net, scada), scada.readings.to_numpy()
    signatures = Signatures(residuals(case, False, proportional=True))
    flows = np.r_[np.linspace(0, 0.02, 21), np.geomspace(0.022, signatures.max_flow, 14)]

    def cost(link):
        modelled = interpolate.CubicSpline(flows, [leaky(net, sensors, net.link_ids[link], one) for one in flows])
        return lambda flow, scale: (
            measured.size * np.log(scale)
            + ((1 - modelled(flow)[..., None, :] / measured) ** 2).sum(axis=(-1, -2)) / (2 * scale**2)
        )

    return signatures, posterior_modes(signatures, sizes.fit_sets(signatures, case.prior, 1)), cost


@pytest.mark.parametrize("at", [0, 1, 8, 49])
def test_laplace_and_tmcmc_agree_with_quadrature(pumped, at):
    signatures, found, cost = pumped
    flows = np.r_[np.linspace(0, 0.02, 2001), np.linspace(0.0201, signatures.max_flow, 1000)]
    scales = found.scale[at] * np.linspace(0.4, 3, 200)
    density = np.exp(found.value[at] - cost(found.links[at])(flows, scales[:, None]))
    exact = np.log(integrate.simpson(integrate.simpson(density, x=flows), x=scales)) - found.value[at]
    assert laplace_evidence(found, signatures.max_flow)[at] == pytest.approx(exact, abs=0.15)
    random = np.random.default_rng(0)
    sampled = sampled_evidence(signatures, found.links[at], found.flow[at], found.flow_std[at], 4000, random)
    assert sampled == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize("at", [0, 8])
def test_the_hessian_is_that_of_differences_on_epanet(pumped, at):
    _, found, cost = pumped
    value, peak = cost(found.links[at]), np.array([found.flow[at], found.scale[at]])
    steps = np.diag(peak * 1e-3)
    expected = [
        [sum(a * b * value(*(peak + a * one + b * other)) for a in (1, -1) for b in (1, -1)) / 4e-6 for one in steps]
        for other in steps
    ]
    assert found.value[at] == pytest.approx(value(*peak), abs=1e-3)
    assert found.hessian[at] * np.outer(peak, peak) == pytest.approx(np.array(expected), rel=5e-3, abs=0.3)


def test_tmcmc_on_two_narrow_peaks():
    def log_likelihood(points):
        modes = [stats.norm.logpdf(points, centre, 0.01).sum(axis=1) for centre in (0.2, 0.7)]
        return special.logsumexp(modes, axis=0, b=[[1], [3]])

    evidence, points = tmcmc(log_likelihood, 2, 4000, np.random.default_rng(0))
    assert evidence == pytest.approx(np.log(4), abs=0.2)
    assert (points[:, 0] > 0.5).mean() == pytest.approx(0.75, abs=0.07)


@pytest.mark.parametrize("options", [{"integration": "tmcmc", "samples": 200}, {"law": "cheng"}])
@pytest.mark.parametrize("errors", [{}, {"flow_noise": 0.002}])
def test_evidence_by_other_routes(net, options, errors):
    scada, since = readings(net, FLOW_METERS, {"P-26": 60}, reference=1, **errors)
    found = leakkit.locate(net, scada, since=since, method="evidence", pipes=net.pipe_ids[19:28], **options)
    assert found.best == "P-26"
    assert found.candidates["flow"].iloc[0] == pytest.approx(0.06, rel=0.1)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("rho", [1e-6, 1e-3, 0.3])
def test_the_penalised_fit_meets_the_conditions_of_an_optimum(power, rho):
    random = np.random.default_rng(1)
    columns, target = random.normal(1, 1, size=(80, 12)) * 1e3, random.normal(1, 1, size=12)
    linear = PenalisedFit(columns, power)
    penalty = rho * linear.penalty_scale(target)
    found = linear.solve(target, penalty)
    slope = 2 * columns @ (found @ columns - target) + penalty * power * found ** (power - 1)
    tolerance = 1e-3 * penalty * found.max() ** (power - 1)
    assert found.min() == 0 < found.max()
    assert slope.min() > -tolerance
    assert np.abs(slope[found > 0]).max() < tolerance


def test_l1_can_miss_the_leaky_junction_and_l2_keeps_both():
    net, leak = network("two_nodes"), leakkit.Leak(junction="J-1", flow=0.002)
    heads = leakkit.solve(net, leaks=[leak]).pressure[["J-1", "J-2"]]
    scada = leakkit.Scada.from_si(pd.DataFrame([heads], pd.to_datetime(["2024-01-01"])), net)

    def share_at_first(**options):
        # P-1 is marked by J-1 alone, and P-2 by the mean of both junctions.
        marks = leakkit.locate(net, scada, method="regularised", **options).candidates["score"]
        return marks["P-1"] / marks["P-2"] / 2

    assert share_at_first(norm="l1", rho=0.05) == 0
    assert share_at_first(norm="l2", rho=0.05) == pytest.approx(0.5, abs=0.02)
    assert share_at_first(norm="l2", rho=1e-9) == pytest.approx(1, abs=0.01)


def test_a_large_leak_is_fitted_on_the_non_linear_hydraulics():
    net = town()
    scada = readings(net, [*net.junction_ids], {"P-26": 300})[0]
    found = leakkit.locate(net, scada, method="regularised", rho=1e-8)
    assert found.best == "P-26"
    assert found.details["flow_lps"] == pytest.approx(300, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"law": "quadratic"}, {"joint": True}])
def test_the_search_area_holds_two_leaks(net, options):
    scada, since = readings(
        net, [*net.junction_ids, "P-01"], {"P-06": 60, "P-46": 60}, reference=1, roughness_error=0.1
    )
    area = leakkit.locate(net, scada, since=since, method="regularised", **options).search_area
    assert {"P-06", "P-46"} <= set(area.pipes)
    assert len(area.pipes) < 15
    assert area.level is None


def test_joint_use_takes_the_angle_methods_best_within_the_area(net):
    scada = readings(net, MANOMETERS, {"P-26": 60}, roughness_error=0.1)[0]
    plain, joint = (leakkit.locate(net, scada, method="regularised", rho=0.01, joint=one) for one in (False, True))
    by_angle = leakkit.locate(net, scada, method="angle").candidates["score"]
    assert set(joint.search_area.pipes) == set(plain.search_area.pipes)
    assert joint.best == by_angle[list(plain.search_area.pipes)].idxmax() != plain.best


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("angle", "leak_flow", 0),
        ("angle", "leak_lps", 0),
        ("angle", "match_totals", "no"),
        ("regularised", "norm", "l3"),
        ("regularised", "rho", -1),
        ("regularised", "threshold", 0),
        ("regularised", "joint", "yes"),
        ("regularised", "law", "cubic"),
        ("evidence", "integration", "exact"),
        ("evidence", "samples", 3),
    ],
)
def test_bad_options_are_named(net, method, option, value):
    with pytest.raises(leakkit.OptionError, match=option):
        leakkit.locate(net, readings(net, MANOMETERS, {})[0], method=method, **{option: value})


def test_no_sensor_in_both_periods(net):
    scada, since = readings(net, MANOMETERS[:2], {}, rows=2, reference=2)
    table = scada.readings.copy()
    table.iloc[:2, 0] = table.iloc[2:, 1] = np.nan
    with pytest.raises(leakkit.ScadaError, match="reference rows"):
        leakkit.locate(net, leakkit.Scada.from_si(table, net), since=since, method="angle")
