import numpy as np
import pandas as pd
import pytest

from leakkit import compare_with_epanet, sensitivity, solve_batch
from leakkit.network.loading import from_text
from tests.plain import TOWN

VISCOSITY, GRAVITY, AREA = 1.1e-5 * 0.3048**2, 32.2 * 0.3048, np.pi / 4 * 0.1**2
REYNOLDS = np.array([20, 150, 1500, 2300, 2720, 3500, 4500, 3e4, 2e5, 2e6])
FLOWS = REYNOLDS * VISCOSITY * AREA / 0.1


def one_pipe(law, roughness, demand=1):
    text = f"[JUNCTIONS]\nJ 0 {demand}\n[RESERVOIRS]\nR 0\n[PIPES]\nP R J 1000 100 {roughness}\n"
    return from_text(f"{text}[OPTIONS]\nUnits LPS\nHeadloss {law}\n", "one pipe")


def losses(net, flows, **options):
    return -solve_batch(net, flows[:, None], **options).head["J"].to_numpy()


def cheng(flow, relative):
    reynolds = flow / AREA * 0.1 / VISCOSITY
    a, b = 1 / (1 + (reynolds / 2720) ** 9), 1 / (1 + (reynolds * relative / 160) ** 2)
    smooth, rough = 1.8 * np.log10(reynolds / 6.8), 2 * np.log10(3.7 / relative)
    factor = (64 / reynolds) ** a * smooth ** (2 * (a - 1) * b) * rough ** (2 * (a - 1) * (1 - b))
    return factor * 1000 / 0.1 * (flow / AREA) ** 2 / (2 * GRAVITY)


@pytest.mark.parametrize(("law", "roughness"), [("H-W", 110), ("D-W", 0.26), ("C-M", 0.012)])
def test_epanets_laws_from_laminar_to_rough_flow(law, roughness):
    net, flows = one_pipe(law, roughness), np.concatenate([FLOWS, -FLOWS])
    np.testing.assert_allclose(losses(net, flows), losses(net, flows, engine="epanet"), rtol=1e-7)


@pytest.mark.parametrize("millimetres", [0.0015, 0.26, 3])
def test_chengs_law_and_its_derivatives_follow_the_formula(millimetres):
    net, relative = one_pipe("D-W", millimetres), millimetres / 100
    np.testing.assert_allclose(losses(net, FLOWS, law="cheng"), cheng(FLOWS, relative), rtol=2e-5)
    for flow in FLOWS[3:]:
        less, same, more = cheng(flow * np.array([0.999, 1, 1.001]), relative)
        first, second = (sensitivity(net, "J", law="cheng", demands={"J": flow}, order=n).iat[0, 0] for n in (1, 2))
        assert -first == pytest.approx((more - less) / (2e-3 * flow), rel=1e-4)
        assert -second == pytest.approx((more - 2 * same + less) / (1e-3 * flow) ** 2, rel=1e-3)


def test_the_quadratic_law_is_the_least_squares_fit_up_to_twice_the_usual_flow():
    net, flows = one_pipe("H-W", 110, demand=5), (np.arange(2000) + 0.5) / 2000 * 0.01
    exact, found = losses(net, flows), losses(net, flows, law="quadratic")
    terms = np.column_stack([flows**2, flows])
    np.testing.assert_allclose(found, terms @ np.linalg.lstsq(terms, exact)[0], rtol=1e-4)
    assert abs(found - exact).max() / exact.max() == pytest.approx(0.0067, abs=1e-4)


def test_another_law_holds_where_statuses_change():
    town = from_text(TOWN, "town")
    levels = pd.DataFrame({"T": [6.0]})
    switched, direct = (solve_batch(town, levels=one, law="quadratic") for one in (levels, {"T": 6.0}))
    assert switched.flow["CT"][0] == 0
    np.testing.assert_allclose(switched.head, direct.head, atol=1e-5)
    assert 1e-3 < compare_with_epanet(town, scenarios=3, law="quadratic").head.max() < 1


def test_another_law_holds_where_epanet_has_to_find_the_statuses(monkeypatch):
    town = from_text(TOWN, "town")
    direct = solve_batch(town, levels={"T": 6.0}, law="quadratic")
    monkeypatch.setattr("leakkit.hydraulics.kernel.system.System.has_cut_off_leak", lambda _, which, __: which >= 0)
    handed = solve_batch(town, levels=pd.DataFrame({"T": [6.0]}), law="quadratic")
    assert (handed.by_epanet[0], direct.by_epanet[0]) == (True, False)
    np.testing.assert_allclose(handed.head, direct.head, atol=1e-5)
