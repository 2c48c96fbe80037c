"""Rerun the benchmarks whose code has changed, and write their figures into the manual.

    python benchmarks/rerun.py --field FOLDER --bristol REPO   # every run that is out of date
    python benchmarks/rerun.py locate_windows                  # these runs, whether out of date or not
    python benchmarks/rerun.py --status                        # only say which are out of date

runs.toml lists the runs. Each one's figures go to results/, with the fingerprints of the code that it imported.
"""

import argparse
import datetime as dt
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import fingerprints
import tables
from figures import ROOT

from leakkit._files import write_text


@dataclass(frozen=True)
class Run:
    name: str
    command: str
    alone: bool = False  # it measures wall-clock time or uses several cores
    root: Path = ROOT

    @property
    def file(self) -> Path:
        return self.root / "benchmarks" / "results" / f"{self.name}.json"

    def last(self) -> dict:
        return json.loads(self.file.read_text(encoding="utf-8")) if self.file.exists() else {}

    def why_out_of_date(self, code: dict[str, str]) -> str | None:
        last = self.last()
        if not last:
            return "it has no result"
        if last["command"] != self.command:
            return "its command has changed"
        changed = [part for part, fingerprint in last["code"].items() if code.get(part) != fingerprint]
        return f"{', '.join(changed)} changed after {last['date']}" if changed else None

    def measure(self, folders: dict[str, Path]) -> str | None:
        """Run the script and store its figures. If it fails, the stored ones stay, and the reason is returned."""
        if missing := sorted(set(re.findall(r"{(\w+)}", self.command)) - set(folders)):
            return f"it needs --{' and --'.join(missing)}"
        script, *arguments = (word.format(**folders) for word in shlex.split(self.command))
        code, start = fingerprints.of_project(self.root), time.monotonic()
        with TemporaryDirectory() as scratch:
            figures, imports = Path(scratch, "figures.json"), Path(scratch, "imports.txt")
            imports.write_text(Path(script).stem + "\n")
            done = subprocess.run(
                [sys.executable, self.root / "benchmarks" / script, *arguments],
                cwd=self.root,
                env=self._environment(figures, imports, folders["cache"]),
                capture_output=True,
                text=True,
            )
            if done.returncode or not figures.exists():
                return f"it ended with status {done.returncode}, and its figures were not kept\n{done.stderr[-2000:]}"
            used = fingerprints.parts_used(self.root, imports.read_text().split())
            result = {
                "command": self.command,
                "date": dt.date.today().isoformat(),
                "minutes": round((time.monotonic() - start) / 60, 1),
                "machine": machine(),
                "code": {part: code[part] for part in code if part in used},
                **json.loads(figures.read_text(encoding="utf-8")),
            }
        write_text(self.file, _by_line(result))
        return None

    def _environment(self, figures: Path, imports: Path, cache: Path) -> dict[str, str]:
        scripts = [path.stem for path in self.root.glob("benchmarks/*.py")]
        threads = {} if self.alone else dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        return {
            **os.environ,
            **threads,
            "PYTHONPATH": os.pathsep.join(map(str, (ROOT / "benchmarks" / "import_log", self.root))),
            "LEAKKIT_FIGURES": str(figures),
            "LEAKKIT_BENCHMARK_CACHE": str(cache),
            "LEAKKIT_IMPORT_LOG": str(imports),
            "LEAKKIT_LOGGED_MODULES": " ".join(["leakkit", "tests", *scripts]),
        }


def _by_line(result: dict) -> str:
    """JSON with a line for each row of figures, so that a diff shows which rows have moved."""
    rows = ",\n".join(f"  {json.dumps(row)}: {json.dumps(values)}" for row, values in result["figures"].items())
    about = "".join(f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in result.items() if key != "figures")
    return f'{{\n{about} "figures": {{\n{rows}\n }}\n}}\n'


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def listed() -> dict[str, Run]:
    runs = tomllib.loads((ROOT / "benchmarks" / "runs.toml").read_text(encoding="utf-8"))
    return {name: Run(name, **fields) for name, fields in runs.items()}


def measure_all(runs: list[Run], folders: dict[str, Path], jobs: int) -> list[str]:
    """The failures. Runs that need the machine to themselves come last."""

    def one(run: Run) -> str | None:
        print(f"{time.strftime('%H:%M')} {run.name} starts; last time it took {run.last().get('minutes', '?')} min")
        problem = run.measure(folders)
        print(f"{time.strftime('%H:%M')} {run.name} {'has failed: ' + problem if problem else 'is done'}")
        return run.name if problem else None

    with ThreadPoolExecutor(jobs) as pool:
        outcomes = list(pool.map(one, [run for run in runs if not run.alone]))
    return [name for name in outcomes + [one(run) for run in runs if run.alone] if name]


def main() -> str | None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="*", metavar="RUN")
    parser.add_argument("--status", action="store_true", help="run nothing")
    parser.add_argument("--all", action="store_true", help="also rerun those whose code has not changed")
    parser.add_argument("--field", type=Path, help="the folder that field_data.py wrote")
    parser.add_argument("--bristol", type=Path, help="the clone of the Bristol repository")
    parser.add_argument("--cache", type=Path, help="keep simulated inputs here; empty it when the simulation changes")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    given, runs = parser.parse_args(), listed()
    if unknown := [name for name in given.runs if name not in runs]:
        parser.error(f"runs.toml has no {', '.join(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    code = fingerprints.of_project(ROOT)
    stale = {name: reason for name, run in runs.items() if (reason := run.why_out_of_date(code))}
    if given.status:
        print(f"{len(runs) - len(stale)} of {len(runs)} benchmark runs were made on the present code.")
        for name, reason in stale.items():
            print(f"Out of date: {name}: {reason}")
        return None
    with TemporaryDirectory() as fresh:
        folders = {"field": given.field, "bristol": given.bristol, "cache": given.cache or Path(fresh)}
        folders = {name: folder.resolve() for name, folder in folders.items() if folder}
        chosen = given.runs or (runs if given.all else stale)
        failed = measure_all([runs[name] for name in chosen], folders, given.jobs)
    return "\n".join([f"Failed: {name}" for name in failed] + tables.write()) or None


if __name__ == "__main__":
    sys.exit(main())
