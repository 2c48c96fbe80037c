"""Localisation methods side by side on simulated leaks."""

import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from leakkit import __version__
from leakkit._checks import as_tuple, choice, flag, suggest, warn, whole
from leakkit._progress import tracked
from leakkit._shown import Shown
from leakkit._types import PathLike
from leakkit.epanet.model import DAY
from leakkit.errors import HydraulicError, OptionError, ScadaError
from leakkit.evaluation.battledim import MAX_DISTANCE
from leakkit.evaluation.metrics import METRICS, assess, performance_profile, worst_metrics
from leakkit.hydraulics.dispatch import threads
from leakkit.localisation import METHODS, locate
from leakkit.network import Network, load
from leakkit.simulation.cases import Case, Cases
from leakkit.simulation.mismatch import Mismatch
from leakkit.storage.formats import COMPARISON
from leakkit.storage.hashing import digest

_HIGHER_IS_BETTER = ("focus", "covered", "leak_probability")
_local = threading.local()

Methods = Iterable[str] | Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, eq=False, repr=False)
class MethodComparison(Shown):
    """Each method's answers to the same simulated cases.

    Attributes:
        net: The model on which the cases were simulated.
        cases: A row per `case` and `method`: the true `pipes` and `flows` (m³/s), the metrics of `assess`, and the
            CPU `seconds`. A method that failed has its message in `error`, and counts as giving the worst answer.
    """

    net: Network
    cases: pd.DataFrame

    @property
    def summary(self) -> pd.DataFrame:
        """A row per method, with lengths in m. `exact`, `within_300_m` and `coverage` are shares of the cases.

        A case with several leaks counts only if all of them do. Coverage is equation 6 in docs/methods/metrics.md.
        """
        leaky = self.cases["farthest"].notna()
        table = self.cases.assign(
            exact=(self.cases["farthest"] == 0).astype(float).where(leaky),
            near=(self.cases["farthest"] <= MAX_DISTANCE).astype(float).where(leaky),
        )
        return table.groupby("method", sort=False).agg(
            cases=("case", "size"),
            failed=("error", "count"),
            exact=("exact", "mean"),
            within_300_m=("near", "mean"),
            mean_distance=("distance", "mean"),
            median_distance=("distance", "median"),
            median_pipes_away=("pipes_away", "median"),
            focus=("focus", "mean"),
            coverage=("covered", "mean"),
            median_area_length=("area_length", "median"),
            seconds=("seconds", "mean"),
        )

    def profile(self, metric: str = "distance", thresholds: Iterable[float] | None = None) -> pd.DataFrame:
        """The share of the cases in which a metric is as good as each threshold, or better.

        Args:
            metric: One of the metrics of `assess`. Any other raises OptionError.
            thresholds: In the metric's unit. By default every value that it took.

        Returns:
            A row per threshold and a column per method.
        """
        values = self.cases[choice("metric", metric, METRICS)]
        values = values.abs() if metric == "flow_error" else values
        levels = np.unique(values.dropna()) if thresholds is None else list(thresholds)
        at_most, methods = metric not in _HIGHER_IS_BETTER, values.groupby(self.cases["method"], sort=False)
        return pd.DataFrame({name: performance_profile(own, levels, at_most=at_most) for name, own in methods})

    def __repr__(self) -> str:
        methods = ", ".join(self.cases["method"].unique())
        return f"<MethodComparison of {methods} on {self.cases['case'].nunique():,} simulated cases; see .summary>"


@dataclass(frozen=True, eq=False)
class _Study:
    net: Network
    settings: dict[str, Any]  # the arguments of `Cases`
    methods: dict[str, dict[str, Any]]
    key: str
    folder: PathLike | None

    def cases(self) -> Cases:
        """Each worker keeps its open EPANET project from one case to the next."""
        if getattr(_local, "key", None) != self.key:
            _local.cases, _local.key = Cases(self.net, **self.settings), self.key
        return _local.cases

    def file(self, label: str, number: int) -> Path | None:
        options = self.methods[label]
        name = f"{options['method']}-{digest([self.key, options], 16)}"
        return None if self.folder is None else Path(self.folder, name, f"{number}.json")


def compare(
    net: Network,
    methods: Methods = METHODS,
    *,
    flows: Iterable[float | tuple[float, float]],
    count: int = 100,
    sensors: int | Iterable[str] | None = None,
    pipes: Iterable[str] | None = None,
    reference: float = DAY,
    duration: float = DAY,
    step: float = 3600,
    exponent: float = 0.5,
    seed: int = 0,
    n_jobs: int = 1,
    folder: PathLike | None = None,
    rough: bool = False,
    by_length: bool = False,
    anywhere: bool = False,
    **errors: Any,
) -> MethodComparison:
    """Simulate `count` cases, each on its own true network and at its own hour of the week, and locate their leaks.

    Args:
        net: The model.
        methods: The names of the methods. Or a dictionary that gives each label the keywords of `locate`, such as
            ``{"l1": {"method": "regularised", "norm": "l1"}}``.
        flows: For each simultaneous leak its flow, or the range from which that is drawn (m³/s). Empty for no leak.
        count: The number of cases.
        sensors, seed, rough: As in `simulate`.
        pipes: Where leaks may be. By default in any pipe under pressure.
        reference, duration, step: The seconds before the leaks open, after that, and between rows.
        exponent: A leak's outflow follows the pressure to this power. 0 gives a fixed outflow.
        n_jobs: Processes, or -1 for one on each core. The result does not depend on it.
        folder: A folder in which to keep each answer, so that a study can be resumed or given more cases or methods.
        by_length: Draw the leaky pipes in proportion to their length, and not each with the same chance.
        anywhere: Put each leak at a random position along its pipe, and not at the middle.
        errors: How the true network differs from `net`, with the keywords of `simulate`, such as ``demand_cv=0.2``.

    Returns:
        Each method's answer to each case, with a summary.

    Raises:
        OptionError: An argument is out of range, or names no method or option.

    Example:
        >>> summary = leakkit.evaluation.compare(net, ["angle"], flows=[0.04], count=2).summary
    """
    net, count, known = load(net), whole("count", count, 1), [field.name for field in fields(Mismatch)]
    for name in errors.keys() - known:
        raise OptionError(f"There is no option {name!r}.{suggest(name, known)}")
    if not isinstance(flows, Iterable) or isinstance(flows, str):
        raise OptionError(f"flows must be a list with a flow or a range for each leak; got {flows!r}.")
    settings = {"flows": list(flows), "sensors": as_tuple(sensors), "pipes": as_tuple(pipes), "reference": reference}
    settings |= {"duration": duration, "step": step, "exponent": exponent, "seed": seed}
    settings |= {name: True for name, on in {"by_length": by_length, "anywhere": anywhere}.items() if flag(name, on)}
    given = {name: as_tuple(value) for name, value in errors.items()}
    settings["mismatch"] = Mismatch.rough(**given) if flag("rough", rough) else Mismatch(**given)
    # The key names the subfolders. It is built as release 0.1.0 built it, so that stored studies are still found, and
    # an option that came later enters it only when it is used.
    first = known[: known.index("closed") + 1]
    sizes = ", ".join(f"{name}={one!r}" for name, one in asdict(settings["mismatch"]).items() if one or name in first)
    key = digest([1, "0.1.0", net.deck.text, settings | {"mismatch": f"Mismatch({sizes})"}], 16)
    study = _Study(net, settings, _options_by_label(methods, len(settings["flows"])), key, folder)
    try:
        study.cases()
        parallel = joblib.Parallel(threads(n_jobs), batch_size=1, return_as="generator")
        answers = parallel(joblib.delayed(_case_rows)(study, number) for number in range(count))
        rows = [row for found in tracked("Comparing", answers, count) for row in found]
    finally:
        vars(_local).clear()
    table = pd.DataFrame(rows).astype(dict.fromkeys(METRICS, float))
    if others := sorted(set(table.pop("leakkit")) - {__version__}):
        warn(
            f"{folder} holds answers of leakkit {' and '.join(others)}, whose methods may differ from this one's. They "
            "were used. Delete a method's subfolder to work its answers out again."
        )
    return MethodComparison(net, table)


def _options_by_label(methods: Methods, leaks: int) -> dict[str, dict[str, Any]]:
    given = methods if isinstance(methods, Mapping) else {name: {} for name in as_tuple(methods)}
    if not given or not all(isinstance(options, Mapping) for options in given.values()):
        raise OptionError("methods must name at least one method, or give the keywords of locate for each label.")
    found = {str(label): {"method": label, "leaks": max(leaks, 1), **options} for label, options in given.items()}
    for options in found.values():
        choice("method", options["method"], METHODS)
        if options.get("pipes") is not None:
            options["pipes"] = as_tuple(options["pipes"])
        for name in options.keys() & {"since", "until"}:
            raise OptionError(f"A method cannot be given {name}: each case has its own.")
    return found


def _case_rows(study: _Study, number: int) -> list[dict[str, Any]]:
    rows, case = [], None
    for label, options in study.methods.items():
        path = study.file(label, number)
        stored = None
        with suppress(OptionError):  # the answer in a missing or damaged file is worked out again
            stored = COMPARISON.read(path) if path else None
        if stored is None:
            case = case or study.cases()[number]
            stored = {"leakkit": __version__, "answer": _locate_and_assess(study.cases().net, case, options)}
            if path is not None:
                COMPARISON.write(path, stored)
        rows.append({"case": number, "method": label, "leakkit": stored["leakkit"], **stored["answer"]})
    return rows


def _locate_and_assess(net: Network, case: Case, options: dict[str, Any]) -> dict[str, Any]:
    start, error = time.process_time(), None
    try:
        metrics = assess(locate(net, case.scada, since=case.since, **options), case.pipes, case.flows)
    except (HydraulicError, ScadaError) as cause:
        metrics, error = worst_metrics(net, case.pipes), str(cause)
    numbers = {name: metrics[name] if np.isfinite(metrics[name]) else None for name in METRICS}
    truth = {"pipes": case.pipes, "flows": case.flows, "best": tuple(metrics["best"])}
    return {**truth, **numbers, "seconds": time.process_time() - start, "error": error}
