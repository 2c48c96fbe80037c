"""Changing the settings that a file's controls and rules give to a valve."""

import math
from collections.abc import Mapping

from leakkit.epanet.lines import is_number, number_in, number_text, parse
from leakkit.epanet.versions import marked_version
from leakkit.network.editing import setting_unit
from leakkit.network.network import Network


def with_ordered_settings(text: str, net: Network, settings: Mapping[str, Mapping[float, float]]) -> str:
    """`text`, a file of `net`, with each link's old settings replaced by new ones (SI).

    A rule that asks whether the link has an old setting then asks for the new one.
    """
    lines, version = list(parse(text)), marked_version(net.deck.source)
    for line in lines:
        if line.section == "[CONTROLS]" and len(line.words) > 2:
            name, place = line.words[1], 2
        elif line.section == "[RULES]" and len(line.words) > 5 and line.has(3, "SETTING", "STATUS"):
            name, place = line.words[2], 5
        else:
            continue
        if name in settings and is_number(line.words[place]):
            unit = setting_unit(net.model, version, net.model.links.kind[net.find("link", [name])[0]])
            for old, new in settings[name].items():
                if math.isclose(number_in(line.words[place]) * unit, old, rel_tol=1e-9):
                    line.put(place, number_text(new / unit))
                    break
    return "\n".join(line.text for line in lines)
