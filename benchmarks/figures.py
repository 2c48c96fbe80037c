"""What every benchmark shares: where its data is, and `record`, through which its figures reach the manual."""

import json
import os
import tempfile
from pathlib import Path

from leakkit._json import plain

ROOT = Path(__file__).parents[1]
REFERENCE = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", ROOT.parent / "shared"))
CACHE = Path(os.environ.get("LEAKKIT_BENCHMARK_CACHE", Path(tempfile.gettempdir(), "leakkit-benchmarks")))

_recorded: dict[str, dict] = {}


def record(row: str, **figures: object) -> None:
    """Print the figures of one row, and keep them in the file LEAKKIT_FIGURES if that is set.

    A figure is a number, a text, or a list or dictionary of them. A second call for a row adds to it.
    """
    figures = plain(figures)
    print(f"{row}: " + "; ".join(f"{name} {_short(value)}" for name, value in figures.items()), flush=True)
    _recorded.setdefault(row, {}).update(figures)
    if path := os.environ.get("LEAKKIT_FIGURES"):
        Path(path).write_text(json.dumps({"figures": _recorded}), encoding="utf-8")


def _short(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} {_short(one)}" for name, one in value.items()) + "}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
