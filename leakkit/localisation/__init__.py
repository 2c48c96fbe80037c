"""Where a leak is: a file per method, and one result type."""

from leakkit.localisation.locating import METHODS, locate
from leakkit.localisation.result import Location, SearchArea

__all__ = ["METHODS", "Location", "SearchArea", "locate"]
