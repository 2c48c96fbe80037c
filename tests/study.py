"""The study networks, and readings of them that EPANET has computed."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.localisation.problem import Problem, link_prior

FOLDER = Path(__file__).parents[1] / "networks"
MANOMETERS = [f"J-{number:02}" for number in (6, 9, 13, 18, 21, 25, 30)]
FLOW_METERS = [f"P-{number:02}" for number in (1, 3, 16, 19, 29, 36, 43)]
EXACT = dict.fromkeys(("diameter_error", "roughness_error", "demand_error", "demand_cv", "noise_m", "flow_noise"), 0.0)
EXACT["decimals"] = None


@cache
def network(name):
    return leakkit.load(FOLDER / f"{name}.inp")


@cache
def town():
    """The 50-pipe grid with a daily pattern, and pressure to spare for large leaks."""
    text = (FOLDER / "poulakis.inp").read_text().replace("J-01   52", "J-01   80")
    text = text.replace("[OPTIONS]", "[PATTERNS]\n1 0.7 0.6 0.8 1.0 1.1 0.9\n[OPTIONS]")
    with TemporaryDirectory() as folder:
        Path(folder, "town.inp").write_text(text)
        return leakkit.load(Path(folder, "town.inp"))


def readings(net, sensors, flows, *, rows=1, reference=0, seed=0, **errors):
    """Hourly rows with a fixed outflow (L/s) from each pipe in `flows`, and the time at which that starts."""
    leaks = [leakkit.Leak(pipe=pipe, flow=flow / 1e3, start=reference * 3600) for pipe, flow in flows.items()]
    timing = {"duration": (reference + rows) * 3600, "step": 3600}
    scada = leakkit.simulate(net, sensors=sensors, leaks=leaks, seed=seed, **timing, **EXACT | errors).scada
    return scada, scada.readings.index[reference]


def leaky(net, sensors, pipe, flow):
    """What EPANET's sensors read with an outflow (m³/s) from one pipe."""
    state = leakkit.solve(net, leaks=[leakkit.Leak(pipe=pipe, flow=flow)] if flow else [])
    return pd.concat([state.pressure, state.flow])[sensors].to_numpy()


def problem(net, scada, since=None):
    conditions = condition(net, scada)
    return Problem(conditions, conditions.index >= (since or conditions.index[0]), link_prior(net, None, None))
