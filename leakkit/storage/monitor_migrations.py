"""Bringing the monitor states of earlier releases up to date. Each function takes the version before its own."""

from typing import Any

import numpy as np

_HOUR, _DAY = 3600, 86400
_LEAD = 4 * _DAY  # between the periodic reviews of version 2, so a suspected leak began within this of its first
_EXTRAPOLATED = 6 * _DAY  # for which version 2 let a leak grow after it was last measured
_ANY_JUMP = {"gauges": 100.0, "zones": 1.0}  # as its size was not kept
_RENAMED_IN_2 = {
    "Books": {
        "entries": "leaks",
        "base": "reference_end",
        "next_audit": "next_periodic",
        "last_audit": "last_periodic",
    },
    "Entry": {"first": "first_site", "unseen": "reference_end"},
    "Site": {"nearby": "within_reach", "shares": "probabilities"},
    "Signal": {"known": "detected", "looks": "reviews"},
    "Memory": {"watch": "scanner", "calm_from": "quiet_from"},
    "Watch": {"breaks": "change_points", "blanks": "excluded"},
    "Track": {"odds": "log_probabilities"},
    "Baseline": {"habit": "weekly_profile", "blurring": "blur_weight", "seen": "day_types_seen"},
}


def monitor_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 stored an object as {"part": its class, "fields": ...}, and an array as {"array": its name}."""

    def unwrapped(value: Any, arrays: dict[str, Any]) -> Any:
        match value:
            case {"array": name}:
                return arrays[name]
            case {"part": part, "fields": fields}:
                renamed = _RENAMED_IN_2.get(part, {})
                return {renamed.get(key, key): unwrapped(item, arrays) for key, item in fields.items()}
        return [unwrapped(item, arrays) for item in value] if isinstance(value, list) else value

    monitor, detector = unwrapped(content["monitor"], content), content["detector"]
    detector = detector and detector | unwrapped(detector["memory"], detector)
    return monitor | monitor["books"] | {"order": None, "detector": detector}


def monitor_3(content: dict[str, Any]) -> dict[str, Any]:
    """The reports stay as they were, and each becomes a loss. The new estimator learns again from the stored hours."""
    history, detector, leaks = content["history"], content["detector"], content["leaks"]
    last = float(history["time"][-1]) if len(history["time"]) else None
    changes = [_loss(one, last or 0.0) for one in leaks]
    for at, one in enumerate(leaks):
        if one["end"] is not None:
            end = changes[at]["end"]
            ending = {"kind": "end", "start": end, "detected": end, "step": -one["flows"][-1], "undoes": at}
            changes.append(_change(one["site"], **ending, jump=_ANY_JUMP))
    now, suspicion = int((last or 0) // _HOUR), content["suspicion"]
    # What was seen but not yet reported is weighed again at the first review.
    signals = [one for one in content["signals"] if one["sudden"] and not one["settled"] and one["link"] >= 0]
    for one in signals:
        where = {"links": [one["link"]], "probabilities": [1.0]}
        changes.append(_change(where, start=int(one["start"] // _HOUR), detected=now, jump=_ANY_JUMP))
    if suspicion and not any(abs(one["start"] - suspicion["times"][0]) < _LEAD for one in signals):
        start = suspicion["times"][0] - _LEAD
        ramps = _ramps([start, *suspicion["times"]], [0.0, *suspicion["flows"]])
        changes.append(_change(suspicion["site"], start=int(start // _HOUR), detected=now, ramps=ramps))
    unknown = dict.fromkeys(("fitted", "country", "layout", "survey", "reviewed", "peak", "rejected"))
    fresh = {
        "resistance": np.zeros(0),
        "scales": [],
        "operations": [],
        "gaps": [],
        "peaks": [],
        "due": 0,
        "quiet_from": 0,
    }
    return content | {
        "last": last,
        "sensors": history["sensors"],
        "leaks": [one | {"change": at, "link": one["site"]["link"]} for at, one in enumerate(leaks)],
        "places": [],
        "delivered_leaks": len(leaks),
        "delivered_losses": len(leaks),
        "earlier_faults": content["faults"],
        "estimator": detector and detector | unknown | fresh | {"changes": changes},
    }


def monitor_4(content: dict[str, Any]) -> dict[str, Any]:
    """Signatures now depend on a leak's flow, so the first review makes them again from the stored hours."""
    if not (estimator := content["estimator"]):
        return content
    changes = [one | {"placed_since": one["detected"]} for one in estimator["changes"]]
    fresh = {"layout": None, "survey": None, "due": 0, "regrouped": 0}
    return content | {"estimator": estimator | fresh | {"changes": changes}}


def monitor_5(content: dict[str, Any]) -> dict[str, Any]:
    """A refitted loss keeps its search area until it is refitted again."""
    return content | {"places": [one | {"own_area": np.zeros(0, dtype=np.int64)} for one in content["places"]]}


def _loss(leak: dict[str, Any], last: float) -> dict[str, Any]:
    """With the flow that version 2 gave it: straight lines between its measurements, and on from the last."""
    times, flows, is_sudden = leak["times"], leak["flows"], leak["sudden"]
    rise = min(leak["start"] if is_sudden else max(leak["start"], leak["reference_end"]), times[0] - 1)
    times, flows = [rise, *times], [flows[0] * is_sudden, *flows]
    if leak["growing"] and len(times) > 2:
        rate = max((flows[-1] - flows[-2]) / max(times[-1] - times[-2], 2 * _DAY), 0.0)
        times, flows = [*times, times[-1] + _EXTRAPOLATED], [*flows, flows[-1] + rate * _EXTRAPOLATED]
    ramps = _ramps(times, flows)
    if leak["growing"] and leak["end"] is None:  # the estimator takes its growth on from here
        ramps.append({"start": last / _HOUR, "rate": 0.0, "std": flows[-1] * _HOUR / (last - rise)})
    start, told = int(leak["start"] // _HOUR), int(-(-leak["reported"] // _HOUR))
    end = None if leak["end"] is None else int(-(-leak["end"] // _HOUR))
    alarm = {"start": start, "told": told, "flow": leak["first_site"]["flow"], "growing": not is_sudden, "sensor": ""}
    parts = {"step": flows[0], "jump": _ANY_JUMP if is_sudden else None, "ramps": ramps, "alarm": alarm}
    return _change(leak["site"], start=start, detected=told, end=end, ended=end, **parts)


def _ramps(times: list[float], flows: list[float]) -> list[dict[str, float]]:
    rates = np.diff(np.r_[0, np.diff(flows) / np.diff(times).clip(1) * _HOUR, 0])
    return [
        {"start": time / _HOUR, "rate": float(rate), "std": 0.0}
        for time, rate in zip(times, rates, strict=True)
        if rate
    ]


def _change(site: dict[str, Any], **fields: Any) -> dict[str, Any]:
    probabilities = np.array(site["probabilities"], dtype=float)
    where = {"causes": np.array(site["links"], dtype=np.int64), "probabilities": probabilities / probabilities.sum()}
    usual = {"kind": "leak", "factors": np.ones(len(probabilities)), "misfit": 0.18, "log_odds": 0.0, "step": 0.0}
    empty = dict.fromkeys(("jump", "undoes", "alarm", "end", "ended")) | {"ramps": [], "is_listed": False}
    return where | usual | empty | fields
