"""`calibrate`: from a model and a period of readings to a better model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._checks import first_few, number
from leakkit._progress import progress
from leakkit.calibration import rows
from leakkit.calibration.building import unchanged
from leakkit.calibration.errors import Assumptions
from leakkit.calibration.faults import MAX_FAULTS
from leakkit.calibration.groups import pipe_groups
from leakkit.calibration.hydrants import hydrant_tests, with_hydrants
from leakkit.calibration.patterns import ONE_DAY
from leakkit.calibration.result import Calibration, table
from leakkit.calibration.selection import ModelSelection
from leakkit.calibration.validation import Validator
from leakkit.conditioning.checks import as_warnings, check_readings
from leakkit.conditioning.conditions import condition
from leakkit.error_model.scales import RESISTANCE
from leakkit.error_model.unlogged import with_inferred_inputs
from leakkit.errors import NetworkError, ScadaError
from leakkit.network import Network, load
from leakkit.network.calendar import Moment
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings

_NOTEWORTHY_FACTOR = 4.0  # a resistance that changes by more is near its limit, and gets a note. Our estimate
_PROGRESS_STEPS = 4  # for the progress bar
_CUT_SHORT_NOTE = (
    "This network is slow to solve, so the search for faults was cut short. Calibrate the calibrated model to go on."
)
_POOR_FIT_NOTE = (
    "Nothing fits these readings well, so trust neither the calibration nor its flags. The model may lack a valve, a "
    "source or a large customer, or the network may have changed during the period. Try `leakkit check`."
)


def calibrate(
    net: Network,
    scada: Scada,
    *,
    since: Moment | None = None,
    until: Moment | None = None,
    groups: Any = "pipe",
    resistance_deviation: float = RESISTANCE,
    holdout: float = 0.2,
    origin: Moment | None = None,
) -> Calibration:
    """Fit pipe resistance, base demands, demand patterns and sensor offsets to `scada`.

    Args:
        net, scada: The network, and readings of a period without a new leak.
        since, until: The period to fit, without the row at `until`. All other rows judge the fit.
        groups: The pipes that share a factor on their resistance: "pipe" (each has its own), "diameter",
            "roughness", "all", a group by pipe ID, or the path of a table of pipe and group.
        resistance_deviation: The prior standard deviation of the logarithm of a pipe's resistance.
        holdout: The share of the rows that is left out to judge the fit, if `since` and `until` leave out none.
        origin: The wall-clock time of the model's time 0. By default a Monday at its start clock time.

    Returns:
        The calibrated network, what changed and how surely, and flags on what looks wrong. Only changes that
        lower the error on the rows left out are kept, so the network may come back as it was.

    Raises:
        OptionError: If an argument is wrong, or no row lies from `since` to `until`.
        ScadaError: If there are too few rows to fit, or no pressure sensor or flow meter.
        NetworkError: If the network has no pipes.

    Example:
        >>> fitted = leakkit.calibrate(net, scada, until="2024-01-02")
        >>> fitted.fitted_rows
        24
    """
    net = load(net)
    if not len(net.pipe_ids):
        raise NetworkError(f"{net.name} has no pipes to calibrate.")
    rows_with_readings(scada)
    names, shared = pipe_groups(net, groups, encoding=scada._encoding)
    by_pipe = isinstance(groups, str) and groups == "pipe"
    deviation = number("resistance_deviation", resistance_deviation, 0, 2, above=True)
    scada, draws = hydrant_tests(net, scada)
    conditions = with_hydrants(condition(net, scada, origin=origin), draws)
    if not conditions.is_sensor.any():
        raise ScadaError("Calibration needs a pressure sensor or a flow meter, and these readings have neither.")
    split = rows.split(scada, conditions, since, until, number("holdout", holdout, 0, 0.9))
    seen = split.without_hidden_pressures(
        conditions[conditions.index.isin(split.fitted.union(split.for_patterns))]
    ).with_read_gauges()
    if not seen.is_sensor.any():
        raise ScadaError("No pressure sensor or flow meter has a reading in the rows to fit.")
    findings = check_readings(net, scada, origin)
    notes = [*scada.notes, *conditions.notes, *as_warnings(findings), *_on_hydrants(draws)]
    # The matrices are small: more threads only slow them down and change the last digits.
    with threadpool_limits(1, "blas"), progress("Calibrating", _PROGRESS_STEPS) as advance:
        seen = with_inferred_inputs(seen, scada, np.zeros(len(seen), dtype=bool), origin)
        sample = with_hydrants(split.without_hidden_pressures(seen).with_read_gauges(), draws)
        validator = Validator(scada, draws, origin, sample, conditions[conditions.index.isin(split.left_out)])
        baseline = unchanged(net, names, deviation, sample.index.difference(split.for_patterns))
        selection = ModelSelection(baseline, validator, None if by_pipe else shared)
        advance(1)
        selection.select(sample, Assumptions(pipe_groups(net, "pipe")[1], deviation), advance)
    best = selection.best
    result, after, faults = (
        (best.result, best.validation, len(best.faults)) if best else (baseline, selection.before, 0)
    )
    if validator.is_independent:
        errors = pd.concat([selection.before.sensors, after.sensors], axis=1).dropna()
        result = replace(result, errors=table("errors", errors.itertuples()), left_out_rows=len(split.left_out))
    notes += [_POOR_FIT_NOTE] * selection.is_poor + [_CUT_SHORT_NOTE] * selection.is_cut_short
    notes += _notes(result, split, faults, selection.unconfirmed, origin)
    return replace(result, data_findings=findings, notes=(*notes, *filter(None, [selection.reason])))


def _on_hydrants(draws: pd.DataFrame) -> list[str]:
    note = (
        f"The short draws at {first_few(draws.columns)} are taken as hydrant tests, in {draws.any(axis=1).sum():,} "
        "rows. They are no part of the calibrated demands."
    )
    return [note] if draws.size else []


def _notes(
    result: Calibration, split: rows.Split, faults: int, unconfirmed: list[str], origin: Moment | None
) -> list[str]:
    far = result.pipes.index[np.abs(np.log(result.pipes["resistance"])) > np.log(_NOTEWORTHY_FACTOR)]
    notes = {
        f"The fit used {result.fitted_rows:,} of {split.available:,} rows, spread evenly.": (
            split.available > result.fitted_rows
        ),
        "No rows were left out, so the fit has not been judged.": not result.left_out_rows,
        "The rows left out are the only ones at their hours, so their flows shape the patterns and only their "
        "pressures judge the fit. The error on another day will be larger.": len(split.for_patterns) > 0,
        "In a day of readings or less, demand patterns are only roughly fitted. A week is better.": (
            (result.until - result.since).total_seconds() < ONE_DAY
        ),
        f"The search stopped at {faults} faults. Mend those in the model, and calibrate again.": faults == MAX_FAULTS,
        f"Not flagged, as the rows left out do not confirm it: {first_few(dict.fromkeys(unconfirmed))}.": len(
            unconfirmed
        )
        > 0,
        f"The resistance of {first_few(far)} rose more than fourfold. Check their diameters and valves.": len(far) > 0,
        f"The patterns count from {origin}. Give the same --pattern-origin with this calibration.": origin is not None,
    }
    return [note for note, applies in notes.items() if applies]
