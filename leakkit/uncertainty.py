"""Keeps the module paths importing that the manual of release 0.1.0 named. See docs/api.md."""

import sys
from importlib import import_module

_MOVED = {
    "conditioning": ("boundaries", "gauges", "conditions", "prediction"),
    "error_model": ("scales", "sources", "customers", "fast", "slow", "fit"),
}

for _package, _names in _MOVED.items():
    for _name in _names:
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = import_module(f"leakkit.{_package}.{_name}")
