"""Leaks missed by `sign` and by the default's evidence, on the scenarios of the stored experiments.

    python benchmarks/sign_against_default.py [light published-35 C-Town] [--count N] [--stream N]

Target: at 5% false positives for the whole fleet, the default misses fewer. The goal is half as many.

Both read the same pressures, tank levels and statuses. `sign` is told the exact sum of the flows from sources and
tanks; the default reads each of those flows and the pumps', and assumes its usual meter noise. Each alarm level is set
on the scenarios without a leak.

In the window form, the default's evidence is for the fixed window of the night hours, and like `sign` it takes the
model and the demand variation to be right. In the stream form, `detect` itself reads every hour, and learns
both from three earlier weeks.
"""

import argparse
import time
from copy import deepcopy

import numpy as np
import pandas as pd
from figures import record
from stored_experiments import numbered, stored
from window_evidence import window_evidence

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.prediction import Predictor
from leakkit.detection.published.experiment.scenarios import Scenarios
from leakkit.detection.published.inputs import LeakSize
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.state import EstimatorState
from leakkit.error_model.scales import instruments
from leakkit.network import graph
from leakkit.network.sensors import find_sensors
from leakkit.sampling.demands import DemandNoise

NIGHTS = {"light": 7, "published-35": 7, "C-Town": 3}  # by experiment; Net3's lake pump is scheduled for one week only
FALSE_POSITIVES, SCENARIOS_AT_ONCE, LINEARISATIONS, ACCURACY_M = 0.05, 20, 3, 0.001
START = pd.Timestamp("2024-01-01")
NO_ALARMS = 1e-6  # a year, so that the evidence can rise freely
USUAL_LEAK = 0.003  # m³/s; the default is not told the size of the experiment's leaks


def fleets(name: str, net: leakkit.Network, observed: pd.Index) -> list[list[str]]:
    """The thesis's five sensors of chapter 3 on Net3, and as many as it has candidates in chapter 7, spread evenly."""
    spread = list(observed[np.linspace(8, len(observed) - 1, 14).astype(int)])
    return [numbered(net, 15, 33, 50, 62, 75) if name != "C-Town" else spread[::3], spread]


def operation(net: leakkit.Network) -> list[str]:
    links, kinds = net.model.links, net.model.nodes.kind
    metered = (links.kind == "pump") | (kinds[links.start] != "junction") | (kinds[links.end] != "junction")
    names = [f"level:{one}" for one in net.node_ids[kinds == "tank"]] + [f"flow:{one}" for one in net.link_ids[metered]]
    return names + [f"status:{one}" for one in net.link_ids[graph.switched(net.model)]]


def simulated(
    net: leakkit.Network, given: dict, sites: np.ndarray, which: np.ndarray, hours: int, labels: list[str]
) -> np.ndarray:
    """Scenarios × hours × sensors. With an experiment's settings and sites, they are that experiment's own."""
    leak, noise = LeakSize.of(None, given["leak_coefficient"]), DemandNoise.of(net, given["demand_cv"])
    scenarios = Scenarios(net, sites, leak, noise, given["seed"])
    return scenarios.run(which, 3600 * np.arange(hours), find_sensors(net, labels)).readings


def streamed(net: leakkit.Network, given: dict, values: np.ndarray, labels: list[str]) -> np.ndarray:
    """The highest evidence that `detect` gives, after three other weeks without a leak."""

    def table(rows: np.ndarray, week: int) -> pd.DataFrame:
        return pd.DataFrame(rows, pd.date_range(START + pd.Timedelta(weeks=week), periods=len(rows), freq="h"), labels)

    past = simulated(net, given | {"seed": given["seed"] + 100}, np.full(3, -1), np.arange(3), 167, labels)
    weeks, peaks = pd.concat([table(rows, week) for week, rows in enumerate(past)]), []
    scada, state = leakkit.Scada.from_si(weeks, net), EstimatorState.empty(NO_ALARMS, None)
    state.add_sensors(scada.sensors["accuracy"].to_dict())
    (learnt := Estimator(net, state)).update(scada)
    # Any split of the readings gives the same result, so those weeks are read once. The first scenario checks that.
    for rows in values:
        last, own = table(rows, len(past)), deepcopy(learnt, {id(learnt.setup): learnt.setup})
        own.update(leakkit.Scada.from_si(last, net))
        odds = [leak for hour, (leak, _) in own.evidence.items() if hour >= last.index[1].timestamp() // 3600]
        peaks.append(np.inf if any(one.alarm for one in own.state.changes) else max(odds, default=-np.inf))
        if len(peaks) == 1:
            found = leakkit.detect(net, leakkit.Scada.from_si(pd.concat([weeks, last]), net), false_alarms=NO_ALARMS)
            public = np.inf if len(found.events) else found.evidence["leak"][last.index[2] :].max()
            np.testing.assert_allclose(peaks[0], public, atol=0.01)
    return np.array(peaks)


def evidence(net: leakkit.Network, given: dict, values: np.ndarray, labels: list[str]) -> np.ndarray:
    """For a few scenarios, which are laid a fortnight apart in one table."""
    hours = np.arange(values.shape[1])
    times = START + pd.to_timedelta((336 * np.arange(len(values))[:, None] + hours).ravel(), "h")
    table = pd.DataFrame(values.reshape(len(times), -1), times, labels)
    accuracy = {"pressure": ACCURACY_M, "level": ACCURACY_M}
    rows = condition(net, leakkit.Scada.from_si(table, net, accuracy))
    rows = rows[(rows.index.hour >= given["hours"][0]) & (rows.index.hour < given["hours"][1])]
    rows = rows.keeping(np.isin(rows.kinds, ("pressure", "flow")))
    nominal, predict, gauges = rows.demands(rows.points), Predictor(rows), len(rows.gauges)
    noise, spread, demand = instruments(rows).noise, given["demand_cv"] * nominal, nominal
    # Demands stray too far for one straight line, so the slopes are taken again at those that the readings imply.
    for _ in range(LINEARISATIONS):
        solved = predict(rows.points, demand=demand, jacobian=True)
        jacobian = solved.jacobian.outflow
        causes = np.concatenate([jacobian * spread[:, None], solved.jacobian.inputs * noise[gauges:]], axis=2)
        covariance = causes @ causes.transpose(0, 2, 1) + np.diag(noise[:gauges] ** 2)
        residuals = rows.observed - solved.readings + np.einsum("tgj,tj->tg", jacobian, demand - nominal)
        weighted = np.linalg.solve(covariance, np.nan_to_num(residuals)[..., None])[..., 0]
        demand = nominal + spread**2 * np.einsum("tgj,tg->tj", jacobian, weighted)
    signatures = solved.jacobian.midpoint[..., net.model.links.is_pipe]
    scenario = (rows.index - START).days // 14
    parts = (scenario == one for one in range(len(values)))
    return np.array([window_evidence(residuals[at], signatures[at], covariance[at], size=USUAL_LEAK) for at in parts])


def missed(statistic: np.ndarray, leaking: np.ndarray) -> float:
    """Counts are whole, so scenarios at the alarm level itself alarm with the chance that makes exactly 5%."""
    no_leak, leak = statistic[~leaking], statistic[leaking]
    level = np.quantile(no_leak, 1 - FALSE_POSITIVES, method="inverted_cdf")
    chance = (FALSE_POSITIVES - (no_leak > level).mean()) / (no_leak == level).mean()
    return 1 - (leak > level).mean() - chance * (leak == level).mean()


def compare(name: str, count: int, stream: int) -> None:
    (net, found), nights = stored(name), NIGHTS[name]
    given, (few, many) = found.settings, fleets(name, net, found.sensors)
    labels = [*dict.fromkeys(f"pressure:{one}" for one in few + many), *operation(net)]
    leaking = found.scenarios.dropna()["site"] != ""
    leaking = leaking.groupby(leaking).head(count)
    sites, hours = net.node_ids.get_indexer(found.scenarios["site"]), 24 * (nights - 1) + given["hours"][1] + 1
    values = simulated(net, given, sites, leaking.index.to_numpy(), hours, labels)
    for form, fleet, most in (("window", few, count), ("window", many, count), ("stream", many, stream)):
        if not len(kinds := leaking.groupby(leaking).head(most)):
            continue
        start = time.process_time()
        used = [*(f"pressure:{one}" for one in fleet), *operation(net)]
        own = values[leaking.index.get_indexer(kinds.index)][..., [labels.index(one) for one in used]]
        if form == "stream":
            odds = streamed(net, given, own, used)
        else:
            blocks = np.array_split(own, -(-len(own) // SCENARIOS_AT_ONCE))
            odds = np.concatenate([evidence(net, given, block, used) for block in blocks])
        least = found.p_values(fleet, nights=nights).loc[kinds.index].min(axis=1).to_numpy()
        sign, ours = missed(-least, kinds.to_numpy()), missed(odds, kinds.to_numpy())
        counts = {"sensors": len(fleet), "nights": nights, "leaks": kinds.sum(), "no_leak": (~kinds).sum()}
        record(f"{name} {form} {len(fleet)}", **counts, sign=sign, default=ours, cpu_s=time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiments", nargs="*", default=list(NIGHTS))
    parser.add_argument("--count", type=int, default=276, help="the most scenarios of each kind")
    parser.add_argument("--stream", type=int, default=92, help="how many of those the detector is run on")
    arguments = parser.parse_args()
    for name in arguments.experiments:
        compare(name, arguments.count, arguments.stream)


if __name__ == "__main__":
    main()
