"""Model selection by each pipe's evidence, with errors in proportion to the readings. See docs/methods.md."""

from leakkit.localisation.published.evidence.selection import rank

__all__ = ["rank"]
