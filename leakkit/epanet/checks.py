"""Refusing what EPANET reads but cannot compute with: "nan", "inf", negative times and missing curves."""

import math
from collections.abc import Iterator

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.errors import NetworkError

_LONGEST = 2**31  # seconds


def check_positive(name: str, option: str, value: float) -> None:
    if not 1e-12 < value < 1e12:
        raise NetworkError(f"{name}: the {option} in [OPTIONS] is out of range.")


def check_model(model: Model, name: str) -> None:
    for what, seconds in vars(model.times).items():
        if not 0 <= seconds < _LONGEST:
            raise NetworkError(f"{name}: the {what.replace('_', ' ')} in [TIMES] must be from 0 to 68 years.")
    if not math.isfinite(model.options.required_pressure + model.options.pressure_exponent):
        raise NetworkError(f"{name}: the pressures and exponent of demand in [OPTIONS] must be finite numbers.")
    for element, id_, column, values in _numbers(model):
        if not np.isfinite(values).all():
            raise NetworkError(f"{name}: the {column} of {element} {id_} is not a finite number.", [id_])
    for link in np.flatnonzero(model.links.kind == "gpv").tolist():
        if len(model.links.curves.get(link, ())) < 2:
            id_ = model.links.id[link]
            raise NetworkError(f"{name}: valve {id_} needs a head-loss curve of at least two points.", [id_])


def _numbers(model: Model) -> Iterator[tuple[str, str, str, Array | float]]:
    nodes, links = model.nodes, model.links
    for node in model.demands.node[~np.isfinite(model.demands.base)]:
        yield "node", nodes.id[node], "demand", math.nan
    for id_, pattern in zip(model.pattern_ids, model.patterns, strict=True):
        yield "pattern", id_, "multiplier", pattern
    for node, curve in nodes.volume_curves.items():
        yield "node", nodes.id[node], "curve", curve
    for link, curve in links.curves.items():
        yield "link", links.id[link], "curve", curve
    for element, table, columns in (
        ("node", nodes, ("elevation", "level", "min_level", "max_level", "diameter", "emitter")),
        ("link", links, ("length", "diameter", "roughness", "minor_loss", "leak_area", "leak_expansion")),
    ):
        for column in columns:
            for at in np.flatnonzero(~np.isfinite(getattr(table, column))):
                yield element, table.id[at], column.replace("_", " "), math.nan
    for link in np.flatnonzero(~np.isfinite(links.running) & ~links.is_pipe & (links.kind != "gpv")).tolist():
        yield "link", links.id[link], "setting", math.nan
    orders = [*model.rule_actions, *((control.link, control.setting) for control in model.controls)]
    orders += [(control.link, control.trigger * 0) for control in model.controls]
    for link, value in orders:
        if math.isnan(value):
            yield "link", links.id[link], "value in a control or rule", math.nan
