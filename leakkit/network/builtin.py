"""Where the networks that have a name come from."""

import os
import re
from pathlib import Path

from leakkit.epanet.library import package_folder
from leakkit.errors import NetworkError

NAMES = ("Net3", "C-Town", "L-Town")
_PACKAGED = {"Net3": ("wntr", "library/networks/Net3.inp"), "L-Town": ("epyt", "networks/L-TOWN.inp")}
_CTOWN_FILE = "CTOWN.INP"
_CTOWN_URL = (
    "https://raw.githubusercontent.com/WaterFutures/WaterBenchmarkHub/2b92f79e41e37b07116df458d67c25d43f7bf9d2"
    "/docs/static/benchmarks/network-ctown/CTOWN.INP"
)
_CTOWN_SHA256 = "9198b0bb43f551b29bfb550e206ff95f1df220118fc0068c7f130cec78d58d9e"


def match(name: str) -> str | None:
    """The built-in name that `name` spells, in any letter case and with or without the hyphen."""
    return {known.replace("-", "").lower(): known for known in NAMES}.get(re.sub("[-_ ]", "", name).lower())


def path(name: str) -> Path:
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
