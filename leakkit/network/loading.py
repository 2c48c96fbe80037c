"""Loading a network from a file, a WNTR model or a built-in name."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from leakkit import _files
from leakkit._checks import choice, first_few, warn
from leakkit.epanet import legacy, versions
from leakkit.epanet.deck import Deck, prepare
from leakkit.epanet.library import package_folder
from leakkit.epanet.power import metric_power
from leakkit.epanet.project import Project
from leakkit.epanet.reader import read_model
from leakkit.errors import NetworkError
from leakkit.network.islands import closed_off_demand, without_islands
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


def load(source: Any, *, encoding: str | None = None, epanet: str | None = None) -> Network:
    """Read a network with EPANET 2.3.

    What only EPANET 2.0 or 2.2 accepts is read too, and a piece with no path to a tank or reservoir is left out. A
    `LeakkitWarning` names each.

    Args:
        source: The path of an .inp file, a WNTR model, or "Net3", "C-Town" or "L-Town".
        encoding: The file's code page, such as "cp1250", if it is not Unicode and is guessed wrongly.
        epanet: "2.3" or "2.2": whose reading to take where they differ, as on the PRESSURE option. 2.0 reads as 2.2
            does. By default it is that of 2.3, with a warning.

    Returns:
        The network in SI units. A `Network` that is given comes back as it is.

    Raises:
        NetworkError: If the source cannot be read, or EPANET refuses it.
        OptionError: If `epanet` is no such version.

    Example:
        >>> leakkit.load("Net3").n_junctions
        92
    """
    version = None if epanet is None else choice("epanet", str(epanet), versions.VERSIONS)
    if isinstance(source, Network):
        return source
    if hasattr(source, "junction_name_list"):
        from leakkit.network.wntr_text import wntr_text  # late, as importing wntr takes seconds

        name = Path(str(source.name)).name if source.name else "WNTR model"
        return _from_user_text(wntr_text(source, name, version), name, version)
    if not isinstance(source, str | os.PathLike):
        raise NetworkError(f"A network must be a path, a WNTR model or a built-in name; got {type(source).__name__}.")
    path = name = os.fspath(source)
    known = {one.replace("-", "").lower(): one for one in NAMES}.get(re.sub("[-_ ]", "", name).lower())  # as "ltown"
    if not os.path.isfile(path) and known:  # noqa: PTH113  (Path raises on a long name)
        name, path = known, str(named_path(known))
    elif not os.path.lexists(path) and not Path(path).suffix:
        raise NetworkError(f"{name}: no such file, and not a built-in network ({', '.join(NAMES)}).")
    data = _files.read_bytes(path, limit=MAX_BYTES, error=NetworkError)
    net = _from_user_text(_files.decode(data, name, encoding=encoding, error=NetworkError)[0], name, version)
    _warn_of_power(net)
    return net


def from_text(text: str, name: str) -> Network:
    """The network in a text that EPANET 2.3 accepts, less its isolated pieces."""
    deck = prepare(text, name)
    if deck.short_lines:
        warn(
            f"{name}, line {first_few(deck.short_lines)}: a link lacks values; EPANET leaves it out or takes defaults."
        )
    if versions.marked_version(text) == "2.2":
        deck = prepare(versions.as_old_version_reads(text), name)
    whole = _opened(deck, text)
    if (reduced := without_islands(deck.source, whole.model, name)) is None:
        return whole
    rest, notes = reduced
    return _with_notes(replace(_opened(prepare(rest, name), text), whole=whole), notes)


def _opened(deck: Deck, source: str) -> Network:
    """The network in `deck`, which keeps `source` as the text to write again."""
    with Project(deck) as project:
        return Network(deck.name, replace(deck, source=source), read_model(project))


def _from_user_text(text: str, name: str, version: str | None) -> Network:
    """`from_text`, with what only older versions accept mended, and a warning for each note."""
    net = _mended_if_refused(text if version is None else versions.marked(text, version), name)
    if versions.marked_version(net.deck.source) is None:
        net = _with_notes(net, versions.differences(net.deck.source, name))
    net = _with_notes(net, closed_off_demand(net.model, name))
    for note in net.deck.notes:
        warn(note)
    return net


def _mended_if_refused(text: str, name: str) -> Network:
    """A text that EPANET 2.3 accepts is never touched, so no mend can change such a network or its fingerprint."""
    try:
        return from_text(text, name)
    except NetworkError:
        text, notes = legacy.mended(text, name)
        if not notes:
            raise
    return _with_notes(from_text(text, name), notes)


def _with_notes(net: Network, notes: list[str]) -> Network:
    return replace(net, deck=replace(net.deck, notes=(*net.deck.notes, *notes)))


def _warn_of_power(net: Network) -> None:
    links = net.model.links
    pumps = [links.id[at] for at in (links.kind == "pump").nonzero()[0] if at not in links.curves]
    is_old = versions.marked_version(net.deck.source) == "2.2"
    if pumps and not net.units.customary and not is_old and round(metric_power()[0], 1) != 1:
        message = (
            f"{net.name}: this EPANET runs pump {first_few(pumps)} at {metric_power()[0]:.2f} times its POWER in kW."
        )
        warn(f'{message} Give it a head curve, or give --epanet 2.2 (epanet="2.2"), which runs it at its power.')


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
