"""What the check of a model and its readings finds."""

from collections.abc import Iterable
from dataclasses import dataclass

_MOST_WARNINGS = 5  # more would bury the answer


@dataclass(frozen=True)
class Finding:
    """Something to look into. docs/simulation.md lists the kinds.

    Attributes:
        kind: What is suspected, such as "unit" or "reversed".
        message: The same for a reader, with the remedy.
        ids: The sensors or junctions concerned.
        units: For the kind "unit", those that would fit, best first.
    """

    kind: str
    message: str
    ids: tuple[str, ...] = ()
    units: tuple[str, ...] = ()


def as_warnings(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The messages of the first few."""
    messages = tuple(finding.message for finding in findings)
    rest = len(messages) - _MOST_WARNINGS
    return (
        messages if rest <= 1 else (*messages[:_MOST_WARNINGS], f"`leakkit check` lists {rest:,} more such findings.")
    )
