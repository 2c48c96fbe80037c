"""The errors that a user can cause, and the warning for results to treat with care."""

from collections.abc import Iterable


class LeakkitError(Exception):
    """The base of every error that a user can cause.

    Attributes:
        ids: The IDs of the elements, or the names of the columns, that are at fault.
    """

    def __init__(self, message: str, ids: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.ids = tuple(ids)


class NetworkError(LeakkitError):
    """The network file cannot be read, or describes no valid network."""


class ScadaError(LeakkitError):
    """Readings or another input table cannot be read, or could be read only by guessing."""


class OptionError(LeakkitError, ValueError):
    """An argument is out of range or names something that does not exist."""


class HydraulicError(LeakkitError):
    """The hydraulic equations have no solution for what was asked."""


class LeakkitWarning(UserWarning):
    """A result was produced, but part of it is missing or unreliable."""
