"""The changes that a calibration makes to a network."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit.conditioning.prediction import with_resistance
from leakkit.network import Network, edited_text
from leakkit.network.control_settings import with_ordered_settings
from leakkit.network.loading import from_text


@dataclass(frozen=True, eq=False)
class Edits:
    """What turns a network into its calibrated one, by ID and in SI."""

    resistance: Mapping[str, float]  # factors
    demands: Mapping[str, list[tuple[float, str | None, str]]]  # each category's base, pattern and name
    patterns: Mapping[str, list[float]]
    statuses: Mapping[str, str]
    # What is added to "head:ID" of a reservoir, or to "setting:ID" or "loss:ID" of a link; see `boundary_label`.
    boundaries: Mapping[str, float]

    def applied(self, net: Network) -> Network:
        model, links, factors = net.model, net.find("pipe", self.resistance), np.ones(len(net.link_ids))
        factors[links] = list(self.resistance.values())
        what, sizes = with_resistance(model, np.log(factors))
        changes: dict[str, Any] = {"demands": self.demands, "patterns": self.patterns}
        changes |= {"statuses": dict(self.statuses), "heads": {}, "minor_losses": {}}
        changes["roughness" if what == "roughness" else "diameters"] = pd.Series(sizes[links], net.link_ids[links])
        settings: dict[str, dict[float, float]] = {}
        for label, change in self.boundaries.items():
            kind, _, name = label.partition(":")
            if kind == "head":
                changes["heads"][name] = model.nodes.elevation[net.find("reservoir", [name])[0]] + change
                continue
            link = net.find("link", [name])[0]
            if kind == "loss" and model.links.is_pipe[link]:
                changes["minor_losses"][name] = model.links.minor_loss[link] + change
            elif kind == "loss" and np.isfinite(model.links.setting[link]):  # unless it has since been shut or opened
                changes["statuses"][name] = model.links.setting[link] + change
            for old in model.working_settings(link):
                if label in (f"setting:{name}", boundary_label(f"setting:{name}", old)):
                    settings.setdefault(name, {})[old] = max(old + change, 0)
                    if old == model.links.setting[link]:
                        changes["statuses"][name] = settings[name][old]
        return from_text(with_ordered_settings(edited_text(net, **changes), net, settings), net.name)


def boundary_label(label: str, stage: float | None) -> str:
    """The label "setting:V" concerns every setting of V, and "setting=45:V" only the one that is 45 in the model."""
    return label if stage is None else label.replace(":", f"={stage:.6g}:", 1)
