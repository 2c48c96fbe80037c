"""`detect`: from readings to alarms, by any of the methods."""

from typing import Any

from threadpoolctl import threadpool_limits

from leakkit._checks import method_function, number, whole
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, calibrated, calibration_warnings
from leakkit.conditioning.checks import as_warnings, check_readings
from leakkit.conditioning.conditions import operation_notes
from leakkit.detection.problem import Problem
from leakkit.detection.result import Detection, event_tables
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.schedule import dated, schedule_notes
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings

# Each is a module of this package, or of `published`, with a function `find(problem, **options) -> Alarms`.
METHODS = ("sequential", "threshold", "sign")


def detect(
    net: Network,
    scada: Scada,
    *,
    method: str = "sequential",
    false_alarms: float = 1.0,
    calibration: Calibration | PathLike | None = None,
    origin: Moment | None = None,
    seed: int = 0,
    **options: Any,
) -> Detection:
    """Find when leaks began in `scada`.

    Args:
        net: The network.
        scada: Its readings.
        method: "sequential", "threshold" or "sign"; see docs/guides/detection.md.
        false_alarms: How many alarms a year to accept, over all sensors together, while no leak begins.
        calibration: What `calibrate` returned for this network, or its file.
        origin: The wall-clock time of the model's time 0. By default a Monday at its start clock time.
        seed: For the methods that draw random demands.
        options: Those of the method. The default takes `country` and `operations`, as `monitor` does.

    Returns:
        The leak alarms, repairs and sensor faults, with the evidence over time.

    Raises:
        OptionError: An argument is out of range, or is no option of the method.
        ScadaError: The readings are too few, or lack what the method needs.

    Example:
        >>> alarms = leakkit.detect(net, scada, false_alarms=2).events
    """
    find = method_function("leakkit.detection", METHODS, method, "find", options)
    net, scada = calibrated(net, scada, calibration)
    rate = number("false_alarms", false_alarms, 0, 365, above=True)
    # The detector learns what is usual from the past, so it can work with a model that is far off.
    readings, findings = rows_with_readings(scada), check_readings(net, scada, origin, strict=False)
    # The matrices are small: more threads only slow them down and change the last digits.
    with threadpool_limits(1, "blas"):
        found = find(Problem(dated(net), scada, rate, origin, whole("seed", seed, 0)), **options)
    assumed = operation_notes(net, scada, origin) if method == "sequential" else schedule_notes(net)
    return Detection(
        net=net,
        method=method,
        since=readings.index[0],
        until=readings.index[-1],
        sensors=tuple(readings.columns),
        **event_tables(found.events, readings.index, with_ends=found.changes is not None),
        evidence=found.evidence,
        notes=(*scada.notes, *assumed, *found.notes),
        details=found.details,
        warnings=calibration_warnings(calibration) + as_warnings(findings),
        data_findings=findings,
        changes=found.changes,
    )
