"""States, leaks, sensitivities and batches."""

from leakkit.hydraulics.extended import Run, run
from leakkit.hydraulics.leaks import Leak
from leakkit.hydraulics.snapshot import State, solve

__all__ = ["Leak", "Run", "State", "run", "solve"]
