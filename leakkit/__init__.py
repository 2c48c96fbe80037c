"""Locate leaks in water networks from an EPANET model and SCADA exports."""

import lazy_loader

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that `leakkit --help` needs no numerical stack.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
