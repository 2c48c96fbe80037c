"""Flow meters that log the size of a flow without its direction."""

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.scada.faults.balances import MAX_REMAINING_MISFIT, Zone, balance_of, rms
from leakkit.scada.faults.interpolation import Interpolator
from leakkit.scada.faults.viterbi import least_cost_states
from leakkit.scada.records import Record
from leakkit.scada.traces import ReadLog

HOW_TO_KEEP_SIGNS = "A factor of 1 in the sensor table (--sensors) keeps the readings as they are."

# These limits are our estimates.
_ZERO_ERROR_SHARE = 0.1  # of its usual flow, that an unsigned meter may read below 0
_SMALL_SHARE, _PEAK_QUANTILE = 0.05, 0.99  # a flow below this share of the meter's peak is next to none
_MIN_REVERSE_SHARE = 0.05  # of the windows, in which an unsigned meter must have run each way
_WINDOW_STEPS = (2, 4, 8)  # that are tried for the direction of each reading
_MAX_UNCLEAR_SHARE = 0.2  # of an unsigned meter's readings; with more, the rest cannot be trusted either
_MAX_REVERSAL_COST = 4.0  # log-likelihood that a sudden change of flow costs, since pumps do switch


def restore_signs(record: Record, zones: list[Zone], log: ReadLog) -> bool:
    """Give an unsigned meter the direction that a zone's balance needs, if the flow needed has the meter's size.

    Returns whether the meter was found to be unsigned, be it corrected or only named.
    """
    if (balance := balance_of(record, zones)) is None:
        return False
    size = rms(balance.flow)
    if record.values.min() < -_ZERO_ERROR_SHARE * size:
        return False
    # The less a zone uses, the better its balance shows the flow; best of all is a tank by itself.
    at = int(np.argmin([demand.mean() for demand in balance.demands]))
    zone = balance.zones[at]
    needed = balance.flow - balance.signs[at] * (balance.uses[at] - balance.demands[at])
    if min(np.mean(needed > size / 2), np.mean(needed < -size / 2)) < _MIN_REVERSE_SHARE:
        return False
    signed = np.sign(needed) * balance.flow
    if (
        not balance.improves_with(signed)
        or balance.misfits(signed)[at] > MAX_REMAINING_MISFIT * balance.misfits(-balance.flow)[at]
    ):
        return False
    tag = record.channel.tag
    signs, is_unclear = _likeliest_signs(record, zone)
    if (
        not zone.tanks
        or balance.demands[at].mean() > MAX_REMAINING_MISFIT * size
        or is_unclear.mean() > _MAX_UNCLEAR_SHARE
    ):
        detail = (
            "It never reads below 0, but the water balance beside it needs a flow both ways. Export the flow with its "
            "sign, or leave it out with --ignore (ignore=)."
        )
        record.report_suspicion("unsigned", f"{tag} may be unsigned.", detail, log)
        return True
    record.values = signs * record.values + 0.0
    record.set_aside(is_unclear, "an unsigned flow whose direction is not known", log)
    tanks = first_few(tank.record.channel.sensor.element for tank in zone.tanks)
    note = f"{tag} is unsigned, so its direction was taken from the rise and fall of {tanks}. {HOW_TO_KEEP_SIGNS}"
    record.report_correction("unsigned", f"{tag} logs its flow without a sign.", note, log)
    return True


def _likeliest_signs(record: Record, zone: Zone) -> tuple[Array, Array]:
    """The sign of each reading, given a noisy balance and a flow that seldom jumps, and where it is unclear."""
    size, step = record.values, max(one.step for one in zone.sensors)
    # A longer window averages out the noise of a level, but blurs the flow.
    tried = {step * count: _balancing_flow(record, zone, step * count) for count in _WINDOW_STEPS}
    misfits = {window: pd.Series(np.abs(needed) - size).abs().mean() for window, needed in tried.items()}
    window = min(misfits, key=misfits.__getitem__)
    needed = tried[window]
    # A meter's reading never pins the flow more closely than this.
    floor = _SMALL_SHARE * rms(size)
    noise = max(misfits[window], floor)
    # The log-likelihood of the direction, shared among the readings of one window.
    evidence = np.nan_to_num(2 * needed * size / noise**2) * record.step / window
    # A pump that switches within the window misleads, so no single reading may outweigh a turn.
    evidence = evidence.clip(-_MAX_REVERSAL_COST / 2, _MAX_REVERSAL_COST / 2)
    change = max(float(np.mean(np.abs(np.diff(size)))), floor)
    turned, kept = (((size + side * np.roll(size, 1)) / change) ** 2 / 2 for side in (1, -1))
    turning = (np.minimum(turned, _MAX_REVERSAL_COST) - np.minimum(kept, _MAX_REVERSAL_COST)).clip(min=0)
    signs = 1 - 2 * least_cost_states(np.column_stack([-evidence, evidence]) / 2, turning)
    # A turn between flows of like size could as well lie a reading earlier or later.
    is_movable = (np.diff(signs) != 0) & (np.abs(np.diff(size)) < np.maximum(size[1:], size[:-1]) / 2)
    is_unclear = (signs * needed < size / 2) | np.append(is_movable, False) | np.append(False, is_movable)
    # A small flow is nearly right with either sign.
    is_unclear &= size > _SMALL_SHARE * np.quantile(size, _PEAK_QUANTILE)
    return signs, is_unclear | np.isnan(needed)


def _balancing_flow(record: Record, zone: Zone, window: int) -> Array:
    """The flow that would close the zone's balance at each of the meter's times."""
    middles = record.times.clip(record.times[0] + window, record.times[-1] - window)
    surplus = zone.use(middles, window) - zone.demand(middles, window)
    return Interpolator(record).mean(middles, window) - zone.sign_of(record) * surplus
