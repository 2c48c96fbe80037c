"""Run leakkit from a checkout, with nothing installed but Python and pip.

    python run.py demo          any leakkit command
    python run.py test          the tests, shuffled; --randomly-seed=N gives another order
    python run.py test-lowest   the same, with the lowest version of each dependency that pyproject.toml allows
    python run.py docs          builds the manual as a site in build/site; any warning or dead link is an error

Further arguments of the tests go to pytest. The first use makes a virtual environment in .venv or .venv-lowest.
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYPROJECT = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
PYTEST = [
    *("-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "8", "--dist", "loadfile"),
    "--randomly-seed=1",
    "--no-loadscope-reorder",  # or xdist would sort the shuffled files by their number of tests
    "--randomly-dont-reset-seed",  # reseeding before each test would hide code that draws from a global generator
]
SPHINX = ["-m", "sphinx", "--quiet", "--fresh-env", "--fail-on-warning", "-d", "build/doctrees", "docs", "build/site"]


def check_python() -> None:
    """Stop on a Python that the package does not support, where pip would fail with a long and obscure message."""
    supported = re.findall(r"Programming Language :: Python :: (3\.\d+)", PYPROJECT)
    running = ".".join(map(str, sys.version_info[:2]))
    if running not in supported:
        sys.exit(
            f"leakkit needs Python {', '.join(supported[:-1])} or {supported[-1]}, and this is Python {running}. "
            f"Use one of those, as in: python{supported[-1]} run.py demo"
        )


def lowest_versions() -> "list[str]":
    """`name==version` for the lower bound of everything that the package and its tests need."""
    import tomllib  # not at the top, so that Python 3.10 gets as far as check_python

    project = tomllib.loads(PYPROJECT)["project"]
    extras = project["optional-dependencies"]
    needed = [one for one in project["dependencies"] + extras["dask"] + extras["test"] if not one.startswith("leakkit")]
    for requirement in needed:
        if ">=" not in requirement:
            sys.exit(f"pyproject.toml gives no lower bound for {requirement}.")
    return [requirement.split(",")[0].replace(">=", "==") for requirement in needed]


def environment(name: str, extras: str = "", *pins: str) -> Path:
    """The Python of the environment `name`, in which the checkout is installed anew when its dependencies change."""
    folder, digest = ROOT / name, hashlib.sha256(PYPROJECT.encode()).hexdigest()[:12]
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if any(folder.glob(f"installed-{digest}{'-dev' if extras else '*'}")):
        return python
    print(f"Installing leakkit into {folder} ...", file=sys.stderr)
    if not python.exists():
        venv.create(folder, with_pip=True)
    for outdated in folder.glob("installed-*"):
        outdated.unlink()
    pip = [python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}", *pins]
    if subprocess.run(pip, stdout=sys.stderr).returncode:
        sys.exit("The installation failed; see pip's messages above.")
    (folder / f"installed-{digest}{'-dev' if extras else ''}").touch()
    return python


def main() -> int:
    check_python()
    if sys.argv[1:2] == ["docs"]:
        return subprocess.run([environment(".venv", "[dev]"), *SPHINX, *sys.argv[2:]], cwd=ROOT).returncode
    if sys.argv[1:2] == ["test"]:
        python = environment(".venv", "[dev]")
    elif sys.argv[1:2] == ["test-lowest"]:
        if sys.version_info[:2] != (3, 11):
            sys.exit("Run test-lowest with Python 3.11: the lowest versions have no wheels for every later Python.")
        python = environment(".venv-lowest", "[test]", *lowest_versions())
    else:
        return subprocess.run([environment(".venv"), "-m", "leakkit", *sys.argv[1:]]).returncode
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")  # the tests run side by side
    # The GNU C library otherwise hands each large array back to the system, which takes a quarter of a fit's time.
    keep_memory = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**30)}
    env = os.environ | one_thread | keep_memory
    return subprocess.run([python, *PYTEST, *sys.argv[2:]], cwd=ROOT, env=env).returncode


if __name__ == "__main__":
    sys.exit(main())
