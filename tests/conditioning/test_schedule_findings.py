"""What cannot be worked out for a row is told by every command that reads it."""

import pytest

import leakkit
from leakkit.conditioning.checks import check_readings
from leakkit.conditioning.summary import summarise
from tests import district
from tests.grid import DAY

BY_PRESSURE = "[RULES]\nRULE a\nIF NODE J11 PRESSURE < 38\nTHEN {}\nELSE {}"
SETTING = BY_PRESSURE.format("VALVE V SETTING IS 46", "VALVE V SETTING IS 45")
STATUS = BY_PRESSURE.format("PIPE E33 STATUS IS OPEN", "PIPE E33 STATUS IS CLOSED")
ONCE = "[CONTROLS]\nLINK V 44 AT TIME 30"


def scada_of(net, *more):
    return leakkit.simulate(net, sensors=[*district.LOGGERS, "IN", *more], step=3600).scada


@pytest.mark.parametrize(
    ("orders", "pattern", "said"),
    [
        (SETTING, DAY, "do not settle V in 100% of the rows: they ask for the pressure of J11, which is not measured"),
        (STATUS, DAY, "Log status:E33 or its flow"),
        (ONCE, DAY, "V at times from its start (AT TIME) that do not repeat"),
        ("", DAY[:23], "The pattern day lasts 23 hours"),
    ],
)
def test_each_command_warns(orders, pattern, said):
    net = district.network(orders, pattern=pattern)
    scada = scada_of(net)
    (finding,) = summarise(net, scada, None).data_findings
    assert finding.kind == "schedule" and said in finding.message
    for found in (
        leakkit.locate(net, scada, since="2024-01-02"),
        leakkit.detect(net, scada),
        leakkit.monitor(net, scada),
    ):
        assert finding.message in found.warnings


@pytest.mark.parametrize(("orders", "sensor"), [(SETTING, "D"), (SETTING, "setting:V"), (STATUS, "status:E33")])
def test_the_reading_that_the_warning_asks_for_settles_it(orders, sensor):
    net = district.network(orders)
    assert not check_readings(net, scada_of(net, sensor))


def test_an_origin_places_an_event():
    net = district.network(ONCE)
    assert not check_readings(net, scada_of(net), "2024-01-01")


def test_check_and_the_answers_say_what_is_repeated():
    net = district.network("[CONTROLS]\nLINK V 44 AT TIME 6", pattern=[*DAY, 0.4])
    report, scada = summarise(net, None, None).to_dict(), scada_of(net)
    (pattern,), (timers,) = [one for one in report["findings"] if "25 values" in one], report["network"]["notes"]
    for found in (
        leakkit.locate(net, scada, since="2024-01-02"),
        leakkit.detect(net, scada),
        leakkit.monitor(net, scada),
    ):
        assert {pattern, timers} <= set(found.notes) and not found.warnings


def test_an_outlet_logger_in_another_unit_is_not_believed():
    net = district.network()
    table = scada_of(net, "D").readings
    with pytest.raises(leakkit.ScadaError, match="psi"):
        leakkit.locate(net, leakkit.read_scada(table.filter(like="pressure") / 0.70307, net), since="2024-01-02")
