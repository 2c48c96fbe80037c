"""Settings for a process that is the command's own. A library must not make them."""

import atexit
import ctypes
import gc
import sys
import threading
from contextlib import suppress

_LOADING_SECONDS = 1.5  # within which the libraries have usually loaded
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # parameters of glibc's mallopt
_KEPT_BYTES, _LARGEST_REUSED_BYTES = 2**28, 2**25  # a memory budget, and the most that glibc allows


def start_quickly() -> None:
    _postpone_garbage_collection()
    if sys.platform == "linux":
        # Otherwise each array of a few megabytes is new memory, which the system must first clear.
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
            mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)


def _postpone_garbage_collection() -> None:
    """Searching the libraries' objects for garbage, as they load and again at exit, takes a quarter of a second."""

    def resume() -> None:
        gc.freeze()
        gc.enable()

    gc.disable()
    timer = threading.Timer(_LOADING_SECONDS, resume)
    timer.daemon = True
    timer.start()
    atexit.register(gc.freeze)
