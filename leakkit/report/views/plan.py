"""The page of `plan`, which prints as a job sheet."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from leakkit._json import with_units
from leakkit.planning.result import Plan, rated_tests, sequence_columns
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Features, Layer, Map, Page, Series, Table
from leakkit.report.views import parts
from leakkit.report.views.location import findings_tables

_ROUTE_LEGS = 4  # parts of the route that the map colours
_ASSUMPTIONS = (
    "There is one new leak, and the valves shut tight. Check that the pressure falls to nothing at a hydrant inside.",
    "The expected search measures how uncertain the leak's place is. It is the length of pipe that would leave the "
    "same doubt if every metre of it were equally likely, and so it differs from the length of the search area.",
    "The chances along the route allow for a search that passes the leak and misses it.",
)


def page(plan: Plan) -> Page:
    found, where = plan.location, _map(plan)
    facts = {
        "Period with the leak": parts.period_text(found.since, found.until),
        "Sensors": parts.sensor_count(found.sensors),
    }
    return Page(
        title=f"Job sheet for {formatting.file_name(found.net.name)}",
        answer=plan.answer,
        warnings=plan.warnings,
        figures={"map": where, "route": _route_chart(plan.route)},
        extra={"area": replace(where, draws_close_up=True)},
        tables=[_step_table(plan), _legs(plan), _tests(plan), _route(plan), *findings_tables(found, folded=True)],
        facts=facts | {"Location": found.answer},
        assumptions=_ASSUMPTIONS,
        notes=plan.notes,
        net=found.net,
        features=_features(plan),
        is_job_sheet=True,
    )


def _route_legs(route: pd.DataFrame) -> list[pd.DataFrame]:
    """Parts of about equal length."""
    cuts = np.searchsorted(
        route["distance"], np.linspace(0, route["distance"].max(), _ROUTE_LEGS + 1)[1:-1], side="right"
    )
    return [route.iloc[first:end] for first, end in pairwise([0, *cuts, len(route)]) if end > first]


def _map(plan: Plan) -> Map:
    net, route, layers = plan.location.net, plan.route, list[Layer]()
    valves = list(dict.fromkeys(link for shut in plan.sequence["shut"] for link in shut))
    first, inside = plan.steps.iloc[0][["shut", "isolates"]] if len(plan.steps) else ((), ())
    layers.append(Layer("Shut in step 1", parts.link_places(net, first), "cross", style.VERMILION, 15))
    layers.append(Layer("Shut later", parts.link_places(net, valves[len(first) :]), "cross", style.GREY, 11))
    start = net.find("node", route["from"][:1])
    layers.append(Layer("Start of the route", start, "triangle", style.GREEN, 15))
    legs = _route_legs(route)
    for leg, colour in zip(legs, style.shades(len(legs)), strict=True):
        places = parts.link_places(net, leg["link"].unique())
        layers.append(Layer(f"Route up to {leg['distance'].iloc[-1]:,.0f} m", places, "line", colour, 4))
    layers.append(Layer("Cut off in step 1", parts.link_places(net, inside), "outline", style.INK, 14))
    labels = dict(zip(parts.link_places(net, valves).tolist(), valves, strict=True))
    labels |= dict.fromkeys(start.tolist(), "Start")
    firsts = route.drop_duplicates("link")
    tips = dict(
        zip(parts.link_places(net, firsts["link"]), map("Route: {:,.0f} m".format, firsts["distance"]), strict=True)
    )
    near = parts.link_places(net, [*valves, *inside, *route["link"]]).tolist()
    return Map(net, "Valves and route", [*layers, parts.source_layer(net)], labels, tips, near, "Work area")


def _step_table(plan: Plan) -> Table:
    steps, columns = plan.sequence, sequence_columns(plan)
    columns |= {"Cuts off (m)": formatting.numbers(steps["cut_off_length"], ",.0f"), "Fall seen": [""] * len(steps)}
    columns["Without"] = [one.replace(" ", "\N{NO-BREAK SPACE}") for one in columns["Without"]]
    meters = " or ".join(dict.fromkeys(steps["meters"]))
    caption = (
        f"Watch the net inflow, {meters}. In each step, note its fall from the value with all valves open. The larger "
        "of the two expected falls means that the leak is in the part cut off. Open all valves at the end."
    )
    title = f"Step tests from {steps['time'].iloc[0]:%H:%M}" if len(steps) else "Step tests"
    return Table(title, columns, caption=caption)


def _legs(plan: Plan) -> Table:
    legs = _route_legs(plan.route)
    columns = {
        "From": [leg["from"].iloc[0] for leg in legs],
        "To": [leg["to"].iloc[-1] for leg in legs],
        "Along": [formatting.name_list(list(leg["link"][leg["listen"]]), 8) for leg in legs],
        "Walked (m)": [formatting.number(leg["distance"].iloc[-1], ",.0f") for leg in legs],
        "Chance so far": [formatting.probability(leg["probability"].iloc[-1]) for leg in legs],
    }
    caption = "After a step test, plan again with its result for a shorter route." * bool(len(plan.steps))
    return Table("Route to listen along", columns, caption=caption)


def _tests(plan: Plan) -> Table:
    tests = rated_tests(plan)
    columns = {
        "Test": [text for _, text in tests],
        "Expected search after it (m)": formatting.numbers([one for one, _ in tests], ",.0f"),
    }
    caption = f"Before any test, the expected search is {plan.search:,.0f} m."
    return Table("Every test, best first", columns, caption=caption, folded=True)


def _route(plan: Plan) -> Table:
    route = plan.route
    columns = {name.capitalize(): list(route[name]) for name in ("link", "from", "to")}
    columns["Walked (m)"] = formatting.numbers(route["distance"], ",.0f")
    columns["Chance so far"] = [formatting.probability(one) for one in route["probability"]]
    places = parts.link_places(plan.location.net, route["link"]).tolist()
    return Table("The route, link by link", columns, places, folded=True)


def _route_chart(route: pd.DataFrame) -> Chart:
    line = Series("", np.r_[0, route["distance"]], 100 * np.r_[0, route["probability"]], "line", style.BLUE)
    return Chart("Chance of having found the leak", "Walked (m)", "Chance (%)", [line])


def _features(plan: Plan) -> Features:
    """A valve is a point at its node, or else in the middle of its link."""
    net, rows, places = plan.location.net, [], []
    for number, step in plan.sequence.iterrows():
        for link, node in zip(step["shut"], step["at"], strict=True):
            rows.append({"role": "valve", "link": link, "node": node, "step": number})
            places += list(parts.link_places(net, [link]) if node is None else net.find("node", [node]))
        rows += [{"role": "isolated", "link": pipe, "step": number} for pipe in step["isolates"]]
        places += list(parts.link_places(net, step["isolates"]))
    rows += with_units(plan.route).assign(role="route", order=plan.route.index + 1).to_dict("records")
    rows += with_units(plan.measurements).rename(columns={"kind": "role", "junction": "node"}).to_dict("records")
    places += [*parts.link_places(net, plan.route["link"]), *net.find("node", plan.measurements["junction"])]
    table = pd.DataFrame(rows, dtype=object)
    return Features(table, np.array(places, dtype=int), np.array([row["role"] == "valve" for row in rows], dtype=bool))
