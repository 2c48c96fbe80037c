"""Fitting a model's pipes, demands and sensors to a period of readings."""

import lazy_loader

# The names in __init__.pyi load on first use: commands that only apply a calibration need none of the fitting.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
