import numpy as np
import pytest

import leakkit
from leakkit import Leak
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.runs import Starts, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.sensors import find_sensors
from tests.towns import PUMPED, SWITCHED, town

DAY = 86400
RULES = "[RULES]\nRULE 1\nIF TANK t LEVEL ABOVE 3.5\nTHEN PUMP pump STATUS IS CLOSED\n"
RULES += "RULE 2\nIF TANK t LEVEL BELOW 2\nTHEN PUMP pump STATUS IS OPEN\n"
VARIANTS = {
    "level controls": PUMPED + SWITCHED,
    "the tank fills": PUMPED,
    "volume curve": PUMPED.replace(" 8 0", " 8 0 cone") + SWITCHED + "[CURVES]\ncone 0 0\ncone 2 60\ncone 4 260\n",
    "clocks": PUMPED + "[CONTROLS]\nLINK pump CLOSED AT CLOCKTIME 1:20 AM\nLINK pump 1.1 AT TIME 2:45\n",
    "speeds": PUMPED.replace("HEAD lift", "HEAD lift PATTERN speed") + "[PATTERNS]\nspeed 0.9 1 1.2 1\n",
    "reservoir pattern": PUMPED.replace("r 10", "r 10 day") + SWITCHED,
    "rules": PUMPED + RULES,
}


@pytest.mark.parametrize("text", VARIANTS.values(), ids=VARIANTS)
def test_runs_without_noise_are_epanets(text):
    net = town(text)
    leaks = [Leak(pipe="ct", coefficient=1e-3, start=5000, peak=20_000, end=50_000), Leak(junction="b", flow=1e-3)]
    ours = leakkit.montecarlo(net, 2, sensors=["b", "t"], duration=DAY, demand_cv=0, leaks=leaks).readings.loc[1]
    theirs = leakkit.run(net, DAY, step=3600, leaks=leaks)
    np.testing.assert_allclose(ours[["pressure:b", "level:t"]], theirs.pressure[["b", "t"]], atol=3e-3)
    np.testing.assert_allclose(ours[["leak:ct", "leak:b"]], theirs.leaks, atol=1e-6)


@pytest.mark.parametrize("name", ["net3", "ctown"])
def test_runs_with_their_own_starts_and_demands_are_epanets(request, name):
    net = request.getfixturevalue(name)
    starts = Starts.of(net, [Scenario(time) for time in (0, 1800, 40_000, 86_400)])
    factors = np.random.default_rng(0).uniform(0.6, 1.4, (4, 13, net.n_junctions))
    sensors = find_sensors(net, [f"head:{node}" for node in net.node_ids[::5]])

    def loading(runs, rows, time):
        return Changes(demand=net.demands_at(time) * factors[runs, rows])

    ours, theirs = (
        run_many(net, starts, np.arange(13) * 3600, loading, sensors, on_epanet=one) for one in (False, True)
    )
    np.testing.assert_array_equal(ours.setting, theirs.setting)
    assert (ours.setting[:, 0] != ours.setting[:, -1]).any()
    np.testing.assert_allclose(ours.head, theirs.head, atol=2e-3)
    np.testing.assert_allclose(ours.readings, theirs.readings, atol=5e-3)


def test_a_loading_that_does_not_fit_never_reaches_the_kernel():
    net = town(PUMPED)

    def loading(runs, rows, _):
        return Changes(demand=np.zeros((len(runs), net.n_junctions + rows[0])))

    with pytest.raises(ValueError, match="do not fit"):
        run_many(net, Starts.of(net, [Scenario()]), np.array([0, 3600]), loading, [])
