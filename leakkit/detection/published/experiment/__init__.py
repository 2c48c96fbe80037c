"""Simulated scenarios, stored once, on which the sign test is judged for any sensors and schedule."""

from leakkit.detection.published.experiment.result import Experiment, read_experiment
from leakkit.detection.published.experiment.running import run_experiment

__all__ = ["Experiment", "read_experiment", "run_experiment"]
