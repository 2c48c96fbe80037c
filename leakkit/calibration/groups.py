"""Groups of pipes that share a factor on their resistance."""

import os
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._checks import first_few
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.scada.side_tables.tables import find_ids, read_table

NAMES = ("pipe", "diameter", "roughness", "all")
_MAX_CLASSES = 12  # of diameter or roughness; more distinct values are binned. Our choice
_ALIASES = dict.fromkeys(("id", "link", "pipe id"), "pipe") | dict.fromkeys(("material", "class"), "group")


def pipe_groups(net: Network, groups: Any, *, encoding: str | None = None) -> tuple[pd.Series, sparse.csr_array]:
    """Each pipe's group, and the matrix of links × factors that they share.

    By "pipe", the pipes share a factor with those of their diameter, with those of their roughness, and with all.
    """
    classes = {name: _classes(net, name) for name in NAMES[1:]}
    if isinstance(groups, str) and groups in NAMES:
        names = pd.Series(net.pipe_ids, net.pipe_ids) if groups == "pipe" else classes[groups]
        shared = list(classes.values()) if groups == "pipe" else [names]
    else:
        names = _given(net, groups, encoding)
        shared = [names]
    links, columns = np.flatnonzero(net.model.links.is_pipe), []
    for one in shared:
        codes, distinct = pd.factorize(one)
        if len(distinct) > 1 or one is shared[-1]:
            columns.append(sparse.csr_array((np.ones(len(links)), (links, codes)), (len(net.link_ids), len(distinct))))
    return names, sparse.hstack(columns, format="csr")


def _classes(net: Network, name: str) -> pd.Series:
    if name == "all":
        return pd.Series("all", net.pipe_ids)
    in_mm = name == "diameter" or net.model.options.head_loss == "darcy-weisbach"
    values = (net.links.loc[net.pipe_ids, name] * (1e3 if in_mm else 1)).round(6)
    bins = values if values.nunique() <= _MAX_CLASSES else values.rank(method="min", pct=True) * _MAX_CLASSES // 1
    low, high = (values.groupby(bins).transform(end).map("{:.5g}".format) for end in ("min", "max"))
    return low.where(low == high, low + " to " + high) + " mm" * in_mm


def _given(net: Network, groups: Any, encoding: str | None) -> pd.Series:
    if isinstance(groups, str | os.PathLike) and not os.path.lexists(groups):
        raise OptionError(f"groups must be one of {', '.join(NAMES)}, or a table of pipe and group; got '{groups}'.")
    if isinstance(groups, str | os.PathLike | pd.DataFrame):
        columns = ("pipe", "group")
        table = read_table(groups, required=columns, text=columns, numbers=(), aliases=_ALIASES, encoding=encoding)
        table["pipe"] = net.link_ids[find_ids(net, "pipe", table["pipe"], OptionError)]
        table = table.drop_duplicates(["pipe", "group"])
        for place, pipe in table["pipe"][table["pipe"].duplicated()].items():
            raise ScadaError(f"{place}: pipe {pipe} is in more than one group.", [pipe])
        groups = dict(zip(table["pipe"], table["group"], strict=True))
    if not hasattr(groups, "items"):
        raise OptionError(
            f"groups must be one of {first_few(NAMES)}, a table, or a mapping; got {type(groups).__name__}."
        )
    names = pd.Series({str(pipe): "" if pd.isna(group) else str(group) for pipe, group in groups.items()}, dtype=object)
    net.find("pipe", names.index)
    return names.reindex(net.pipe_ids, fill_value="")  # those that are not listed form one more group
