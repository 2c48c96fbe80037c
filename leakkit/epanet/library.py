"""Finding and loading the EPANET shared library."""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from leakkit.errors import LeakkitError

_VARIABLE = "LEAKKIT_EPANET_LIBRARY"
_FILES = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}


def package_folder(name: str) -> Path:
    """Where an installed package lives, found without the cost of importing it."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise LeakkitError(f"The {name} package is not installed. Install it with: pip install {name}")
    return Path(spec.origin).parent


@cache
def library() -> ctypes.CDLL:
    path = os.environ.get(_VARIABLE) or str(
        package_folder("epyt") / "libraries" / _FILES.get(sys.platform, "glnx/libepanet2.so")
    )
    advice = (
        f"Set {_VARIABLE} to an EPANET 2.3 library built for this machine; "
        "epyt ships none for Linux on arm64 or for Intel Macs."
    )
    version = ctypes.c_int()
    try:
        loaded = ctypes.CDLL(path)
        loaded.EN_getversion(ctypes.byref(version))
    except (OSError, AttributeError) as cause:
        raise LeakkitError(f"{path}: the EPANET library cannot be loaded ({cause}). {advice}") from None
    if version.value < 20300:
        raise LeakkitError(f"{path}: this is EPANET version {version.value}, which is too old. {advice}")
    for name in ("EN_setlinkvalue", "EN_setnodevalue"):
        getattr(loaded, name).argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_double]
    return loaded


@cache
def lock_holding_library() -> ctypes.PyDLL:
    """The same library, for calls so short that releasing the interpreter lock would cost more than they do."""
    return ctypes.PyDLL(library()._name)


def c_path(path: str | Path) -> bytes:
    """A path in an existing folder, as C's fopen wants it. On Windows that is in the system's code page."""
    if sys.platform == "win32" and not str(path).isascii():
        short = ctypes.create_unicode_buffer(1024)
        ctypes.windll.kernel32.GetShortPathNameW(str(Path(path).parent), short, len(short))
        return str(Path(short.value, Path(path).name) if short.value else path).encode("mbcs", "replace")
    return os.fsencode(path)
