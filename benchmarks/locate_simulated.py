"""`bayes` on simulated leaks: how often its search area holds the leak, and its distance beside the angle method's.

Each case is a day of hourly readings without the leak and a day with it, from its own true network: diameters,
roughness and base demands off by up to 10%, and demand noise of 20%.

    python benchmarks/locate_simulated.py [--cases 300] [--pairs 100] [--jobs 2] [--folder DIR] [STUDY...]
"""

import argparse
from pathlib import Path

from detect_years import SENSORS
from epanet_loop import three_networks

import leakkit
from leakkit.evaluation import compare

# The leaks of C-Town and Net3 are about the same share of their pipes' flows as those of L-Town.
STUDIES = {
    "L-Town": ("L-Town", [(1.5e-3, 8e-3)], SENSORS),
    "C-Town": ("C-Town", [(3e-3, 15e-3)], None),
    "Net3": ("Net3", [(10e-3, 50e-3)], None),
    "pairs": ("L-Town", [4e-3, 6e-3], SENSORS),
}
COLUMNS = ["cases", "failed", "exact", "within_300_m", "mean_distance", "coverage", "median_area_length", "seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--pairs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keeps finished cases, so that a run can be resumed")
    given = parser.parse_args()
    for study in given.studies:
        name, flows, sensors = STUDIES[study]
        methods = {"bayes": {"method": "bayes", "leaks": 2}} if study == "pairs" else ["bayes", "angle"]
        summary = compare(
            leakkit.load(three_networks()[name]),
            methods,
            flows=flows,
            count=given.pairs if study == "pairs" else given.cases,
            sensors=sensors,
            n_jobs=given.jobs,
            folder=given.folder,
        ).summary
        print(f"{study}\n{summary[COLUMNS].round(3).to_string()}")
        if study == "pairs":
            print("Target: both within 300 m in at least 0.85 of the cases.\n", flush=True)
        else:
            ratio = summary["mean_distance"]["bayes"] / summary["mean_distance"]["angle"]
            print(
                f"Distance over angle's: {ratio:.2f} (target: at most 0.5). Coverage target: 0.85 to 0.97.\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
