"""The experiment file: a NumPy .npz archive of plain arrays, one of which is a JSON header. It holds no pickle."""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from leakkit._files import atomic, read_bytes
from leakkit._types import Array, PathLike
from leakkit.detection.published.experiment.result import Experiment
from leakkit.detection.published.sign.schedule import Schedule
from leakkit.errors import OptionError

FORMAT, VERSION = "leakkit experiment", 1
_LIMIT = 2**31  # bytes, packed or not
_DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)


def write_experiment(experiment: Experiment, path: PathLike) -> None:
    site, names = pd.factorize(experiment.scenarios["site"])
    header = {
        "format": FORMAT,
        "version": VERSION,
        "network": experiment.network,
        "fingerprint": experiment._fingerprint,
        "settings": dict(experiment.settings),
        "sensors": list(experiment.sensors),
        "sites": list(names),
    }
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez_compressed(
            file,
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            site=site.astype("<i4"),
            leak_flow=experiment.scenarios["leak_flow"].to_numpy("<f8"),
            below=experiment._below,
            counts=experiment._counts,
        )


def read_experiment(path: PathLike) -> Experiment:
    """Open a file that `Experiment.save` or `leakkit experiment --out` wrote."""
    data = read_bytes(path, limit=_LIMIT, error=OptionError)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LIMIT:
                raise ValueError("too large")
            header = json.loads(_array(archive, "header", "u", 1).tobytes())
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] <= VERSION:
                return _experiment(header, archive)
    except (*_DAMAGE, MemoryError):
        raise OptionError(f"{path}: this is not a leakkit experiment, or it is damaged.") from None
    raise OptionError(
        f"{path}: the experiment is of version {header['version']}, and this leakkit reads up to {VERSION}. Upgrade it."
    )


def _array(archive: zipfile.ZipFile, name: str, kind: str, ndim: int) -> Array:
    with archive.open(f"{name}.npy") as member:
        values = np.lib.format.read_array(member, allow_pickle=False)
    if values.dtype.kind != kind or values.ndim != ndim or (kind == "u" and values.itemsize != 1):
        raise ValueError(name)
    return values


def _experiment(header: dict[str, Any], archive: zipfile.ZipFile) -> Experiment:
    settings, sensors = dict(header["settings"]), pd.Index([str(name) for name in header["sensors"]], name="sensor")
    site, flow = _array(archive, "site", "i", 1), _array(archive, "leak_flow", "f", 1)
    below, counts = _array(archive, "below", "u", 3), _array(archive, "counts", "u", 2)
    width = -(-Schedule.of(settings["hours"], 1, settings["nights"]).n_pairs // 8)
    if below.shape != (len(site), len(sensors), width) or counts.shape != (len(site), width):
        raise ValueError("shapes")
    if site.min() < 0 or sensors.has_duplicates or (below & ~counts[:, None]).any():
        raise ValueError("values")
    table = pd.DataFrame({"site": np.array([str(name) for name in header["sites"]])[site], "leak_flow": flow})
    return Experiment(
        str(header["network"]),
        settings,
        sensors,
        table.rename_axis("scenario"),
        _fingerprint=str(header["fingerprint"]),
        _below=below,
        _counts=counts,
    )
