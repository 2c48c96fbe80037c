"""`bayes` on simulated leaks: how often its search area holds the leak, and its distance beside the angle method's.

Each case is a day of hourly readings without the leak and a day with it, from its own true network: diameters,
roughness and base demands off by up to 10%, and demand noise of 20%.

    python benchmarks/locate_simulated.py [--cases 300] [--angle 100] [--pairs 100] [--jobs 2] [--folder DIR] [STUDY...]

Targets: a coverage of 0.85 to 0.97, at most half of the angle method's mean distance, and for pairs both leaks within
300 m in at least 0.85 of the cases.
"""

import argparse
from functools import partial
from pathlib import Path

from epanet_loop import three_networks
from figures import record
from monitor_years import SENSORS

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
    parser.add_argument("--angle", type=int, default=100, help="the first cases, which angle is run on too")
    parser.add_argument("--pairs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keeps finished cases, so that a run can be resumed")
    given = parser.parse_args()
    for study in given.studies:
        name, flows, sensors = STUDIES[study]
        net, is_pairs = leakkit.load(three_networks()[name]), study == "pairs"
        run = partial(compare, net, flows=flows, sensors=sensors, n_jobs=given.jobs, folder=given.folder)
        bayes = run({"bayes": {"method": "bayes", "leaks": len(flows)}}, count=given.pairs if is_pairs else given.cases)
        record(study, **bayes.summary[COLUMNS].iloc[0])
        if not is_pairs:
            angle = run(["angle"], count=given.angle).cases["distance"].mean()
            record(study, first_mean_distance=bayes.cases["distance"][: given.angle].mean(), angle_mean_distance=angle)


if __name__ == "__main__":
    main()
