"""The effect of a simulated leak on measured rows: plain EPANET with the leak, less plain EPANET without it.

The model's roughness is first fitted to the rows by district, with SciPy. None of leakkit's fitting takes part.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from epanet_loop import Loop
from scipy import optimize
from scipy.cluster.vq import kmeans2

import leakkit
from leakkit.conditioning.zones import Zones, mean_demands

_ELEVATION, _EMITTER, _ROUGHNESS, _SETTING = 0, 3, 2, 12  # EPANET's codes
_DISTRICTS, _ROWS_TO_FIT = 12, 32
_PRIOR_WEIGHT = 0.15  # m of residual that cost as much as a factor of e on a district's roughness


class FittedModel:
    """`rows` has columns named as field_data.py writes them. The network must be in L/s and m."""

    def __init__(self, path: Path, rows: pd.DataFrame) -> None:
        self.net, self.rows = leakkit.load(path), rows.interpolate(limit_direction="both")
        self.loop, model = Loop(path, self.net, accuracy=1e-5), self.net.model
        for control in range(len(model.controls), 0, -1):
            self.loop.en.EN_deletecontrol(self.loop.project, control)
        self.pressures, self.flows = self._logged("pressure_m", "node"), self._logged("flow_lps", "link")
        self.demands = self._demands()
        places = self.net.nodes[["x", "y"]].to_numpy(float)[model.links.start]
        self.district = kmeans2(places, _DISTRICTS, minit="++", seed=0)[1]
        self.unexplained = self._fit(rows[list(self.pressures)].to_numpy())

    def effect(self, times: pd.Index, pipe: int, position: float, flow_lps: float) -> pd.DataFrame:
        """How an emitter that loses about `flow_lps` changes the rows. The pipe's ends share it by `position`."""
        model, rows = self.net.model, self.rows.index.get_indexer(times)
        ends = [model.links.start[pipe], model.links.end[pipe]]
        heads, flows = self._solve(rows)
        roots = np.sqrt((heads[:, ends] - model.nodes.elevation[ends]).clip(1)).mean(axis=0)
        for node, share, root in zip(ends, (1 - position, position), roots, strict=True):
            self.loop.set("node", node, _EMITTER, share * flow_lps / root)
        leaking = self._solve(rows)
        for node in ends:
            self.loop.set("node", node, _EMITTER, 0)
        change = {name: (leaking[0] - heads)[:, node] for name, node in self.pressures.items()}
        change |= {name: 1e3 * (leaking[1] - flows)[:, link] for name, link in self.flows.items()}
        return pd.DataFrame(change, times).reindex(columns=self.rows.columns, fill_value=0.0)

    def can_leak(self) -> np.ndarray:
        """The pipes between junctions that have at least 5 m of pressure."""
        model = self.net.model
        wet = (self._solve([0])[0][0] - model.nodes.elevation > 5) & (model.nodes.kind == "junction")
        return np.flatnonzero(model.links.is_pipe & wet[model.links.start] & wet[model.links.end])

    def _logged(self, kind: str, element: str) -> dict[str, int]:
        ids = self.net.node_ids if element == "node" else self.net.link_ids
        return {name: ids.get_loc(name.split(":")[1]) for name in self.rows if name.startswith(kind + ":")}

    def _demands(self) -> np.ndarray:
        """The model's mean demands, scaled in each row to the measured use of each zone between flow meters."""
        model, metered = self.net.model, self._logged("demand_lps", "node")
        usual, known = mean_demands(model).clip(0), np.zeros((len(self.rows), model.n_junctions))
        usual[list(metered.values())], known[:, list(metered.values())] = 0, self.rows[list(metered)] / 1e3
        zones = Zones(model, list(self.flows.values()))
        member = zones.member[:, : model.n_junctions]
        use = zones.balance(self.rows[list(self.flows)].to_numpy() / 1e3) - known @ member.T
        factors = np.nan_to_num(use / (member @ usual + 1e-12), nan=1.0).clip(0, 5)
        return known + usual * (factors @ member)

    def _fit(self, logged: np.ndarray) -> float:
        """Return the median size (m) of what the fitted roughness and an offset for each logger leave unexplained."""
        links, rows = self.net.model.links, np.linspace(0, len(self.rows) - 1, _ROWS_TO_FIT).astype(int)
        nodes = list(self.pressures.values())

        def errors(logs: np.ndarray) -> np.ndarray:
            for pipe in np.flatnonzero(links.is_pipe):
                self.loop.set("link", pipe, _ROUGHNESS, links.roughness[pipe] * np.exp(logs[self.district[pipe]]))
            error = self._solve(rows)[0][:, nodes] - logged[rows]
            return np.r_[(error - np.nanmedian(error, axis=0))[np.isfinite(logged[rows])], _PRIOR_WEIGHT * logs]

        def jacobian(logs: np.ndarray) -> np.ndarray:
            return optimize.approx_fprime(logs, errors, 0.02)

        start = np.zeros(_DISTRICTS)
        fit = optimize.least_squares(errors, start, jacobian, (-1.5, 0.7), loss="soft_l1", f_scale=0.1, max_nfev=12)
        return float(np.median(np.abs(errors(fit.x)[:-_DISTRICTS])))

    def _solve(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solved = []
        for row in rows:
            self._set_boundaries(self.rows.iloc[row])
            solved.append(self.loop.batch(self.demands[[row]] + 1e-12 * self.demands.any(axis=0)))
        return np.vstack([heads for heads, _ in solved]), np.vstack([flows for _, flows in solved])

    def _set_boundaries(self, row: pd.Series) -> None:
        """Sources get their logged heads, and valves the settings that the loggers beside them show."""
        model, pressure = self.net.model, {node: row[name] for name, node in self.pressures.items()}
        links, flow = model.links, {link: row[name] / 1e3 for name, link in self.flows.items()}
        for name, node in self._logged("head_m", "node").items():
            self.loop.set("node", node, _ELEVATION, row[name])
        for link in np.flatnonzero(np.isin(links.end, list(pressure)) & ~links.is_pipe):
            ends = links.start[link], links.end[link]
            if links.kind[link] == "prv":
                self.loop.set("link", link, _SETTING, pressure[ends[1]])
            elif link in flow and ends[0] in pressure:
                loss = abs(np.diff([pressure[node] + model.nodes.elevation[node] for node in ends])[0])
                speed = max(abs(flow[link]), 1e-5) / (np.pi / 4 * links.diameter[link] ** 2)
                self.loop.set("link", link, _SETTING, 2 * 9.81 * loss / speed**2)
