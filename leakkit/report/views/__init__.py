"""A view turns one kind of result into a `Page`."""

from importlib import import_module
from typing import Any

from leakkit.errors import OptionError
from leakkit.report.content import Page

# By the name of the class, so that showing one result imports no other method. Each is module.function here.
VIEWS = {
    "Location": "location.page",
    "Plan": "plan.page",
    "Detection": "detection.page",
    "ZoneRanking": "zones.page",
    "Placement": "placement.page",
    "Calibration": "calibration.page",
    "Monitoring": "monitoring.page",
    "Network": "hydraulics.network",
    "State": "hydraulics.state",
    "Run": "hydraulics.run",
    "Batch": "hydraulics.batch",
    "Comparison": "hydraulics.comparison",
    "Scada": "readings.scada",
    "Simulation": "readings.simulation",
    "MonteCarlo": "readings.montecarlo",
    "PressureComparison": "studies.pressures",
    "ThresholdRatios": "studies.thresholds",
    "Experiment": "studies.experiment",
    "MethodComparison": "studies.methods",
    "SmallestLeak": "studies.smallest_leak",
    "Score": "studies.score",
}


def page_of(result: Any) -> Page:
    for kind in type(result).__mro__:
        if kind.__module__.startswith("leakkit.") and kind.__name__ in VIEWS:
            module, function = VIEWS[kind.__name__].split(".")
            return getattr(import_module(f"{__name__}.{module}"), function)(result)
    raise OptionError(f"result must be one of leakkit's results, such as that of locate; got {type(result).__name__}.")
