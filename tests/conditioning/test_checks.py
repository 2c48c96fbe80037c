import numpy as np
import pytest

import leakkit
from leakkit.conditioning.checks import check_readings, compare_with_model
from tests.towns import EXACT, PUMPED, SWITCHED, town


@pytest.mark.parametrize("seed", range(3))
def test_gaps_in_levels_and_pump_flows_are_not_blamed_on_other_sensors(seed):
    net = town(PUMPED, SWITCHED)
    table = leakkit.simulate(net, sensors=["a", "b", "t", "pump"], step=1800, **EXACT).scada.readings
    table[["level:t", "flow:pump"]] = table[["level:t", "flow:pump"]].mask(
        np.random.default_rng(seed).random((96, 2)) < 0.3
    )
    compared, findings = compare_with_model(net, leakkit.Scada.from_si(table, net))
    assert findings == ()
    assert compared["rms"].max() < 1e-3


def test_a_customer_who_uses_more_than_the_model_says_stops_nothing():
    """The meter looks like m³/h, but the model fits the other readings once it is given that demand."""
    true = town(PUMPED.replace("b 2 4 day", "b 2 1.8 day"), SWITCHED)
    table = leakkit.simulate(true, sensors=["a", "t", "pump", "demand:b"], step=3600, **EXACT).scada.readings
    net = town(PUMPED.replace("b 2 4 day", "b 2 0.5 day"), SWITCHED)
    scada = leakkit.read_scada(table * [1e3 if name[:4] in ("flow", "dema") else 1 for name in table], net)
    assert [(one.kind, one.ids) for one in check_readings(net, scada)] == [("unit", ("demand:b",))]
