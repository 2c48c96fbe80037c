"""Jahanpour's figures come from a Net3 whose four large consumers have lost their own patterns."""

import numpy as np
import pytest

import leakkit
from leakkit.network import edited_text
from leakkit.network.loading import from_text

PSI, GPM = 0.3048 / 0.4333, 6.30902e-5  # in m and m³/s
EDC = GPM / np.sqrt(PSI)
# Table 4-2 at an emitter coefficient of 30: the medians with and without the leak, in psi. Its third junction, 109,
# does not come out on either network; see docs/results/jahanpour.md.
TABLE_4_2 = {"141": (71.15, 72.93), "205": (65.11, 65.39)}


@pytest.fixture(scope="module")
def light(net3):
    return from_text(edited_text(net3, demands={name: [(GPM, None)] for name in ("15", "35", "123", "203")}), "light")


@pytest.mark.parametrize(("junction", "medians"), TABLE_4_2.items())
def test_table_4_2_nearly_comes_out_without_the_large_consumers(net3, light, junction, medians):
    def found(net):
        result = leakkit.compare_pressures(net, leakkit.Leak(junction=junction, coefficient=30 * EDC), junction)
        return result.summary.loc[junction, ["median_with_leak", "median_without_leak"]].to_numpy() / PSI

    ours, published, drop = found(light), found(net3), medians[1] - medians[0]
    assert ours == pytest.approx(medians, abs=0.4)
    assert ours[1] - ours[0] == pytest.approx(drop, abs=0.15)
    assert (np.abs(published - medians) > 8).all()
    assert abs(published[1] - published[0] - drop) > 0.15


def test_so_do_the_leak_flows_of_section_3_4_2(net3, light):
    def flows_lps(net):
        return 1e3 * leakkit.threshold_ratios(net, "141", leak_coefficient=5 * EDC, count=1).leak_flow

    assert flows_lps(light).agg(["min", "mean", "max"]).tolist() == pytest.approx([0.87, 2.56, 3.65], abs=0.03)
    assert flows_lps(net3).mean() < 2.56 - 0.1
