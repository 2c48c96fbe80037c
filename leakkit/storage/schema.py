"""The language in which formats.py describes what a file holds.

A schema is one of the classes below, a type such as `str` (`object` allows any value), a record `{key: schema}`,
a list `[schema]`, or a tuple `(schema, schema)` or `(schema, ...)`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# By key, the class to build from a record that is stored under that key, or in a list there.
Classes = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Nullable:
    """A value that fits `schema`, or None."""

    schema: Any


@dataclass(frozen=True)
class ByName:
    """A record whose keys are data, such as the IDs of pipes."""

    schema: Any


@dataclass(frozen=True)
class Where:
    """A value that fits `schema` and passes `test`."""

    schema: Any
    test: Callable[[Any], bool]


@dataclass(frozen=True)
class ArrayOf:
    """A NumPy array, which only an .npz can hold."""

    dtype: Any
    ndim: int = 1


def conform(schema: Any, value: Any, classes: Classes, place: tuple[Any, ...] = ()) -> Any:
    """`value` with just the keys of `schema`. A record is taken from a mapping's items or an object's attributes.

    Raises ValueError, which names the place that does not fit.
    """

    def part(inner: Any, item: Any, *key: Any) -> Any:
        return conform(inner, item, classes, (*place, *key))

    value = value.item() if isinstance(value, np.generic) else value
    match schema, value:
        case Nullable(inner), _:
            return None if value is None else part(inner, value)
        case Where(inner, test), _ if test(part(inner, value)):
            return value
        case ArrayOf(dtype, ndim), np.ndarray() if value.ndim == ndim and np.can_cast(value.dtype, dtype):
            return value.astype(dtype, copy=False)
        case ByName(inner), Mapping():
            return {key: part(inner, item, key) for key, item in value.items()}
        case dict(), _ if isinstance(given := getattr(value, "__dict__", value), Mapping):
            for key in sorted(schema.keys() - given.keys()):
                raise ValueError(f"{_path(*place, key)} is missing")
            build = classes.get(next((key for key in reversed(place) if isinstance(key, str)), ""), dict)
            return build(**{key: part(inner, given[key], key) for key, inner in schema.items()})
        case [inner, *rest], [*items] if rest in ([], [...]):
            return type(schema)(part(inner, item, at) for at, item in enumerate(items))
        case tuple(), [*items] if len(items) == len(schema):
            return tuple(part(schema[at], item, at) for at, item in enumerate(items))
        case type(), _ if schema in (object, type(value)) or (schema, type(value)) == (float, int):
            return value
    shown = f"a {value.ndim}-dimensional array of {value.dtype}" if isinstance(value, np.ndarray) else f"{value!r:.40}"
    raise ValueError(f"{_path(*place)} cannot be {shown}")


def _path(*keys: Any) -> str:
    return "/".join(map(str, keys))
