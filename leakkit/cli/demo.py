"""`leakkit demo`."""

from dataclasses import replace

from leakkit.cli import _output, locate
from leakkit.cli._options import Json, Out, Seed

_FLOW = 0.005  # m³/s
_PRESSURE_SENSORS = 33  # as many as the town has


def demo(seed: Seed = 0, out: Out = None, as_json: Json = False) -> None:
    """Simulate a leak in L-Town and locate it.

    It needs no files of your own. Each --seed picks another pipe. With --out it writes a map, report.html.
    """
    from leakkit import localisation, network
    from leakkit.simulation.cases import Cases
    from leakkit.simulation.result import FILES

    files = _output.out_files(out, (*FILES, *locate.FILES), [])
    net = network.load("L-Town")
    case = Cases(net, [_FLOW], sensors=_PRESSURE_SENSORS, step=900, mean_over=3600, seed=seed)[0]
    (pipe,), (flow,) = case.pipes, case.flows
    if not as_json:
        _output.print_result(
            f"Simulated two days of {len(case.scada.sensors)} sensors in an L-Town whose pipes and demands differ from "
            f"the model's.\nOn {case.since:%Y-%m-%d %H:%M} a leak of {1e3 * flow:.1f} L/s opens in pipe {pipe}.\n"
        )
    found = localisation.locate(net, case.scada, since=case.since)
    distance = net.distances(pipe, through_valves=True).iloc[0][found.best]
    if out is not None:
        case.simulation.save(out)
        locate.save(replace(found, net=replace(net, name=f"{net.name} (simulated leak)")), out)
    if as_json:
        truth = {"pipe": pipe, "start": case.since, "flow_lps": 1e3 * flow, "distance_m": distance}
        _output.print_json({"truth": truth} | found.to_dict())
    else:
        locate.show(found, files)
        _output.print_result(
            f"The likeliest pipe is {f'{distance:,.0f} m from' if distance else 'the one with'} the simulated leak."
        )
    _output.print_notes(found.notes, found.warnings)
