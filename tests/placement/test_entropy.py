import itertools

import numpy as np
import pytest

import leakkit

AREA = [f"P-{at:02}" for at in (2, 3, 8, 9, 13, 14, 19, 20)]
THESIS = {"watch": AREA, "leak_flow": 0.01, "demand_cv": 0.0, "noise_m": 0.0}


def nats(net, layout, **options):
    return leakkit.score_layout(net, layout, methods="entropy", **THESIS | options)["information_nats"]


def test_a_meter_on_the_only_main_has_a_closed_form(star):
    # It carries the 12 L/s of demand and all of the leak, whose deviation is 2 L/s.
    exact = 0.5 * np.log1p((2 / (0.01 * 22)) ** 2)
    for options in ({"integration": "nominal"}, {"integration": "sparse"}, {}):
        assert nats(star, ["main"], watch="pa3", **options) == pytest.approx(exact, rel=1e-3)
    assert nats(star, ["main"], watch=["pa3", "pb1", "pc2"], estimate="sampling") == pytest.approx(exact, abs=0.12)


def test_proportional_errors_under_uncertain_demand_have_one_too(star):
    # The flow is normal about 22 L/s: the leak varies by 2, and the demands together by 2.4.
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    exact = weights @ (0.5 * np.log1p((2 / (0.01 * (22 + np.hypot(2, 2.4) * nodes))) ** 2)) / weights.sum()
    options = {"watch": "pa3", "covariance": "proportional", "demand_cv": 0.2, "groups": "together"}
    assert nats(star, ["main"], integration="sparse", **options) == pytest.approx(exact, abs=2e-4)
    assert nats(star, ["main"], **options) == pytest.approx(exact, abs=0.01)
    everyone = [list(star.junction_ids)]
    assert nats(star, ["main"], **options | {"groups": everyone}) == nats(star, ["main"], **options)


def test_the_nominal_form_equals_differences_of_epanet(two_pumps):
    def readings(pipe, flow):
        state = leakkit.solve(two_pumps, leaks=[leakkit.Leak(pipe=pipe, flow=flow)])
        return np.array([state.pressure["J-10"], state.flow["P-25"]])

    gains = [(readings(pipe, 0.0101) - readings(pipe, 0.0099)) * 10 / (0.01 * readings(pipe, 0.01)) for pipe in AREA]
    exact = np.mean(0.5 * np.log1p(np.square(gains).sum(axis=1)))
    assert nats(two_pumps, ["J-10", "P-25"], integration="nominal") == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("worst", [False, True])
def test_both_directions_are_close_to_brute_force(two_pumps, worst):
    listed, options = list(two_pumps.pipe_ids[::8]), {"integration": "nominal"}
    every = [nats(two_pumps, one, **options) for one in itertools.combinations(listed, 2)]
    for direction in ("forward", "backward"):
        found = leakkit.place(
            two_pumps, 2, method="entropy", candidates=listed, direction=direction, worst=worst, **THESIS, **options
        )
        assert found.figures.item() == pytest.approx(min(every) if worst else max(every), rel=0.02)


def test_five_best_flow_meters_tell_more_than_the_25_worst(two_pumps):
    options = {"method": "entropy", "kinds": "flow", "samples": 50, **THESIS}
    best, worst = leakkit.place(two_pumps, 5, **options), leakkit.place(two_pumps, 25, worst=True, **options)
    assert best.figures.item() > worst.figures.item()


def test_the_two_estimates_agree(two_pumps):
    options = {"method": "entropy", "candidates": list(two_pumps.pipe_ids[::4]), "samples": 300, **THESIS}
    asymptotic, sampled = (
        leakkit.place(two_pumps, 2, estimate=one, error=0.05, **options) for one in ("asymptotic", "sampling")
    )
    assert sampled.figures.item() == pytest.approx(asymptotic.figures.item(), rel=0.05)
