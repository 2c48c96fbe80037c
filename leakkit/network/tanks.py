"""The water that tanks hold. Arrays have the reservoirs and tanks, in the order of the nodes, on their last axis."""

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model


class Tanks:
    """The volumes and heads of a model's tanks.

    `lowest` and `highest` are the limits of their heads (m), and `least` and `most` those of their volumes (m³).
    """

    def __init__(self, model: Model) -> None:
        nodes, first = model.nodes, model.n_junctions
        self.is_tank = nodes.kind[first:] == "tank"
        self._bottom = nodes.elevation[first:]
        self.lowest, self.highest = self._bottom + nodes.min_level[first:], self._bottom + nodes.max_level[first:]
        self._curves = {node - first: curve for node, curve in nodes.volume_curves.items()}
        area = np.pi / 4 * nodes.diameter[first:] ** 2
        self._area = np.where(self.is_tank & (area > 0), area, 1.0)
        self.least, self.most = self.volume(self.lowest), self.volume(self.highest)

    def volume(self, head: Array) -> Array:
        """In m³; meaningless for a reservoir."""
        level = head - self._bottom
        volume = level * self._area
        for at, curve in self._curves.items():
            volume[..., at] = np.interp(level[..., at], curve[:, 0], curve[:, 1])
        return volume

    def curve(self, index: int) -> Array:
        """Rows of (volume, head) of one tank, between which its head is linear."""
        level, volume = self._curves[index].T if index in self._curves else np.array([(0, 1), (0, self._area[index])])
        return np.column_stack([volume, self._bottom[index] + level])

    def head(self, volume: Array) -> Array:
        level = volume / self._area
        for at, curve in self._curves.items():
            level[..., at] = np.interp(volume[..., at], curve[:, 1], curve[:, 0])
        return np.select([volume >= self.most, volume <= self.least], [self.highest, self.lowest], self._bottom + level)
