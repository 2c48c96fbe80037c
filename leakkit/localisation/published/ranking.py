"""What the published methods share in building a `Ranking`: a check of the options, and the goodness of fit."""

from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.signatures import Signatures

OVERCONFIDENCE_WARNING = (
    "These probabilities take every error as independent, which a model's errors are not, so they are too sure. "
    "The bayes method allows for that."
)
# Our estimates, below which there is a warning:
_MIN_EXPLAINED_SHARE = 0.8  # the share of the mean change that the answer accounts for
_MIN_SQUARED_CHANGE = 0.5  # the mean square of that change, in units of each sensor's scatter


def require_one_leak(problem: Problem, method: str, reason: str = "assumes exactly one leak") -> None:
    if problem.leaks > 1 or problem.allows_fewer_leaks:
        asked, others = ("'auto'", "bayes") if problem.allows_fewer_leaks else (problem.leaks, "bayes or poulakis")
        raise OptionError(f"The {method} method {reason}, so --leaks (leaks=) cannot be {asked}. Use {others}.")


def by_link(problem: Problem, links: Array, values: Array, rest: float = np.nan) -> Array:
    """An array over all links, with `values` at `links` and `rest` elsewhere."""
    full = np.full(len(problem.prior), rest)
    full[links] = values
    return full


def with_goodness_of_fit(ranking: Ranking, signatures: Signatures, effect: Array) -> Ranking:
    """`ranking` with figures and warnings on how well `effect`, that of its best answer, fits the readings.

    The explained share is equation 8 in docs/methods/published-location.md.
    """
    effect, is_learnt = np.nan_to_num(effect), signatures.residuals.is_learnt
    variance = float(signatures.misfit(signatures.whitened(effect))) / max(signatures.n_readings, 1)
    table = signatures.table(effect, 1.0 if is_learnt else max(variance**0.5, 1e-12))
    change, unexplained = (((table["measured"] - one) / table["noise"]).pow(2).sum() for one in (0, table["modelled"]))
    explained = float(np.clip(1 - unexplained / change, 0, 1)) if change else 0.0
    warnings = []
    if signatures.n_readings < 2 * signatures.weight.any(axis=1).sum():
        warnings.append("With fewer than two independent readings in a row, pipes can hardly be told apart.")
    if is_learnt and change < _MIN_SQUARED_CHANGE * len(table):
        warnings.append("The readings changed by less than their usual scatter, so there may be no leak to locate.")
    elif explained < _MIN_EXPLAINED_SHARE:
        warnings.append(f"The best answer explains only {explained:.0%} of the change in the readings.")
    misfit = variance**0.5 if is_learnt else None
    return replace(ranking, explained=explained, misfit=misfit, readings=table, warnings=(*ranking.warnings, *warnings))


def mark_focus(marks: Array, is_true: Array) -> float:
    """The mean mark of the true sites less that of all the others, once the largest mark is scaled to 1."""
    marks = np.nan_to_num(marks)
    if not marks.any() or is_true.all():
        return float(marks.any())
    return float((marks[is_true].mean() - marks[~is_true].mean()) / marks.max())
