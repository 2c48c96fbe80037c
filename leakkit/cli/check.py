"""`leakkit check`."""

from collections import Counter
from typing import Any

from leakkit._checks import first_few
from leakkit.cli._options import Json, NetworkName, OptionalScadaFiles, ReadOptions
from leakkit.cli._output import print_json, print_rest, print_result, print_table

_MAX_SHOWN = 60  # rows of a table, about a screenful


def check(network: NetworkName, reading: ReadOptions, scada: OptionalScadaFiles = None, as_json: Json = False) -> None:
    """Check a network, and readings against it.

    It shows how the files were understood, and what looks wrong in them, such as a unit. It looks for no leak.
    """
    from leakkit.conditioning.summary import summarise

    net = reading.network(network)
    data = reading.scada(scada, net, print_notes=False) if scada else None
    report = summarise(net, data, None if data is None else reading.origin(data)).to_dict()
    report["findings"] = [*net.deck.notes, *report["findings"]]
    if as_json:
        print_json(report)
        return
    _print_network(report["network"])
    if data is not None:
        _print_scada(report["scada"])
    print_result("", "To look into:" if report["findings"] else "Nothing looks wrong.")
    for finding in report["findings"]:
        print_result(f"  {finding}")


def _print_network(network: dict[str, Any]) -> None:
    units = network["units"]
    print_result(
        f"{network['name']}: {_element_counts(network['elements'])}",
        f"  {network['length_m'] / 1e3:,.1f} km of pipe; head loss by {network['head_loss']}.",
        f"  The file gives flows in {units['flow']}, pressures in {units['pressure']} and levels in {units['length']}.",
    )
    if network["min_pressure_m"] is not None:
        span = f"{network['min_pressure_m']:.1f} to {network['max_pressure_m']:.1f} m"
        print_result(
            f"  On the model's first day the mean demand is {network['demand_lps']:,.1f} L/s, and pressures are {span}."
        )
    for note in network["notes"]:
        print_result(f"  {note}")


def _print_scada(scada: dict[str, Any]) -> None:
    step = f", every {scada['step_s'] / 60:g} min" if scada["step_s"] else ""
    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(one["kind"] for one in scada["sensors"]).items())
    print_result("", f"Readings: {scada['rows']:,} rows from {scada['first']} to {scada['last']}{step}; {kinds}.")
    print_result(*[f"  {note}" for note in scada["notes"]] or ["  Nothing was set aside."], "")
    rows = []
    for one in scada["sensors"][:_MAX_SHOWN]:
        suffix = next(suffix for suffix in ("_m", "_lps", "") if f"measured{suffix}" in one)
        values = [one[name + suffix] for name in ("measured", "modelled", "rms")]
        rows.append((one["sensor"], one["unit"], one["readings"], *values, {"_m": "m", "_lps": "L/s", "": ""}[suffix]))
    means = {"Measured": ".2f", "Modelled": ".2f", "RMS error": ".3f"}
    print_table({"Sensor": "", "Read as": "", "Readings": ",", **means, "": ""}, rows)
    print_rest(len(scada["sensors"]), _MAX_SHOWN, " sensors; --json lists all")
    print_result("", "Metered zones:")
    rows = [
        (
            zone["junctions"],
            zone["length_m"] / 1e3,
            first_few(zone["meters"]) or None,
            first_few(zone["unmetered"]) or None,
        )
        for zone in scada["zones"][:_MAX_SHOWN]
    ]
    print_table({"Junctions": ",", "Pipe (km)": ",.1f", "Meters": "", "Unmetered sources": ""}, rows)
    print_rest(len(scada["zones"]), _MAX_SHOWN, " zones; --json lists all")


def _element_counts(elements: dict[str, int]) -> str:
    names = {kind: kind.upper() if len(kind) == 3 else {"cv": "check valve"}.get(kind, kind) for kind in elements}
    return ", ".join(f"{count:,} {names[kind]}{'s' * (count != 1)}" for kind, count in elements.items())
