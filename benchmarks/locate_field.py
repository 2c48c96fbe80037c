"""`locate` on measured days, each against an earlier one: untouched, and with a simulated leak added to the later day.

    python benchmarks/locate_field.py FOLDER [--only NAME...] [--pairs 30] [--reference-days 1]

FOLDER is what field_data.py wrote. The days have no labels, so one that is called a leak may hold a real event. The
leaks lose 1 and 2 L/s in turn, at a random point of all pipe length. Their effects are kept in FOLDER.

Targets: at most 10% of untouched days called a leak, at least 75% of the leaks seen and 80% in the 90% area, and a
median area of at most 2,500 m.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from added_leaks import FittedModel
from figures import record

import leakkit

SETS = ("stoke_lane", "exning", "stkl", "bristol")
DAY = pd.Timedelta(days=1)


@cache
def hourly(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col="time", parse_dates=True).resample("h").mean().dropna(how="all")


@cache
def fitted(network: Path, path: Path) -> FittedModel:
    model = FittedModel(network, hourly(path))
    print(f"{path.name}: the model that gives the leaks' effects leaves {model.unexplained:.2f} m unexplained.")
    return model


def day_pairs(folder: Path, name: str, days: int) -> Iterator[tuple[Path, pd.Timestamp, pd.Timestamp]]:
    """A file, its first reference day and its suspect day. Neighbouring days come first, then those further apart."""
    paths = sorted([*folder.glob(f"{name}.csv"), *folder.glob(f"{name}_20*.csv")])
    for gap in range(days, 8):
        for path in paths:
            hours = hourly(path).index.normalize().value_counts().sort_index()
            whole = hours.index[hours > 12]
            yield from ((path, day - gap * DAY, day) for day in whole if day - gap * DAY in whole)


def leak_effect(network: Path, path: Path, day: pd.Timestamp, number: int) -> tuple[str, pd.DataFrame]:
    """The pipe of the leak with this number, and its effect on the rows of `day`."""
    kept = path.parent / "effects" / f"{path.stem}_{day:%m%d}_{number}.csv"
    if not kept.exists():
        model, random = fitted(network, path), np.random.default_rng(number)
        pipes = model.can_leak()
        lengths = model.net.model.links.length[pipes]
        pipe, times = random.choice(pipes, p=lengths / lengths.sum()), hourly(path).loc[f"{day:%F}"].index
        kept.parent.mkdir(exist_ok=True)
        model.effect(times, pipe, random.uniform(), 1 + number % 2).assign(pipe=model.net.link_ids[pipe]).to_csv(kept)
    effect = pd.read_csv(kept, index_col="time", parse_dates=True)
    return effect.pop("pipe").iloc[0], effect


def trial(net: leakkit.Network, rows: pd.DataFrame, since: pd.Timestamp, pipe: str | None, prior: str | None) -> dict:
    start = time.process_time()
    found = leakkit.locate(net, leakkit.read_scada(rows.round(3).reset_index(), net), since=since, prior=prior)
    return {
        "day": f"{since:%a %F}",
        "has_leak": pipe is not None,
        "probability": found.leak_probability,
        "flow_lps": 1e3 * found.candidates["flow"].iloc[0],
        "in_area": pipe in found.search_area.pipes,
        "area_m": found.search_area.length,
        "from_area_m": net.distances(pipe).iloc[0][list(found.search_area.pipes)].min() if pipe else np.nan,
        "misfit": found.misfit,
        "seconds": time.process_time() - start,
    }


def trials(network: Path, net: leakkit.Network, pairs: int, days: int, prior: str | None) -> Iterator[dict]:
    for number, (path, first, day) in enumerate(islice(day_pairs(network.parent, network.stem, days), pairs)):
        rows = hourly(path)
        before, after = rows.loc[f"{first:%F}" : f"{first + (days - 1) * DAY:%F}"], rows.loc[f"{day:%F}"]
        pipe, effect = leak_effect(network, path, day, number)
        yield trial(net, pd.concat([before, after]), day, None, prior)
        yield trial(net, pd.concat([before, after + effect]), day, pipe, prior)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=SETS, choices=SETS)
    parser.add_argument("--pairs", type=int, default=30, help="of each network, at most")
    parser.add_argument("--reference-days", type=int, default=1)
    parser.add_argument("--prior", help="as that of locate")
    parser.add_argument("--each", action="store_true", help="print every trial")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.only:
        network = given.folder / f"{name}.inp"
        net = leakkit.load(network)
        table = pd.DataFrame(trials(network, net, given.pairs, given.reference_days, given.prior))
        calm, leaking = table[~table["has_leak"]], table[table["has_leak"]]
        if given.each:
            print(table.round(2).to_string(index=False))
        record(
            name,
            pairs=len(calm),
            false_alarms=(calm["probability"] > 0.5).sum(),
            seen=(leaking["probability"] > 0.5).sum(),
            in_area=leaking["in_area"].sum(),
            furthest_from_area_m=leaking["from_area_m"].max(),
            area_m=leaking["area_m"].median(),
            pipes_m=net.links["length"].sum(),
            junctions=net.n_junctions,
            seconds=table["seconds"].median(),
        )


if __name__ == "__main__":
    main()
