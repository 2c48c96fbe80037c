"""`check`, `locate` and `detect` on public files as they were published, with at most a sensor table.

    python benchmarks/field_commands.py FOLDER --bristol REPO [--only NAME...]

FOLDER is what field_data.py wrote. Bristol's long exports and their sensor table are added to it from the clone REPO.
Each command must end without an error. No leak is known in these readings, so none should be found.
"""

import argparse
import json
import resource
import subprocess
import sys
from pathlib import Path

import pandas as pd
from field_data import BRISTOL_READINGS, WEEKS, blob, bristol_devices
from figures import REFERENCE, record

import leakkit

CTOWN = REFERENCE / "networks" / "CTOWN.INP"


def bristol_exports(repo: Path, folder: Path) -> list[str | Path]:
    """The arguments that read a week's two exports. Each logger's height above its node is its offset."""
    files = {kind: folder / f"bristol_long_{kind}.csv" for kind in ("pressure", "flow")}
    for kind, path in files.items():
        path.write_bytes(blob(repo, BRISTOL_READINGS, f"data/timeseries/processed/{WEEKS[1]}-{kind}.csv").read())
    (loggers, meters), nodes = bristol_devices(repo), leakkit.load(folder / "bristol.inp").nodes
    rows = {tag: ("ignore", "", "", None) for path in files.values() for tag in pd.read_csv(path)["bwfl_id"].unique()}
    for tag in loggers.index.intersection(list(rows)):
        node, height = loggers.loc[tag, ["node", "Final Elevation (m)"]]
        is_junction = nodes.at[node, "kind"] == "junction"
        rows[tag] = (
            "pressure" if is_junction else "head",
            node,
            "m",
            height - is_junction * nodes.at[node, "elevation"],
        )
    rows |= {tag: ("flow", meters[tag], "L/s", None) for tag in meters.index.intersection(list(rows))}
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="tag"), ["kind", "element", "unit", "offset"])
    table.round(3).to_csv(folder / "bristol_sensors.csv")
    return [*files.values(), "--sensors", folder / "bristol_sensors.csv"]


def outcome(command: str, answer: dict) -> dict:
    if command == "check":
        return {"rows": answer["scada"]["rows"], "sensors": len(answer["scada"]["sensors"])}
    if command == "locate":
        return {"leak_probability": answer["leak_probability"], "misfit": answer["misfit"]}
    return {"alarms": len(answer["events"])}


def cpu_of_commands() -> float:
    """The CPU seconds of all the commands that have ended so far."""
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--bristol", type=Path, required=True, metavar="REPO")
    parser.add_argument("--only", nargs="+", default=["exning", "stkl", "batadal", "bristol"])
    given = parser.parse_args()
    folder = given.folder
    # The network and readings, and the time from which `locate` looks for a leak.
    sets = {
        "exning": ([folder / "exning.inp", folder / "exning.csv"], "2024-01-03"),
        "stkl": ([folder / "stkl.inp", folder / "stkl.csv"], "2024-01-11"),
        "batadal": ([CTOWN, folder / "batadal.csv", "--sensors", folder / "batadal_sensors.csv"], "2014-12-30"),
        "bristol": ([folder / "bristol.inp", *bristol_exports(given.bristol, folder)], "2024-05-28"),
    }
    for name in given.only:
        arguments, since = sets[name]
        for command, more in (("check", []), ("detect", []), ("locate", ["--since", since])):
            start, line = cpu_of_commands(), [sys.executable, "-m", "leakkit", command, *arguments, *more, "--json"]
            done = subprocess.run(line, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"{command} failed on {name}: {done.stderr[-1000:]}")
            answer, seconds = json.loads(done.stdout), cpu_of_commands() - start
            own = {f"{command}_findings": len(answer["data_findings"]), f"{command}_seconds": seconds}
            record(name, **outcome(command, answer), **own)


if __name__ == "__main__":
    main()
