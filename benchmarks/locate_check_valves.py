"""`locate` on Stoke Lane, against the same with its check valves as plain pipes. Target: 1.5 times as long.

    python benchmarks/locate_check_valves.py FOLDER [--pairs 10]

FOLDER is what field_data.py wrote. The days are those of locate_field.py, untouched and with a simulated leak.
"""

import argparse
import re
import warnings
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from figures import record
from locate_field import day_pairs, hourly, leak_effect, trial

import leakkit
from leakkit.network.loading import from_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pairs", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    network, times = given.folder / "stoke_lane.inp", []
    nets = leakkit.load(network), from_text(re.sub(r"(?m) CV$", " Open", network.read_text()), "open")
    for number, (path, first, day) in enumerate(islice(day_pairs(given.folder, "stoke_lane", 1), given.pairs)):
        before, after = (hourly(path).loc[f"{one:%F}"] for one in (first, day))
        for later in (after, after + leak_effect(network, path, day, number)[1]):
            rows = pd.concat([before, later])
            if not times:
                trial(nets[0], rows, day, None, None)  # loads the compiled code
            times.append([trial(net, rows, day, None, None)["seconds"] for net in nets])
    own, plain = np.transpose(times)
    ratios = {"ratio": own.sum() / plain.sum(), "worst_ratio": (own / plain).max()}
    record("stoke_lane", cases=len(own), seconds=own.mean(), plain_seconds=plain.mean(), **ratios)


if __name__ == "__main__":
    main()
