"""How long `leakkit locate` takes to start, against importing numpy, pandas, scipy and numba. Target: 1.5 times.

    python benchmarks/start_up.py

Start-up is the whole command on an official BattLeDIM window, less the same call in a Python that has made it before.
"""

import contextlib
import io
import os
import subprocess
import sys
from functools import partial

import numpy as np
from epanet_loop import seconds
from figures import record
from locate_windows import FOLDER, windows

from leakkit.cli import main as command

REPEATS = 9


def in_this_python(arguments: list[str]) -> None:
    with (
        contextlib.suppress(SystemExit),
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(out),
    ):
        command(arguments)


def main() -> None:
    arguments = ["locate", "L-Town", str(FOLDER / "windows" / "p673.csv"), "--since", windows()["p673"]["since"]]
    # As after an installation, Python may keep its own compiled files.
    run = partial(subprocess.run, check=True, capture_output=True, env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""})
    works = [
        partial(run, [sys.executable, "-m", "leakkit", *arguments]),
        partial(in_this_python, arguments),
        partial(run, [sys.executable, "-c", "import numpy, pandas, scipy, numba"]),
    ]
    whole, running, imports = np.min([[seconds(work, 1) for work in works] for _ in range(REPEATS)], axis=0)
    start_up = whole - running
    record("locate", whole_s=whole, running_s=running, imports_s=imports, start_up_s=start_up, ratio=start_up / imports)


if __name__ == "__main__":
    main()
