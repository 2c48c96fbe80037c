"""States, leaks, sensitivities and batches."""

from leakkit.hydraulics.batch import Batch, solve_batch
from leakkit.hydraulics.comparison import Comparison, compare_with_epanet
from leakkit.hydraulics.extended import Run, run
from leakkit.hydraulics.leaks import Leak
from leakkit.hydraulics.sensitivities import sensitivity
from leakkit.hydraulics.snapshot import State, solve

__all__ = ["Batch", "Comparison", "Leak", "Run", "State"]
__all__ += ["compare_with_epanet", "run", "sensitivity", "solve", "solve_batch"]
