"""The baseline of the speed benchmarks: EPANET held in memory, warm-started and driven through ctypes."""

import ctypes as c
import os
import time
from collections.abc import Callable
from itertools import repeat
from pathlib import Path

import numpy as np
from figures import REFERENCE

import leakkit
from leakkit.epanet.library import library
from leakkit.network import loading

_HEAD, _LEVEL, _FLOW, _DURATION = 10, 8, 8, 0
_TRIALS, _ACCURACY, _MULTIPLIER, _UNBALANCED, _DEFAULT_PATTERN = 0, 1, 4, 14, 23


def three_networks() -> dict[str, Path]:
    """C-Town comes from the reference data if that is there."""
    ctown = REFERENCE / "networks" / "CTOWN.INP"
    return {name: ctown if name == "C-Town" and ctown.is_file() else loading.named_path(name) for name in loading.NAMES}


def random_demands(net: leakkit.Network, scenarios: int, seed: int = 0) -> np.ndarray:
    """Around those at time 0, with a coefficient of variation of 0.3."""
    demands = np.random.default_rng(seed).normal(1, 0.3, (scenarios, net.n_junctions))
    return np.multiply(np.maximum(demands, 0, out=demands), net.demands_at(0), out=demands)


def seconds(work: Callable[[], object], repeats: int, clock: Callable[[], float] = time.perf_counter) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
        del result
    return min(times)


class _Open:
    def __init__(self, path: Path, net: leakkit.Network, accuracy: float | None) -> None:
        self.net, self.en, self.project = net, c.PyDLL(library()._name), c.c_void_p()
        en, project = self.en, self.project
        en.EN_setbasedemand.argtypes = en.EN_setnodevalue.argtypes = [c.c_void_p, c.c_int, c.c_int, c.c_double]
        en.EN_createproject(c.byref(project))
        assert en.EN_open(project, os.fsencode(path), os.fsencode(os.devnull), b"") < 100
        en.EN_setstatusreport(project, 0)
        en.EN_setreport(project, b"MESSAGES NO")
        if accuracy:
            for option, value in ((_ACCURACY, accuracy), (_TRIALS, 200), (_UNBALANCED, 10)):
                en.EN_setoption(project, option, c.c_double(value))


class Days(_Open):
    """EPANET's own extended run, with its patterns, controls and rules."""

    def __init__(self, path: Path, net: leakkit.Network, accuracy: float | None = None) -> None:
        super().__init__(path, net, accuracy)
        count, base, rows = c.c_int(), c.c_double(), []
        for node in range(1, net.n_junctions + 1):
            self.en.EN_getnumdemands(self.project, node, c.byref(count))
            for category in range(1, count.value + 1):
                self.en.EN_getbasedemand(self.project, node, category, c.byref(base))
                rows += [(node, category, base.value)] if base.value else []
        self._nodes, self._categories, self._base = zip(*rows, strict=True)
        self.en.EN_settimeparam(self.project, _DURATION, c.c_long(86400))
        self.en.EN_openH(self.project)

    def day(self, factors: np.ndarray) -> np.ndarray:
        """The heads at each hour, from a row of factors on the junctions' demands for each hour."""
        en, project, now, step, time = self.en, self.project, c.byref(c.c_long()), c.c_long(1), 0
        heads, nodes = np.empty((len(factors), len(self.net.node_ids))), self._nodes
        demands, to_heads, to_step = factors[:, np.subtract(nodes, 1)] * self._base, heads.ctypes.data, c.byref(step)
        en.EN_initH(project, 0)
        while step.value:
            hour, past = divmod(time, 3600)
            if not past:
                any(map(en.EN_setbasedemand, repeat(project), nodes, self._categories, demands[hour].tolist()))
            en.EN_runH(project, now)
            if not past:
                en.EN_getnodevalues(project, _HEAD, c.c_void_p(to_heads + hour * heads.strides[0]))
            en.EN_nextH(project, to_step)
            time += step.value
        return heads * self.net.units.length_si


class Loop(_Open):
    """It does no more than it must: no restart between solutions, and only the demands that change are set."""

    def __init__(self, path: Path, net: leakkit.Network, accuracy: float | None = None) -> None:
        super().__init__(path, net, accuracy)
        en, project = self.en, self.project
        for option, value in ((_DEFAULT_PATTERN, 0), (_MULTIPLIER, 1)):
            en.EN_setoption(project, option, c.c_double(value))
        count = c.c_int()
        for node, demand in enumerate(net.demands_at(0) / net.units.flow_si, 1):
            en.EN_getnumdemands(project, node, c.byref(count))
            for category in range(count.value, 0, -1):
                en.EN_deletedemand(project, node, category)
            en.EN_adddemand(project, node, c.c_double(demand), b"", b"")
        en.EN_openH(project)
        en.EN_initH(project, 0)
        self.now = c.byref(c.c_long())

    def batch(self, demands: np.ndarray, levels: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Heads and flows. With the tanks' `levels`, links start from the file's statuses each time."""
        en, project, units = self.en, self.project, self.net.units
        heads, flows = (np.empty((len(demands), len(ids))) for ids in (self.net.node_ids, self.net.link_ids))
        varied = np.flatnonzero(demands.any(axis=0))
        nodes, to_heads, to_flows = (varied + 1).tolist(), heads.ctypes.data, flows.ctypes.data
        tanks = (np.flatnonzero(self.net.model.nodes.kind == "tank") + 1).tolist()
        for row, values in enumerate(demands[:, varied] / units.flow_si):
            any(map(en.EN_setbasedemand, repeat(project), nodes, repeat(1), values.tolist()))
            if levels is not None:
                heights = (levels[row] / units.length_si).tolist()
                any(map(en.EN_setnodevalue, repeat(project), tanks, repeat(_LEVEL), heights))
                en.EN_initH(project, 0)
            en.EN_runH(project, self.now)
            en.EN_getnodevalues(project, _HEAD, c.c_void_p(to_heads + row * heads.strides[0]))
            en.EN_getlinkvalues(project, _FLOW, c.c_void_p(to_flows + row * flows.strides[0]))
        heads *= units.length_si
        flows *= units.flow_si
        return heads, flows

    def set(self, element: str, index: int, code: int, value: float) -> None:
        """A property of a "node" or "link", by EPANET's code and in the file's units."""
        getattr(self.en, f"EN_set{element}value")(self.project, int(index) + 1, code, c.c_double(value))

    def differences(self, sensors: np.ndarray, step: float = 1e-5) -> np.ndarray:
        """d head / d outflow by one-sided differences, with a solution for each junction."""
        en, project, units = self.en, self.project, self.net.units
        heads = np.empty((self.net.n_junctions + 1, len(self.net.node_ids)))
        first = heads.ctypes.data
        en.EN_runH(project, self.now)
        en.EN_getnodevalues(project, _HEAD, c.c_void_p(first))
        for node, demand in enumerate((self.net.demands_at(0) / units.flow_si).tolist(), 1):
            en.EN_setbasedemand(project, node, 1, demand + step / units.flow_si)
            en.EN_runH(project, self.now)
            en.EN_getnodevalues(project, _HEAD, c.c_void_p(first + node * heads.strides[0]))
            en.EN_setbasedemand(project, node, 1, demand)
        return (heads[1:, sensors] - heads[0, sensors]).T * units.length_si / step
