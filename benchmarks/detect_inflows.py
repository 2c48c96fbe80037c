"""`detect` on measured district inflows, each behind a model of two pipes, beside a night-flow CUSUM.

    python benchmarks/detect_inflows.py [--rates 0.3 1 3] [--zones] [--plot FILE]

The inflows have no labels, so an alarm on an untouched one may be a real burst. Simulated steps of a week are added
every six weeks. One is found if an alarm is raised during it, and none is on the untouched inflow within a day of that.
Targets at the default rate: at most 3 alarms a year; 55% of the steps of 10% of the mean flow, and 80% of those of 20%;
a median of 8 hours for those of 50%. And more steps found than by the CUSUM at every count of alarms.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from figures import REFERENCE, record

import leakkit
from leakkit.districts.events import one_inlet

SHARES, WEEK, DAY = (0.1, 0.2, 0.5), pd.Timedelta(weeks=1), pd.Timedelta(days=1)
CUSUM_LEVELS = (13, 11, 9, 7, 5, 3.5)
Method = Callable[[pd.Series], pd.DatetimeIndex]


def inflows() -> pd.DataFrame:
    """In m³/s, by the local clock."""
    table = pd.read_csv(REFERENCE / "inflows" / "inflow_lps.csv", index_col="time", parse_dates=True)
    return table[~table.index.duplicated()] / 1e3


def by_detect(rate: float, flow: pd.Series) -> pd.DatetimeIndex:
    net = one_inlet(flow.mean())
    found = leakkit.detect(net, leakkit.Scada.from_si(flow.to_frame("flow:IN"), net), false_alarms=rate)
    return pd.DatetimeIndex(found.events["detected"])


def by_zones(rate: float, flow: pd.Series) -> pd.DatetimeIndex:
    """With no model, and through the reader's checks."""
    scada = leakkit.read_scada(flow.to_frame(), units={"flow": "m3/s"})
    return pd.DatetimeIndex(leakkit.zones(scada, false_alarms=rate).events["detected"])


def by_cusum(level: float, flow: pd.Series) -> pd.DatetimeIndex:
    """Each night's mean from 02:00 to 05:00, against the median and spread of the 28 nights before it.

    A night counts as at most three deviations, less one. After an alarm the method rests for a week.
    """
    nights = flow.between_time("02:00", "04:00").resample("D").mean().dropna()
    usual = nights.shift().rolling(28, min_periods=7)
    spread = 1.4826 * usual.apply(lambda past: np.nanmedian(np.abs(past - np.nanmedian(past))), raw=True)
    total, alarms = 0.0, [nights.index[0] - WEEK]
    for day, excess in ((nights - usual.median()) / spread).dropna().items():
        total = max(total + min(excess, 3) - 1, 0) if day > alarms[-1] + WEEK else 0.0
        if total > level:
            alarms.append(day + pd.Timedelta(hours=5))
    return pd.DatetimeIndex(alarms[1:])


def with_steps(flow: pd.Series, share: float) -> tuple[pd.Series, pd.DatetimeIndex]:
    """Steps start at random hours of the week, except where over half of that week has no readings."""
    starts = pd.date_range(flow.first_valid_index() + 6 * WEEK, flow.index[-1] - 2 * WEEK, freq=6 * WEEK)
    starts += pd.to_timedelta(np.random.default_rng(0).integers(168, size=len(starts)), "h")
    starts = starts[[flow[start : start + WEEK].notna().mean() > 0.5 for start in starts]]
    runs = sum((flow.index >= start) & (flow.index < start + WEEK) for start in starts)
    return flow + share * flow.mean() * runs, starts


def measured(method: Method, flow: pd.Series) -> dict[str, object]:
    untouched = method(flow)
    found: dict[str, object] = {"alarms": len(untouched), "years": flow.count() / 8766}
    for share in SHARES:
        added, starts = with_steps(flow, share)
        alarms = pd.DatetimeIndex([one for one in method(added) if not (abs(untouched - one) < DAY).any()])
        delays = [(alarms[(alarms > start) & (alarms <= start + WEEK)].min() - start) / DAY * 24 for start in starts]
        found[f"{share:.0%}"] = np.array(delays, dtype=float)
    return found


def summary(name: str, setting: float, method: Callable[[float, pd.Series], pd.DatetimeIndex]) -> dict[str, object]:
    table, start = inflows(), time.process_time()
    each = pd.DataFrame([measured(partial(method, setting), table[one]) for one in table], table.columns)
    delays = {share: np.concatenate(each[share].tolist()) for share in each.columns[2:]}
    row = {
        "method": name,
        "setting": setting,
        "years": each["years"].sum(),
        "alarms": each["alarms"].sum(),
        "alarms_a_year": each["alarms"].sum() / each["years"].sum(),
        "most_in_one_district": (each["alarms"] / each["years"]).max(),
        "steps": len(delays["50%"]),
        "found": {share: np.isfinite(hours).mean() for share, hours in delays.items()},
        # A step that is missed counts as the latest. With over half of them missed there is no median.
        "median_hours": {share: _median(hours) for share, hours in delays.items()},
        "cpu_seconds": time.process_time() - start,
    }
    record(f"{name} {setting:g}", **row)
    return row


def _median(hours: np.ndarray) -> float | None:
    median = np.median(np.nan_to_num(hours, nan=np.inf))
    return median if np.isfinite(median) else None


def plot(table: pd.DataFrame, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    for axes, share in zip(figure.subplots(1, len(SHARES), sharey=True), SHARES, strict=True):
        for name, rows in table.groupby("method", sort=False):
            found = [100 * one[f"{share:.0%}"] for one in rows["found"]]
            style = {"marker": ".", "color": "0.45"} if name == "CUSUM" else {"marker": "D", "zorder": 3}
            axes.plot(rows["alarms_a_year"], found, label=name, **style)
        axes.set(
            title=f"Steps of {share:.0%} of the mean flow", xlabel="Alarms a year, untouched", xlim=0, ylim=(0, 103)
        )
    figure.axes[0].set_ylabel("Steps found (%)")
    figure.axes[-1].legend(loc="lower right")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rates", type=float, nargs="*", default=[0.1, 0.3, 1, 3, 10], help="false alarms a year")
    parser.add_argument("--zones", action="store_true", help="measure `zones` in place of `detect`")
    parser.add_argument("--plot", help="the file for a chart of both methods")
    given = parser.parse_args()
    name, method = ("zones", by_zones) if given.zones else ("detect", by_detect)
    rows = [summary(name, rate, method) for rate in given.rates]
    rows += [summary("CUSUM", level, by_cusum) for level in CUSUM_LEVELS]
    if given.plot:
        plot(pd.DataFrame(rows), given.plot)


if __name__ == "__main__":
    main()
