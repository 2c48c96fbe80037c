"""What each stored file holds. Its keys are those written here, so a rename in the code cannot change a file."""

import math
from typing import Any

from leakkit.errors import ScadaError
from leakkit.storage.files import Format
from leakkit.storage.schema import ArrayOf, ByName, Nullable, Where


def _each(schema: Any, keys: str) -> dict[str, Any]:
    return dict.fromkeys(keys.split(), schema)


FINITE, POSITIVE = Where(float, math.isfinite), Where(float, lambda value: 0 < value < math.inf)
_FLOATS, _INTS, _BOOLS, _MATRIX = ArrayOf("<f8"), ArrayOf("<i8"), ArrayOf(bool), ArrayOf("<f8", 2)

CALIBRATION_TABLES: dict[str, dict[str, Any]] = {
    "flags": _each(str, "kind element")
    | _each(Nullable(FINITE), "probability size")
    | {"alternatives": (str, ...), "message": str},
    "errors": {"sensor": str} | _each(FINITE, "before after"),
    "boundaries": {"boundary": str} | _each(FINITE, "change deviation"),
    "offsets": {"sensor": str} | _each(FINITE, "offset deviation"),
    "junctions": {"junction": str} | _each(FINITE, "before after deviation"),
    "pipes": {"pipe": str, "group": str, "resistance": POSITIVE, "deviation": FINITE},
}
CALIBRATION = Format(
    "leakkit calibration",
    _each(str, "units network fingerprint calibrated_fingerprint since until")
    | {"fitted_rows": int, "left_out_rows": int, "notes": (str, ...), "statuses": ByName(str)}
    | {name: [columns] for name, columns in CALIBRATION_TABLES.items()}
    | {"demands": ByName([(FINITE, Nullable(str), str)]), "patterns": ByName([FINITE])}
    | {"freedom": Where(str, ("full", "pipes", "groups", "demands", "measured", "none").__contains__)},
    # Version 2 added boundaries such as "setting=45:V", and version 3 "loss:V" and the freedom.
    (dict, lambda content: content | {"freedom": "full"}),
    error=ScadaError,
)

_EXPERIMENT_SETTINGS = (
    _each(Nullable(float), "leak_flow leak_coefficient")
    | {"hours": [int], "nights": int, "demand_cv": float, "noise_m": float}
    | {"realisations": int, "level_tolerance": float, "seed": int}
)
EXPERIMENT = Format(
    "leakkit experiment",
    {"network": str, "fingerprint": str, "settings": _EXPERIMENT_SETTINGS, "sensors": [str], "sites": [str]}
    | {"site": ArrayOf("<i4"), "leak_flow": _FLOATS, "below": ArrayOf("u1", 3), "counts": ArrayOf("u1", 2)},
    header="header",
)

_TRUE_LEAK = _each(Nullable(str), "pipe junction start peak end") | _each(Nullable(float), "flow_lps volume_m3")


def _simulation_2(content: dict[str, Any]) -> dict[str, Any]:
    """In version 1 a pipe leaked at its middle, and nothing else happened in the town."""
    leaks = [leak | {"position": None if leak["pipe"] is None else 0.5} for leak in content["leaks"]]
    return content | {"leaks": leaks, "throttled": [], "old_leaks": [], "changes": []}


SIMULATION = Format(
    "leakkit simulation",
    {
        "leaks": [_TRUE_LEAK | {"position": Nullable(float)}],
        "closed": [str],
        "throttled": [{"pipe": str, "loss_coefficient": float}],
        "old_leaks": [{"pipe": str, "flow_lps": float}],
        "changes": [_each(str, "kind element start") | _each(Nullable(float), "size_m size_lps size")],
        "settings": ByName(object),
    },
    (_simulation_2,),
)

_METRICS = "distance farthest pipes_away rank focus covered area_pipes area_length flow_error leak_probability"
_ANSWER = {"pipes": (str, ...), "flows": (float, ...), "best": (str, ...)} | _each(Nullable(float), _METRICS)
COMPARISON = Format(
    "leakkit comparison",
    {"leakkit": str, "answer": _ANSWER | {"seconds": float, "error": Nullable(str)}},
    (lambda content: content | {"leakkit": "0.1.0"},),
)


def _montecarlo_2(content: dict[str, Any]) -> dict[str, Any]:
    """A hash cannot be converted without what was hashed, so a run says which version's hashes it has."""
    return content | {"chunk size": content["run"]["chunk size"], "hashes": 1}


_LEAK = _each(object, "pipe junction flow coefficient diameter exponent start peak end")
MONTECARLO_RUN = {"network": str, "count": int, "seed": int, "sensors": str, "times": str, "leaks": [_LEAK]}
MONTECARLO_RUN |= {"readings": Nullable(str), "level tolerance": float, "demand noise": str}
MONTECARLO_CHUNK = {"failed": [int], "tally": ByName(int), "crc32": int}
MONTECARLO = Format(
    "leakkit montecarlo",
    {"chunk size": Where(int, lambda size: size > 0), "hashes": int, "run": MONTECARLO_RUN},
    (_montecarlo_2,),
)

_TRACK = _each(int, "start detected until") | _each(float, "sign strength rate jump")
_TRACK |= {"causes": _INTS, "log_probabilities": _FLOATS, "growing": bool}
_DETECTOR = {
    "sensors": [str],
    "accuracy": [float],
    "false_alarms": float,
    "origin": Nullable(str),
    "collector": _each(_FLOATS, "times last_time last_value") | {"values": _MATRIX, "open_hour": Nullable(int)},
    "health": _each(_INTS, "read silent longest still calmest") | {"faulty": _BOOLS},
    "hours": _each(_INTS, "number wall") | _each(_MATRIX, "mean rate blur"),
    "scanner": _each([int], "change_points excluded") | {"pipes": int, "tracks": [_TRACK], "evidence": [float]},
    "layout": Nullable(
        _each(_BOOLS, "used stores unknown")
        | {"inputs": [str], "spread": _FLOATS, "balanced": _INTS, "importance": _FLOATS}
        | _each(_MATRIX, "errors exposure")
    ),
    "channels": Nullable(
        _each(_INTS, "number week_hour") | _each(_MATRIX, "values pattern blur state") | {"load": _FLOATS}
    ),
    "signatures": Nullable(
        _each(_MATRIX, "mean slope noise")
        | {"loads": _FLOATS, "floor": _FLOATS, "is_pressure": _BOOLS, "total": float, "made": int}
        | _each(_INTS, "sites sensor")
    ),
    "baseline": Nullable(
        _each(_MATRIX, "axes weekly_profile variance")
        | _each(_FLOATS, "centre blur_weight")
        | {"noise": ArrayOf("<f8", 3), "load": float, "day_types_seen": _BOOLS}
    ),
    "peaks": [float],
    "peak": Nullable(float),
    "quiet_from": int,
    "zoned": Nullable(bool),
}
_SITE = _each(float, "flow unit_flow within_reach") | _each([int], "links area")
_SITE |= {"link": int, "probabilities": [float]}
_REPORTED_LEAK = (
    _each(_SITE, "first_site site")
    | _each(float, "start reported reference_end")
    | _each([float], "times flows")
    | {"sudden": bool, "growing": bool, "end": Nullable(float)}
    | {"updates": [{"time": float, "kind": str, "link": int, "flow": float}]}
)
_MONITOR = {
    **_each(str, "network model"),
    **_each(Nullable(str), "order origin"),
    "false_alarms": float,
    "zoned": Nullable(bool),
    "history": {"sensors": [str], "values": _MATRIX} | _each(_FLOATS, "accuracy time wall"),
    "leaks": [_REPORTED_LEAK],
    "signals": [
        {"kind": str} | _each(float, "start detected") | _each(int, "link reviews") | _each(bool, "sudden settled")
    ],
    "suspicion": Nullable({"site": _SITE} | _each([float], "times flows")),
    "faults": [_each(str, "sensor kind") | _each(float, "start detected")],
    "repairs": [str],
    "begun": Nullable(float),
    **_each(float, "reference_end next_periodic last_periodic reviewed"),
    "skipped": int,
    "detector": Nullable(_DETECTOR),
}
_RENAMED_IN_MONITOR_2 = {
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


def _monitor_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 stored an object as {"part": its class, "fields": ...}, and an array as {"array": its name}."""

    def unwrapped(value: Any, arrays: dict[str, Any]) -> Any:
        match value:
            case {"array": name}:
                return arrays[name]
            case {"part": part, "fields": fields}:
                renamed = _RENAMED_IN_MONITOR_2.get(part, {})
                return {renamed.get(key, key): unwrapped(item, arrays) for key, item in fields.items()}
        return [unwrapped(item, arrays) for item in value] if isinstance(value, list) else value

    monitor, detector = unwrapped(content["monitor"], content), content["detector"]
    detector = detector and detector | unwrapped(detector["memory"], detector)
    return monitor | monitor["books"] | {"order": None, "detector": detector}


MONITOR = Format("leakkit monitor state", _MONITOR, (_monitor_2,), header="facts")
