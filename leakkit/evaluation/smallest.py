"""The smallest leak that a set of sensors can locate: the thresholds of Poulakis et al. (2003)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._shown import Shown
from leakkit.errors import OptionError
from leakkit.evaluation.comparison import compare
from leakkit.network import Network, load

_FINAL_FLOW_RATIO = 1.2  # ratio of the two flows at which bisection ends; our choice, as each step costs a whole study


@dataclass(frozen=True, eq=False, repr=False)
class SmallestLeak(Shown):
    """The answer of `smallest_leak`.

    Attributes:
        flow: The smallest flow tried (m³/s) that was located often enough, or None if not even the largest was.
        success: For each flow tried (m³/s), the share of the cases that were located.
    """

    flow: float | None
    success: pd.Series

    def __repr__(self) -> str:
        found = f"over {self.success.index[-1] * 1e3:.3g}" if self.flow is None else f"{self.flow * 1e3:.3g}"
        return f"<SmallestLeak: {found} L/s>"


def smallest_leak(
    net: Network,
    *,
    between: tuple[float, float],
    method: str = "bayes",
    within: float = 300,
    success: float = 0.9,
    count: int = 30,
    options: dict[str, Any] | None = None,
    **study: Any,
) -> SmallestLeak:
    """The smallest leak that a method locates reliably, in simulated cases.

    A flow passes if the method comes `within` metres of the leak in the share `success` of the cases. The smallest
    such flow is found by bisection, to within 20%. Every flow is tried on the same true networks and pipes.

    Args:
        net: The network.
        between: The least and the largest flow to try (m³/s).
        method, options: A method of `locate`, and further keywords for it.
        within: The largest distance along pipes (m) that counts as located. 0 asks for the very pipe.
        success, count: The share of the cases that must be located, and their number.
        study: Keywords of `compare`, such as `sensors`, `pipes`, `n_jobs` and the sizes of the errors.

    Returns:
        That flow, and the share of the cases that were located at each flow tried.

    Raises:
        OptionError: An argument is out of range, or unknown to `compare` or the method.

    Example:
        >>> found = leakkit.evaluation.smallest_leak(net, between=(0.04, 0.045), method="angle", count=1)
    """
    if np.shape(between) != (2,) or "flows" in study:
        raise OptionError(f"between must give the least and the largest flow, in place of flows; got {between!r}.")
    low = number("The least flow", between[0], 0, above=True)
    high = number("The largest flow", between[1], low, above=True)
    net, within, success = load(net), number("within", within, 0), number("success", success, 0, 1, above=True)
    shares: dict[float, float] = {}

    def is_located(flow: float) -> bool:
        cases = compare(net, {method: options or {}}, flows=[flow], count=count, **study).cases
        shares[flow] = float(((cases["distance"] <= within) & cases["error"].isna()).mean())
        return shares[flow] >= success

    if is_located(high) and not is_located(low):
        while high > _FINAL_FLOW_RATIO * low:
            middle = (low * high) ** 0.5
            low, high = (low, middle) if is_located(middle) else (middle, high)
    flow = min((flow for flow, share in shares.items() if share >= success), default=None)
    return SmallestLeak(flow, pd.Series(shares, name="success").rename_axis("flow").sort_index())
