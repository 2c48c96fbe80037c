"""Chapter 6 of the thesis on Bayesian sensor placement, on the stand-in for its network.

    python benchmarks/placement_entropy.py

Forward and backward placement should agree, and so should the asymptotic and the sampling estimate. The five best
flow meters should tell more than many of the worst. paper_evidence.py locates leaks with these layouts.
"""

import warnings

from figures import ROOT, record

import leakkit

NET = leakkit.load(ROOT / "networks" / "two_pumps.inp")
AREA = [f"P-{at:02}" for at in (2, 3, 7, 8, 9, 13, 14, 18, 19, 20, 24, 25)]  # four loops in a corner, as there
LEAK_FLOW = 0.01
# Four corners of the grid. As in the thesis, one of them holds the watched area.
GROUPS = [
    [f"J-{at:02}" for at in group]
    for group in (
        (2, 3, 4, 8, 9, 10, 14, 15, 16),
        (5, 6, 7, 11, 12, 13, 17, 18, 19),
        (20, 21, 22, 26, 27, 28),
        (23, 24, 25, 29, 30, 31, 32),
    )
]
# The options of `place` for the cases of the thesis's chapter 7. They are its cases 2, 2, 8b and 10 of chapter 6.
DEMANDS: dict[str, dict] = {
    "A": {"demand_cv": 0},
    "B": {"demand_cv": 0},
    "C": {"demand_cv": 0.2, "covariance": "proportional", "groups": GROUPS},
    "D": {"demand_cv": 0.2, "covariance": "proportional", "samples": 10_000},
}


def place(count: int, kind: str, **options: object) -> leakkit.Placement:
    given = {"watch": AREA, "leak_flow": LEAK_FLOW, "demand_cv": 0, "noise_m": 0}
    return leakkit.place(NET, count, method="entropy", kinds=kind, **given | options)


def compare(row: str, one: leakkit.Placement, other: leakkit.Placement) -> None:
    first, second = (found.curve["information_nats"] for found in (one, other))
    common = len(set(one.sensors.index[:5]) & set(other.sensors.index[:5]))
    gap = (first - second).abs().max()
    record(row, nats=[first[5], second[5]], common=common, largest_gap=gap, up_to=min(len(first), len(second)))


def main() -> None:
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)
    for kind, sites in (("flow", 52), ("pressure", 31)):
        forward = place(sites, kind)
        compare(f"{kind} backward", forward, place(sites, kind, direction="backward"))
        compare(f"{kind} sampling", forward, place(6, kind, estimate="sampling"))
        compare(f"{kind} nominal", forward, place(sites, kind, integration="nominal"))
        compare(f"{kind} proportional", forward, place(sites, kind, covariance="proportional"))
        best, worst = (one.curve["information_nats"] for one in (forward, place(sites, kind, worst=True)))
        needed = int(worst.index[worst >= best[5]][0])
        record(kind, sites=sites, best=best.tolist(), worst=worst.tolist(), worst_for_five_best=needed)


if __name__ == "__main__":
    main()
