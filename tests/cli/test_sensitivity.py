from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from tests.towns import LOOP


@pytest.mark.parametrize("options", [[], ["--method", "differences", "--leak-lps", 0.01]])
def test_the_table_is_per_litre_a_second(cli, options):
    Path("net.inp").write_text(LOOP)
    report = cli("sensitivity", "net.inp", "--sensor", "e,in", "--time-h", 12, "--out", "o", "--json", *options).json
    table = pd.read_csv("o/sensitivity.csv", index_col="junction")
    net = leakkit.load("net.inp")
    dry, wet = (leakkit.solve(net, 43_200, leaks=leakkit.Leak(junction="c", flow=flow)) for flow in (0, 1e-4))
    assert table["pressure_m_per_lps:e"]["c"] == pytest.approx(10 * (wet.pressure - dry.pressure)["e"], rel=0.01)
    np.testing.assert_allclose(table["flow_lps_per_lps:in"], 1, rtol=1e-3)
    np.testing.assert_allclose(report["values"], table.T, rtol=1e-6)


def test_all_pressures_are_the_default(cli):
    Path("net.inp").write_text(LOOP)
    assert "5 sensors against 6 pipes" in cli("sensitivity", "net.inp", "--against", "resistance").out
    assert "--method differences" in cli("sensitivity", "net.inp", "--leak-lps", 1).err
