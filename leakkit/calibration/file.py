"""The calibration file: versioned JSON in SI units."""

import json
import math
from typing import Any

import pandas as pd

from leakkit import _files
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, Edits, another_network, fingerprint
from leakkit.errors import NetworkError, ScadaError
from leakkit.network import Network, load

_FORMAT, _VERSION = "leakkit calibration", 1
# Each table's columns. The first is its index, except in the flags.
_TABLES: dict[str, dict[str, type]] = {
    "pipes": {"pipe": str, "group": str, "resistance": float, "deviation": float},
    "junctions": {"junction": str, "before": float, "after": float, "deviation": float},
    "offsets": {"sensor": str, "offset": float, "deviation": float},
    "boundaries": {"boundary": str, "change": float, "deviation": float},
    "errors": {"sensor": str, "before": float, "after": float},
    "flags": {"kind": str, "element": str, "probability": float, "size": float, "alternatives": tuple, "message": str},
}
_OPTIONAL = ("probability", "size")


def table(name: str, rows: Any) -> pd.DataFrame:
    """One of a calibration's tables, from rows of values."""
    kinds = {column: object if kind is tuple else kind for column, kind in _TABLES[name].items()}
    frame = pd.DataFrame(list(rows), columns=list(kinds), dtype=object).astype(kinds)
    return frame if name == "flags" else frame.set_index(next(iter(kinds)))


def save(calibration: Calibration, path: PathLike) -> None:
    edits = calibration._edits
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "units": "m, m3/s",
        "network": calibration.net.name,
        "fingerprint": calibration._fingerprint,
        "calibrated_fingerprint": fingerprint(calibration.net),
        "since": calibration.since.isoformat(),
        "until": calibration.until.isoformat(),
        "fitted_rows": calibration.fitted_rows,
        "left_out_rows": calibration.left_out_rows,
        "notes": calibration.notes,
        "statuses": edits.statuses,
    }
    for name, columns in reversed(_TABLES.items()):
        frame = getattr(calibration, name).reset_index()[list(columns)].astype(object)
        content[name] = frame.where(frame.notna(), None).to_dict("records")
    _files.write_json(path, content | {"demands": edits.demands, "patterns": edits.patterns})


def read_calibration(path: PathLike, net: Network) -> Calibration:
    """Read a calibration file of `net`, which is the network that was calibrated or the result of that."""
    net, content = load(net), _content(path)
    try:
        tables = {name: _read_table(name, content[name]) for name in _TABLES}
        if not (tables["pipes"]["resistance"] > 0).all():
            raise ValueError("a resistance is not above 0")
        edits = Edits(
            tables["pipes"]["resistance"].to_dict(),
            {
                name: [(base, pattern, str(text)) for base, pattern, text in rows]
                for name, rows in content["demands"].items()
            },
            dict(content["patterns"]),
            dict(content["statuses"]),
            tables["boundaries"]["change"].to_dict(),
        )
        known = (_value(content, "fingerprint", str), _value(content, "calibrated_fingerprint", str))
        facts = {name: pd.Timestamp(_value(content, name, str)) for name in ("since", "until")}
        facts |= {name: _value(content, name, int) for name in ("fitted_rows", "left_out_rows")}
        facts |= {"notes": _value(content, "notes", tuple)}
        if (found := fingerprint(net)) in known:
            net = edits.applied(net) if found == known[0] else net
            return Calibration(net, **tables, **facts, _edits=edits, _fingerprint=known[0])
    except KeyError as cause:
        raise ScadaError(f"{path}: the calibration file is damaged; {cause} is missing.") from None
    except (TypeError, ValueError, AttributeError, OverflowError, NetworkError) as cause:
        raise ScadaError(f"{path}: the calibration file is damaged ({str(cause).rstrip('.')}).") from None
    raise another_network(f"The calibration in {path}", net)


def _content(path: PathLike) -> dict[str, Any]:
    data = _files.read_bytes(path, limit=2**30, error=ScadaError)
    try:
        content = json.loads(data)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ScadaError(f"{path}: this is not a whole calibration file, as `leakkit calibrate` writes.")
    if content.get("version") != _VERSION:
        raise ScadaError(
            f"{path}: the calibration file has version {content.get('version')}, and this leakkit reads version "
            f"{_VERSION}. Upgrade leakkit, or calibrate again."
        )
    return content


def _read_table(name: str, records: Any) -> pd.DataFrame:
    frame = table(name, ([_value(record, *column) for column in _TABLES[name].items()] for record in records))
    if not frame.index.is_unique:
        raise ValueError(f"{frame.index[frame.index.duplicated()][0]} is repeated in {name}")
    return frame


def _value(record: dict[str, Any], name: str, kind: type) -> Any:
    value = record[name]
    if value is None and name in _OPTIONAL:
        return math.nan
    allowed = {float: (int, float), tuple: (list,)}.get(kind, (kind,))
    if type(value) not in allowed or (kind is float and not math.isfinite(value)):
        raise ValueError(f"{name} cannot be {value!r:.40}")
    return kind(value)
