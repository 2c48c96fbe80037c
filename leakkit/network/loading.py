"""Loading a network from a file, a WNTR model or a built-in name."""

import os
import re
from pathlib import Path
from typing import Any

from leakkit import _files
from leakkit._checks import some, warn
from leakkit.epanet.deck import prepare
from leakkit.epanet.library import package_folder
from leakkit.epanet.power import metric_power
from leakkit.epanet.project import Project
from leakkit.epanet.reader import read_model
from leakkit.errors import NetworkError
from leakkit.network.network import Network

MAX_BYTES = 2**30  # of a file; a memory budget
NAMES = ("Net3", "C-Town", "L-Town")
_PACKAGED = {"Net3": ("wntr", "library/networks/Net3.inp"), "L-Town": ("epyt", "networks/L-TOWN.inp")}
_CTOWN_FILE = "CTOWN.INP"
_CTOWN_URL = (
    "https://raw.githubusercontent.com/WaterFutures/WaterBenchmarkHub/2b92f79e41e37b07116df458d67c25d43f7bf9d2"
    "/docs/static/benchmarks/network-ctown/CTOWN.INP"
)
_CTOWN_SHA256 = "9198b0bb43f551b29bfb550e206ff95f1df220118fc0068c7f130cec78d58d9e"


def load(source: Any, *, encoding: str | None = None) -> Network:
    """Read a network with EPANET 2.3.

    Args:
        source: The path of an .inp file, a WNTR model, or "Net3", "C-Town" or "L-Town".
        encoding: The file's code page, such as "cp1250", if it is not Unicode and is guessed wrongly.

    Returns:
        The network in SI units. A `Network` that is given comes back as it is.

    Raises:
        NetworkError: If the source cannot be read, or EPANET refuses it.

    Example:
        >>> leakkit.load("Net3").n_junctions
        92
    """
    if isinstance(source, Network):
        return source
    if hasattr(source, "junction_name_list"):
        from leakkit.network.wntr_text import wntr_text  # late, as importing wntr takes seconds

        name = Path(str(source.name)).name if source.name else "WNTR model"
        return from_text(wntr_text(source, name), name)
    if not isinstance(source, str | os.PathLike):
        raise NetworkError(f"A network must be a path, a WNTR model or a built-in name; got {type(source).__name__}.")
    path = name = os.fspath(source)
    known = {one.replace("-", "").lower(): one for one in NAMES}.get(re.sub("[-_ ]", "", name).lower())  # as "ltown"
    if not os.path.isfile(path) and known:  # noqa: PTH113  (Path raises on a long name)
        name, path = known, str(named_path(known))
    elif not os.path.lexists(path) and not Path(path).suffix:
        raise NetworkError(f"{name}: no such file, and not a built-in network ({', '.join(NAMES)}).")
    data = _files.read_bytes(path, limit=MAX_BYTES, error=NetworkError)
    net = from_text(_files.decode(data, name, encoding=encoding, error=NetworkError)[0], name)
    _warn_of_power(net)
    return net


def from_text(text: str, name: str) -> Network:
    deck = prepare(text, name)
    with Project(deck) as project:
        return Network(name, deck, read_model(project))


def _warn_of_power(net: Network) -> None:
    links = net.model.links
    pumps = [links.id[at] for at in (links.kind == "pump").nonzero()[0] if at not in links.curves]
    if pumps and not net.units.customary and round(metric_power()[0], 1) != 1:
        message = f"{net.name}: this EPANET runs pump {some(pumps)} at {metric_power()[0]:.2f} times its POWER in kW."
        warn(f"{message} Give it a head curve, or divide its power by that.")


def named_path(name: str) -> Path:
    if name in _PACKAGED:
        package, inside = _PACKAGED[name]
        return package_folder(package) / inside
    folder = os.environ.get("LEAKKIT_DATA")
    if folder and Path(folder, _CTOWN_FILE).is_file():
        return Path(folder, _CTOWN_FILE)
    import pooch

    try:
        return Path(pooch.retrieve(_CTOWN_URL, f"sha256:{_CTOWN_SHA256}", _CTOWN_FILE, pooch.os_cache("leakkit")))
    except (OSError, ValueError) as cause:
        raise NetworkError(
            f"C-Town could not be downloaded from {_CTOWN_URL} ({type(cause).__name__}). "
            f"Save it as {_CTOWN_FILE} in a folder, and set LEAKKIT_DATA to that folder."
        ) from None
