"""Nested dataclasses as JSON values and named arrays, and back."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def flatten(value: Any, arrays: dict[str, Any], name: str) -> Any:
    """`value` in JSON's types. Copies of its arrays go into `arrays`, under names that start with `name`."""
    if isinstance(value, np.ndarray):
        arrays[name] = value.copy()
        return {"array": name}
    if dataclasses.is_dataclass(value):
        parts = {key: flatten(part, arrays, f"{name}.{key}") for key, part in vars(value).items()}
        return {"part": type(value).__name__, "fields": parts}
    if isinstance(value, list):
        return [flatten(part, arrays, f"{name}.{at}") for at, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def restore(value: Any, arrays: Mapping[str, Any], parts: Iterable[type]) -> Any:
    """Only the classes in `parts` are ever built."""
    if isinstance(value, list):
        return [restore(one, arrays, parts) for one in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(arrays[value["array"]])
    part = {one.__name__: one for one in parts}[value["part"]]
    return part(**{key: restore(one, arrays, parts) for key, one in value["fields"].items()})
