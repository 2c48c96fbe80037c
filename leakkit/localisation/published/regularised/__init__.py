"""The regularised inverse problem (Blocher, Pecci and Stoianov 2020 and 2021). See docs/methods.md."""

from leakkit.localisation.published.regularised.inverse import rank

__all__ = ["rank"]
