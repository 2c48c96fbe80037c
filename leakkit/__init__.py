"""Locate leaks in water networks from an EPANET model and SCADA exports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# The public interface. Names load on first use, so that `leakkit --help` needs no numerical stack.
_EXPORTS = {
    "HydraulicError": "errors",
    "LeakkitError": "errors",
    "LeakkitWarning": "errors",
    "NetworkError": "errors",
    "OptionError": "errors",
    "ScadaError": "errors",
    "Network": "network",
    "load": "network",
    "Leak": "hydraulics",
    "Run": "hydraulics",
    "State": "hydraulics",
    "run": "hydraulics",
    "sensitivity": "hydraulics",
    "solve": "hydraulics",
    "Batch": "hydraulics",
    "solve_batch": "hydraulics",
    "Comparison": "hydraulics",
    "compare_with_epanet": "hydraulics",
    "Scada": "scada",
    "read_scada": "scada",
    "Location": "localisation",
    "locate": "localisation",
    "Monitoring": "monitoring",
    "monitor": "monitoring",
    "Detection": "detection",
    "detect": "detection",
    "Experiment": "detection.experiment",
    "run_experiment": "detection.experiment",
    "read_experiment": "detection.experiment",
    "PressureComparison": "detection.comparison",
    "compare_pressures": "detection.comparison",
    "ThresholdRatios": "detection.threshold",
    "threshold_ratios": "detection.threshold",
    "Calibration": "calibration",
    "calibrate": "calibration",
    "read_calibration": "calibration",
    "Placement": "placement",
    "place": "placement",
    "score_layout": "placement",
    "Simulation": "uncertainty.synthetic",
    "simulate": "uncertainty.synthetic",
    "MonteCarlo": "uncertainty.montecarlo_result",
    "montecarlo": "uncertainty.montecarlo",
    "sample_demands": "uncertainty.demands",
    "write_geojson": "report",
    "write_report": "report",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'leakkit' has no attribute {name!r}")
    return getattr(import_module(f"leakkit.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return [*_EXPORTS, "__version__"]
