"""Refusing values that EPANET reads but cannot compute with."""

import math
from collections.abc import Iterator

import numpy as np

from leakkit.epanet.model import Model
from leakkit.errors import NetworkError

_MAX_SECONDS = 2**31  # EPANET's clock has 32 bits on Windows
_OPTION_RANGE = (1e-12, 1e12)  # our choice: wider than any real value, and safe to divide by


def check_positive(name: str, option: str, value: float) -> None:
    if not _OPTION_RANGE[0] < value < _OPTION_RANGE[1]:
        raise NetworkError(f"{name}: the {option} in [OPTIONS] is out of range.")


def check_model(model: Model, name: str) -> None:
    for what, seconds in vars(model.times).items():
        if not 0 <= seconds < _MAX_SECONDS:
            raise NetworkError(f"{name}: the {what.replace('_', ' ')} in [TIMES] must be from 0 to 68 years.")
    if not math.isfinite(model.options.required_pressure + model.options.pressure_exponent):
        raise NetworkError(f"{name}: the pressures and exponent of demand in [OPTIONS] must be finite numbers.")
    for element, id_, what in _not_finite(model):
        raise NetworkError(f"{name}: the {what} of {element} {id_} is not a finite number.", [id_])
    for link in np.flatnonzero(model.links.kind == "gpv").tolist():
        if len(model.links.curves.get(link, ())) < 2:
            id_ = model.links.id[link]
            raise NetworkError(f"{name}: valve {id_} needs a head-loss curve of at least two points.", [id_])


def _not_finite(model: Model) -> Iterator[tuple[str, str, str]]:
    """The kind of element, its ID and the quantity, for each value that is NaN or infinite."""
    nodes, links = model.nodes, model.links
    for node in model.demands.node[~np.isfinite(model.demands.base)]:
        yield "node", nodes.id[node], "demand"
    for id_, pattern in zip(model.pattern_ids, model.patterns, strict=True):
        if not np.isfinite(pattern).all():
            yield "pattern", id_, "multiplier"
    for element, table, curves, columns in (
        ("node", nodes, nodes.volume_curves, ("elevation", "level", "min_level", "max_level", "diameter", "emitter")),
        ("link", links, links.curves, ("length", "diameter", "roughness", "minor_loss", "leak_area", "leak_expansion")),
    ):
        yield from ((element, table.id[at], "curve") for at, curve in curves.items() if not np.isfinite(curve).all())
        for column in columns:
            for at in np.flatnonzero(~np.isfinite(getattr(table, column))):
                yield element, table.id[at], column.replace("_", " ")
    for link in np.flatnonzero(~np.isfinite(links.running) & ~links.is_pipe & (links.kind != "gpv")).tolist():
        yield "link", links.id[link], "setting"
    # An infinite setting means open or closed.
    wrong = [link for link, setting in model.rule_actions if math.isnan(setting)]
    wrong += [one.link for one in model.controls if math.isnan(one.setting) or not math.isfinite(one.trigger)]
    yield from (("link", links.id[link], "value in a control or rule") for link in wrong)
