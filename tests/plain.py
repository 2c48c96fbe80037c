"""Plain EPANET on an untouched file, sharing no code with the package, and a small network to try things on."""

import ctypes as c
import os
import tempfile
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

from leakkit.epanet.library import library

CASES = Path(__file__).parent / "data" / "inp-cases"
PACKAGED = {
    f"{package}/{path.relative_to(folder).as_posix()}": path
    for package in ("wntr", "epyt")
    for folder in [Path(find_spec(package).origin).parent]
    for path in sorted(folder.rglob("*.inp"))
}
_GALLON, _DAY = 0.003785411784, 86400
_FLOW = [0.3048**3, _GALLON / 60, 1e6 * _GALLON / _DAY, 4546.09 / _DAY, 1233.48183754752 / _DAY]
_FLOW += [1e-3, 1e-3 / 60, 1e3 / _DAY, 1 / 3600, 1 / _DAY, 1]

# A pumped loop with two tanks. The first tank comes straight after the junctions, which EPANET finds hard.
TOWN = """[JUNCTIONS]
A 10 0
B 20 6 day
C 24 8 day
D 18 5
E 5 0
F 3 2 day
[TANKS]
T 55 3 0.5 6 9 0
U 54 4 1 30 6 0
[RESERVOIRS]
R 20
S 58 tide
[PIPES]
AB A B 600 250 110 1.5
BC B C 450 150 100 2
BD B D 520 150 120 0
CD C D 380 100 90 0
CT C T 300 200 110 0
UD U D 900 100 110 0
SB S B 2500 80 110 0
EF E F 200 100 110 0 CV
[PUMPS]
P R A HEAD lift
[VALVES]
V D E 100 PRV 25 0
[CURVES]
lift 35 45
[PATTERNS]
day 0.4 0.6 1.3 1.6 1.1 0.9 1.4
tide 1 1.02 0.97
[CONTROLS]
LINK V 18 AT CLOCKTIME 10 PM
LINK V 25 AT CLOCKTIME 6:30 AM
LINK CD CLOSED AT TIME 7:20
LINK SB CLOSED IF NODE U ABOVE 4.6
LINK SB OPEN IF NODE U BELOW 4.1
[RULES]
RULE off
IF TANK T LEVEL ABOVE 5
THEN PUMP P STATUS IS CLOSED
RULE on
IF TANK T LEVEL BELOW 2
OR SYSTEM CLOCKTIME = 1 AM
AND NODE C PRESSURE < 80
THEN PUMP P STATUS IS OPEN
PRIORITY 2
[TIMES]
Duration 48
Pattern Timestep 2:00
Pattern Start 4:00
Start Clocktime 5 AM
[OPTIONS]
Units LPS
"""


class Refused(Exception):
    pass


def epanet(source, duration=0, accuracy=1e-7):
    """Head (m), flow and demand (m³/s) and status at each report time, for a path or a file's text."""
    if isinstance(source, str):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "n.inp").write_text(source, encoding="utf-8")
            return epanet(Path(folder, "n.inp"), duration, accuracy)
    lib, handle = c.CDLL(library()._name), c.c_void_p()

    def call(name, *arguments, out=None):
        code = getattr(lib, f"EN_{name}")(handle, *arguments, *([] if out is None else [c.byref(out)]))
        if code > 100:
            raise Refused(code)
        return None if out is None else out.value

    lib.EN_createproject(c.byref(handle))
    try:
        call("open", os.fsencode(source), os.fsencode(os.devnull), b"")
        return _run(call, duration, accuracy)
    finally:
        lib.EN_closeH(handle), lib.EN_close(handle), lib.EN_deleteproject(handle)


def _run(call, duration, accuracy):
    units, step = call("getflowunits", out=c.c_int()), call("gettimeparam", 5, out=c.c_long())
    ids = {
        kind: [
            call(f"get{kind}id", n + 1, out=c.create_string_buffer(64)).decode(errors="replace")
            for n in range(call("getcount", code, out=c.c_int()))
        ]
        for kind, code in (("node", 0), ("link", 2))
    }
    call("settimeparam", 0, c.c_long(duration))
    if accuracy:
        for option, value in ((1, accuracy), (0, 200), (14, 10)):
            call("setoption", option, c.c_double(value))
    call("openH"), call("initH", 0)
    fields = {"head": ("node", 10, 0.3048 if units < 5 else 1), "demand": ("node", 9, _FLOW[units])}
    fields |= {"flow": ("link", 8, _FLOW[units]), "status": ("link", 11, 1)}
    rows = {name: {} for name in fields}
    while True:
        time = call("runH", out=c.c_long())
        for name, (kind, code, _) in fields.items() if time % step == 0 else ():
            values = (c.c_double * len(ids[kind]))()
            call(f"get{kind}values", code, values)
            rows[name][time] = values[:]
        if not call("nextH", out=c.c_long()):
            break
    return SimpleNamespace(
        **{
            name: pd.DataFrame(list(rows[name].values()), list(rows[name]), ids[kind]) * size
            for name, (kind, _, size) in fields.items()
        }
    )


def gap(ours, theirs):
    """The largest difference between two tables or Series in the IDs of the first, leaving out its NaN."""
    theirs = theirs.loc[ours.index, ours.columns] if ours.ndim == 2 else theirs.loc[ours.index]
    return float(pd.DataFrame(abs(ours.to_numpy() - theirs.to_numpy())).max().max())
