"""How well marks from 0 to 1, such as a method's attributes, single out the true leaks."""

import numpy as np

from leakkit._types import Array


def mark_focus(marks: Array, is_true: Array) -> float:
    """The mean mark of the true sites less that of all the others, once the largest mark is scaled to 1."""
    marks = np.nan_to_num(marks)
    if not marks.any() or is_true.all():
        return float(marks.any())
    return float((marks[is_true].mean() - marks[~is_true].mean()) / marks.max())
