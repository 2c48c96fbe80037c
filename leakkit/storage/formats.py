"""What each stored file holds. Its keys are those written here, so a rename in the code cannot change a file."""

import math
from typing import Any

from leakkit.errors import ScadaError
from leakkit.storage.files import Format
from leakkit.storage.monitor_migrations import monitor_2, monitor_3, monitor_4, monitor_5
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

_MAYBE_HOUR = Nullable(int)
_CHANGE = (
    {"kind": str, "causes": _INTS, "is_listed": bool}
    | _each(int, "start detected placed_since")
    | _each(_FLOATS, "probabilities factors")
    | _each(float, "misfit log_odds step")
    | _each(_MAYBE_HOUR, "undoes end ended")
    | {"jump": Nullable(_each(float, "gauges zones")), "ramps": [_each(float, "start rate std")]}
    | {"alarm": Nullable(_each(int, "start told") | {"flow": float, "growing": bool, "sensor": str})}
)
_ESTIMATOR = {
    "sensors": [str],
    "accuracy": [float],
    "false_alarms": float,
    **_each(Nullable(str), "origin country"),
    "collector": _each(_FLOATS, "times last_time last_value") | {"values": _MATRIX, "open_hour": _MAYBE_HOUR},
    "health": _each(_INTS, "read silent longest still calmest") | {"faulty": _BOOLS},
    "hours": _each(_INTS, "number wall") | _each(_MATRIX, "mean rate blur"),
    "resistance": _FLOATS,
    "layout": Nullable(
        _each(_BOOLS, "used stores unknown")
        | {"inputs": [str], "spread": _FLOATS, "balanced": _INTS, "importance": _FLOATS}
        | _each(_MATRIX, "errors exposure")
    ),
    "survey": Nullable(
        {"made": int}
        | _each(float, "demand load pipe_error")
        | _each(_FLOATS, "centre noise site_rates")
        | _each(_MATRIX, "axes transform in_totals")
        | _each(_INTS, "cohort sites sensor")
        | {"signatures": ArrayOf("<f8", 3), "secants": ArrayOf("<f8", 4), "is_pressure": _BOOLS}
    ),
    "scales": [{"values": _MATRIX}],
    "changes": [_CHANGE],
    "operations": [_each(str, "kind element") | {"start": int, "end": _MAYBE_HOUR, "flow": Nullable(float)}],
    "gaps": [{"reason": str, "sensor": Nullable(str), "end": _MAYBE_HOUR} | _each(int, "start detected")],
    **_each(_MAYBE_HOUR, "fitted reviewed"),
    **_each(int, "due quiet_from regrouped"),
    "peaks": [float],
    **_each(Nullable(float), "peak rejected"),
}
_REPORT = (
    _each(int, "change link")
    | _each(float, "start reported")
    | {"first_site": {"link": int, "area": [int]} | _each(float, "flow within_reach"), "end": Nullable(float)}
    | {"updates": [{"time": float, "kind": str, "link": int, "flow": float}]}
)
_MONITOR = {
    **_each(str, "network model"),
    **_each(Nullable(str), "order origin"),
    "false_alarms": float,
    "zoned": Nullable(bool),
    **_each(Nullable(float), "begun last"),
    **_each([str], "sensors repairs"),
    "leaks": [_REPORT],
    "places": [
        _each(int, "change hours") | _each(_INTS, "causes own_area") | {"flow": float, "probabilities": _FLOATS}
    ],
    **_each(int, "delivered_leaks delivered_losses"),
    "earlier_faults": [_each(str, "sensor kind") | _each(float, "start detected")],
    "estimator": Nullable(_ESTIMATOR),
}
MONITOR = Format("leakkit monitor state", _MONITOR, (monitor_2, monitor_3, monitor_4, monitor_5), header="facts")
