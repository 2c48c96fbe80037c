"""`.plot()` and the notebook display of every result.

This is the one import that runs against the layers, and .importlinter declares it. It happens only on a call.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Shown:
    """A result that has a view in `leakkit.report.views`."""

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the result with matplotlib.

        Args:
            what: The name of one of its figures, or of a sensor; see docs/guides/reports.md. By default the first.
            ax: The axes to draw on. By default new ones.

        Returns:
            The axes.

        Raises:
            OptionError: The result has no such figure. The message lists those that it has.

        Example:
            >>> ax = leakkit.solve(net).plot("flow")
        """
        from leakkit import report

        return report.plot(self, what, ax=ax)

    def _repr_html_(self) -> str:
        from leakkit import report

        return report.notebook_html(self)
