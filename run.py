"""Run leakkit from a checkout, with nothing installed but Python and pip.

    python run.py demo    any leakkit command
    python run.py test    the tests; further arguments go to pytest

The first use makes a virtual environment in .venv.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the checkout, unless that was done since its dependencies last changed."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:12]
    if any(FOLDER.glob(f"installed-{digest}{'-dev' if extras else '*'}")):
        return
    print(f"Installing leakkit into {FOLDER} ...", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(FOLDER, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}"]
    if subprocess.run(pip, stdout=sys.stderr).returncode:
        sys.exit("The installation failed; see pip's messages above.")
    (FOLDER / f"installed-{digest}{'-dev' if extras else ''}").touch()


def main() -> int:
    if sys.argv[1:2] != ["test"]:
        install("")
        return subprocess.run([PYTHON, "-m", "leakkit", *sys.argv[1:]]).returncode
    install("[dev]")
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")  # the tests run side by side
    pytest = [PYTHON, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "8", "--dist", "loadfile", *sys.argv[2:]]
    return subprocess.run(pytest, cwd=ROOT, env=os.environ | one_thread).returncode


if __name__ == "__main__":
    sys.exit(main())
