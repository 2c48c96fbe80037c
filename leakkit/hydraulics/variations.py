"""Reading the tables of a batch, which name elements by ID, into `Changes`."""

from collections.abc import Iterable, Mapping
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.epanet.model import AT_LIMIT
from leakkit.errors import OptionError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.snapshot import link_settings, running_setting, scenario_at, with_levels
from leakkit.network import Network


class Variations:
    """The arguments of `solve_batch`, as a base `scenario` and `changes` to it, with the `index` of the results.

    `refused` holds the cause for each scenario that has a value out of range.
    """

    def __init__(
        self,
        net: Network,
        time: float,
        demands: Any = None,
        roughness: Any = None,
        diameters: Any = None,
        leaks: Any = None,
        levels: Any = None,
        settings: Any = None,
        statuses: Any = None,
    ) -> None:
        self._net, links = net, net.model.links
        self._lengths: dict[str, int] = {}
        self._indexes: dict[str, pd.Index] = {}
        self.refused: dict[int, str] = {}
        level_table, setting_table = (one if isinstance(one, pd.DataFrame) else None for one in (levels, settings))
        base_levels = levels if level_table is None else None
        base_settings = settings if setting_table is None else self._usual_settings(setting_table, time)
        self.scenario = scenario_at(net, time, levels=base_levels, statuses=statuses, settings=base_settings)
        pipes = np.flatnonzero(links.is_pipe)
        self.changes = Changes(
            demand=self._filled("demands", demands, "junction", np.arange(net.n_junctions), self.scenario.demand),
            roughness=self._filled("roughness", roughness, "pipe", pipes, links.roughness),
            diameter=self._filled("diameters", diameters, "link", pipes, links.diameter),
            head=None if level_table is None else self._heads(level_table),
            setting={} if setting_table is None else self._settings(setting_table),
            **self._leaks(leaks, time),
        )
        self.index = self._common_index()

    def _filled(self, name: str, values: Any, kind: str, usual: Array, own: Any) -> Array | None:
        """A column for every element, from a table of some of them."""
        if values is None:
            return None
        columns, table = self._table(name, values, kind, usual)
        if len(columns) == len(own) and (columns == np.arange(len(own))).all():
            return table
        filled = np.tile(own, (len(table), 1))
        filled[:, columns] = table
        return filled

    def _table(self, name: str, values: Any, kind: str, usual: Array) -> tuple[Array, Array]:
        """The positions of the columns, which are `usual` unless they have names, and the numbers."""
        net, names = self._net, None
        if isinstance(values, Mapping | pd.Series):
            names, values = pd.Index(list(values.keys())), [value for _, value in values.items()]
        elif isinstance(values, pd.DataFrame):
            self._indexes[name], names = values.index, values.columns
        every_id = net.node_ids if kind in ("junction", "node") else net.link_ids
        ids = every_id[usual if names is not None else usual[:0]]
        if isinstance(names, pd.RangeIndex) and names.equals(pd.RangeIndex(len(usual))) and "0" not in ids:
            names = None  # a DataFrame that was made from a bare array
        columns = usual if names is None or names.equals(ids) else net.find(kind, names)
        if columns is not usual and len(np.unique(columns)) < len(columns):
            twice = pd.Index(names)[pd.Index(columns).duplicated()]
            raise OptionError(f"{name} has more than one column for {first_few(twice)}.", map(str, twice))
        if name == "diameters" and len(pumps := net.link_ids[columns[net.model.links.kind[columns] == "pump"]]):
            raise OptionError(f"{pumps[0]} is a pump, which has no diameter.", pumps)
        table = _numbers(name, values)
        if table.ndim not in (1, 2) or table.shape[-1] != len(columns):
            element = "junction" if kind == "junction" else "pipe"
            raise OptionError(
                f"{name} must have a row per scenario and a column for each of the {len(columns):,} {element}s of "
                f"{net.name}; got the shape {table.shape}."
            )
        if table.ndim == 2:
            self._lengths[name] = len(table)
        return columns, np.atleast_2d(table)

    def _heads(self, levels: pd.DataFrame) -> Array:
        net, nodes = self._net, self._net.model.nodes
        columns, table = self._table("levels", levels, "node", np.empty(0, dtype=int))
        own = np.asarray(self.scenario.head)
        with_levels(net, own, {nodes.id[node]: 0 for node in columns if node < net.n_junctions})  # refuses junctions
        is_tank = nodes.kind[columns] == "tank"
        is_outside = (table < nodes.min_level[columns] - AT_LIMIT) | (table > nodes.max_level[columns] + AT_LIMIT)
        for row in np.flatnonzero((is_tank & is_outside).any(axis=1)):
            self._refuse(row, partial(with_levels, net, own), levels.columns, table)
        heads = np.tile(own, (len(table), 1))
        heads[:, columns - net.n_junctions] = table + is_tank * nodes.elevation[columns]
        return heads

    def _usual_settings(self, settings: pd.DataFrame, time: float) -> dict[str, float]:
        """Settings at which these links work, for the state that the scenarios start from."""
        net = self._net
        usual = {link: running_setting(net, link, time) for link in net.find("link", settings.columns).tolist()}
        running = net.model.links.running
        return {
            net.link_ids[link]: value if np.isfinite(value) else float(np.nan_to_num(running[link], posinf=0))
            for link, value in usual.items()
        }

    def _settings(self, settings: pd.DataFrame) -> dict[int, Array]:
        columns, table = self._table("settings", settings, "link", np.empty(0, dtype=int))
        for row in np.flatnonzero((~np.isfinite(table) | (table < 0)).any(axis=1)):
            self._refuse(row, partial(link_settings, self._net, 0, None), settings.columns, table)
        held = self.scenario.held
        return {link: values for link, values in zip(columns.tolist(), table.T, strict=True) if np.isfinite(held[link])}

    def _refuse(self, row: Any, check: Any, ids: pd.Index, table: Array) -> None:
        """Record what `solve` would say about this row's values."""
        try:
            check(dict(zip(ids, table[row].tolist(), strict=True)))
        except OptionError as error:
            self.refused[int(row)] = str(error)

    def _leaks(self, leaks: Any, time: float) -> dict[str, Any]:
        if leaks is None:
            return {}
        if isinstance(leaks, Leak):
            leaks = [leaks] * max(self._lengths.values(), default=1)
        if isinstance(leaks, str | Mapping) or not isinstance(leaks, Iterable):
            raise OptionError(f"leaks must hold a Leak, several, or None for each scenario; got {leaks!r}.")
        if isinstance(leaks, pd.Series):
            self._indexes["leaks"] = leaks.index
        each = [[] if one is None else list(one) if isinstance(one, Iterable) else [one] for one in leaks]
        self._lengths["leaks"] = len(each)
        flat = [leak for some_leaks in each for leak in some_leaks]
        if wrong := [leak for leak in flat if not isinstance(leak, Leak)]:
            LeakSet(self._net, wrong[:1])  # raises
        number = {leak: at for at, leak in enumerate(dict.fromkeys(flat))}
        values_of = attrgetter("node", "link", "flow", "coefficient", "exponent")
        outflows = np.array([*map(values_of, LeakSet(self._net, number).at(time)), (-1, -1, 0, 0, 0.5)])
        counts = np.array([len(one) for one in each], dtype=int)
        chosen = np.full((len(each), counts.max(initial=0)), -1)
        chosen[np.arange(chosen.shape[1]) < counts[:, None]] = [number[leak] for leak in flat]
        names = ("leak_node", "leak_link", "leak_flow", "leak_coefficient", "leak_exponent")
        return {name: values[chosen] for name, values in zip(names, outflows.T, strict=True)}

    def _common_index(self) -> pd.Index:
        if len(set(self._lengths.values())) > 1:
            counts = ", ".join(f"{name} has {count:,}" for name, count in self._lengths.items())
            raise OptionError(f"Every table needs a row per scenario, but {counts}.")
        labelled = [index for index in self._indexes.values() if not index.equals(pd.RangeIndex(len(index)))]
        if any(not index.equals(labelled[0]) for index in labelled[1:]):
            raise OptionError(f"The rows of {' and '.join(self._indexes)} have different labels or another order.")
        return labelled[0] if labelled else pd.RangeIndex(len(self.changes), name="scenario")


def _numbers(name: str, values: Any) -> Array:
    try:
        table = np.asarray(values.filled(np.nan) if np.ma.isMaskedArray(values) else values)
        if table.dtype.kind == "O":
            table = np.where(pd.isna(table), np.nan, table)
        if table.dtype.kind in "fiuO":
            return table.astype(float, copy=False)
        cause = f"its values are of type {table.dtype}"
    except (TypeError, ValueError) as error:
        cause = str(error)
    raise OptionError(f"{name} must be a table of numbers: {cause}.")
