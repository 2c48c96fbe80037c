"""`.plot()` and the notebook display of every result.

This is the one import that runs against the layers, and .importlinter declares it. It happens only on a call.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Shown:
    """A result that has a view in `leakkit.report.views`."""

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the result on `ax`, or on new axes, and return them.

        Args:
            what: Another of its figures, or a sensor; see docs/reports.md. A wrong name lists the right ones.
        """
        from leakkit import report

        return report.plot(self, what, ax=ax)

    def _repr_html_(self) -> str:
        from leakkit import report

        return report.notebook_html(self)
