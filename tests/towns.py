"""Small networks whose answers can be worked out by hand."""

from leakkit.network.loading import from_text

LOOP = """
[JUNCTIONS]
a 0 0
b 2 4 day
c 4 6 day
d 3 10 day
e 1 2 day
[RESERVOIRS]
r 60
[PIPES]
in r a 100 300 120
ab a b 500 200 120
bc b c 400 150 120
cd c d 600 150 120
da d a 300 200 120
de d e 200 100 120
[PATTERNS]
day 0.5 1 1.5 1
[TIMES]
Pattern Timestep 6:00
[OPTIONS]
Units LPS
"""

PUMPED = """
[JUNCTIONS]
a 0 0
b 2 4 day
c 4 6 day
d 3 10 day
[RESERVOIRS]
r 10
[TANKS]
t 40 2 0.5 4 8 0
[PIPES]
ab a b 500 200 120
bc b c 400 150 120
cd c d 600 150 120
da d a 300 200 120
ct c t 200 200 120
[PUMPS]
pump r a HEAD lift
[CURVES]
lift 35 40
[PATTERNS]
day 0.5 1 1.5 1
[TIMES]
Pattern Timestep 6:00
[OPTIONS]
Units LPS
"""
SWITCHED = "[CONTROLS]\nLINK pump CLOSED IF NODE t ABOVE 3.5\nLINK pump OPEN IF NODE t BELOW 1\n"
EXACT = dict.fromkeys(["diameter_error", "roughness_error", "demand_error", "demand_cv", "noise_m", "flow_noise"], 0)
EXACT["decimals"] = None


def town(*parts):
    return from_text("".join(parts), "town")
