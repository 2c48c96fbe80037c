"""The findings of the thesis on Bayesian sensor placement, on the stand-in for its network.

    python benchmarks/placement_entropy.py

Forward and backward placement agree; the asymptotic and the sampling estimate agree; and the 5 best flow meters
locate simulated leaks better than the 25 worst, by the thesis's own method of model evidence.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import leakkit

AREA = [f"P-{at:02}" for at in (2, 3, 7, 8, 9, 13, 14, 18, 19, 20, 24, 25)]  # four loops in a corner, as there
LEAK_FLOW, REPEATS = 0.01, 4
net = leakkit.load(Path(__file__).parents[1] / "networks" / "two_pumps.inp")


def place(count: int, kind: str, **options: object) -> leakkit.Placement:
    given = {"watch": AREA, "leak_flow": LEAK_FLOW, "demand_cv": 0, "noise_m": 0}
    return leakkit.place(net, count, method="entropy", kinds=kind, **given, **options)


def compare(title: str, one: leakkit.Placement, other: leakkit.Placement) -> None:
    first, second = (found.curve["information_nats"] for found in (one, other))
    common = len(set(one.sensors.index[:5]) & set(other.sensors.index[:5]))
    print(
        f"{title}: {first[5]:.3f} and {second[5]:.3f} nats with 5 sensors, {common} of them in common; "
        f"at most {(first - second).abs().max():.3f} nats apart from 1 to {len(first)}"
    )


def hits(layout: pd.Index, error: float) -> int:
    """Of leaks on each pipe of the area, read once with errors in proportion to the readings."""
    random, found = np.random.default_rng(0), 0
    for pipe in AREA:
        exact = leakkit.solve(net, leaks=[leakkit.Leak(pipe=pipe, flow=LEAK_FLOW)]).flow
        exact = exact[layout.str.removeprefix("flow:")].to_numpy()
        for noise in random.standard_normal((REPEATS, len(layout))):
            readings = pd.DataFrame([exact * (1 + error * noise)], pd.DatetimeIndex(["2024-01-01"]), layout)
            scada = leakkit.Scada.from_si(readings, net)
            found += leakkit.locate(net, scada, method="evidence", match_totals=False).best == pipe
    return found


def main() -> None:
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)
    for kind, count in (("flow", 52), ("pressure", 31)):
        compare(f"{kind}, forward and backward", place(count, kind), place(count, kind, direction="backward"))
        compare(f"{kind}, asymptotic and sampling", place(6, kind), place(6, kind, estimate="sampling"))
    layouts = {"5 best": place(5, "flow"), **{f"{n} worst": place(n, "flow", worst=True) for n in (25, 5)}}
    for name, found in layouts.items():
        right = ", ".join(f"{hits(found.sensors.index, error)} at σ = {error}" for error in (0.01, 0.05))
        print(f"{name}: {found.figures.item():.2f} nats; right pipe out of {len(AREA) * REPEATS}: {right}", flush=True)


if __name__ == "__main__":
    main()
