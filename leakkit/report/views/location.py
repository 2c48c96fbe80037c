"""The page of `locate`."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.localisation.field.segments import valve_labels
from leakkit.localisation.result import NEGLIGIBLE, Location
from leakkit.localisation.rivals import CUSTOMER, NOTEWORTHY, OPENED, SHUT, rival_phrases
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Features, Figure, Layer, Map, Page, Series, Table
from leakkit.report.views import parts

_PROBABILITY_CLASSES = (0.5, 0.2, 0.05, 0.01, 0.002, 5e-4, 1e-4, 2e-5, 5e-6, 1e-6)  # lower bounds, on the map
_RANK_CLASSES = (1, 3, 10, 25, 50)  # upper bounds
_MIN_ROWS, _MAX_ROWS, _CHART_ROWS = 10, 200, 20


def page(found: Location) -> Page:
    rows, where = found.candidate_rows(), _map(found)
    return Page(
        title=f"Leak location in {formatting.file_name(found.net.name)}",
        answer=found.answer,
        warnings=found.warnings,
        figures={"map": where, **_reading_charts(found)},
        extra={"area": replace(where, draws_close_up=True), "candidates": _candidate_chart(found)},
        tables=[*_first_tables(found, rows), *_other_tables(found)],
        facts=_facts(found),
        assumptions=_assumptions(found),
        notes=found.notes,
        net=found.net,
        features=Features(rows.assign(rank=rows.index + 1), parts.link_places(found.net, rows["pipe"])),
    )


def _leak_probability_under(found: Location, probability: float) -> bool:
    """Always false without reference rows, as the readings then cannot rule out an old leak."""
    return found.leak_probability is not None and found.leak_probability < probability and found.reference_rows > 0


def _has_probability(found: Location) -> bool:
    return bool(found.candidates["probability"].notna().any())


def _map(found: Location) -> Map:
    net, table, area = found.net, found.candidates, found.search_area
    around, tips = (
        [*parts.sensor_layers(net, found.sensors), parts.source_layer(net)],
        parts.sensor_tips(net, found.sensors),
    )
    around += _rival_layers(found)
    if _leak_probability_under(found, NEGLIGIBLE):
        return Map(net, "The network and its sensors", around, tips=tips)
    places = parts.link_places(net, table.index)
    title, layers, texts = (_by_probability if _has_probability(found) else _by_rank)(places, table)
    ranked = enumerate(zip(places, texts, strict=True), 1)
    tips = parts.merged_tips({place: f"Rank {rank:,}: {text}" for rank, (place, text) in ranked}, tips)
    if _leak_probability_under(found, 0.5):  # no search area, or a crew would be sent to it
        return Map(net, f"{title}, if there is a leak after all", [*layers, *around], tips=tips)
    inside = parts.link_places(net, area.pipes if area else ())
    if area is not None:
        name = "Search area" + ("" if area.level is None else f" ({formatting.probability(area.level)})")
        layers.append(Layer(name, inside, "outline", style.INK, 16))
    near = inside if len(inside) else places[:_MIN_ROWS]
    labels = {place: net.link_ids[place - len(net.node_ids)] for place in near[:_CHART_ROWS]}
    close_up_title = "Search area" if len(inside) else "Likeliest pipes"
    return Map(net, title, [*layers, *around], labels, tips, near.tolist(), close_up_title)


def _by_probability(places: Array, table: pd.DataFrame) -> tuple[str, list[Layer], list[str]]:
    """The title, the layers, and a text for each pipe."""
    values = table["probability"]
    bounds = [bound for bound in _PROBABILITY_CLASSES if bound <= values.max()][: len(style.RAMP)]
    ends = [" or more", *(f" to {100 * bound:g}%" for bound in bounds)]
    names = [f"{100 * bound:g}%{end}" for bound, end in zip(bounds, ends, strict=False)]
    layers = parts.class_layers(places, values, bounds, names, "line")
    return "Probability that the leak is on each pipe", layers, [formatting.probability(one) for one in values]


def _by_rank(places: Array, table: pd.DataFrame) -> tuple[str, list[Layer], list[str]]:
    rank = np.where(table["score"].notna(), np.arange(1, len(table) + 1), np.nan)
    names = ["Best", *(f"{last + 1} to {most}" for last, most in pairwise(_RANK_CLASSES))]
    layers = parts.class_layers(places, -rank, [-most for most in _RANK_CLASSES], names, "line")
    return "Rank of each pipe", layers, [f"score {text}" for text in formatting.numbers(table["score"], ".4g")]


def _first_tables(found: Location, rows: pd.DataFrame) -> list[Table]:
    """The pipes and the rival explanations, the likelier first."""
    if found.rivals is None or found.rivals.empty:
        return [_ranking(found, rows)]
    rivals, chances = found.rivals, found.rivals["probability"]
    columns = {
        "Explanation": [phrase[0].upper() + phrase[1:] for phrase in rival_phrases(rivals)],
        "Probability": [formatting.probability(one) for one in chances],
        "Other possible places": [", ".join(places) for places in rivals["other_places"]],
    }
    nothing = max(1 - (found.leak_probability or 0) - chances.sum(), 0)
    caption = f"The probability that nothing has changed is {formatting.probability(nothing)}."
    places = [_rival_place(found, cause, place) for cause, place in rivals["place"].items()]
    table = Table("Explanations other than a leak", columns, places, caption, chances.iloc[0] < NOTEWORTHY)
    return [table, _ranking(found, rows)][:: 1 if chances.iloc[0] > (found.leak_probability or 0) else -1]


def _rival_place(found: Location, cause: Hashable, place: str) -> int:
    """Its number on the map."""
    if cause == CUSTOMER:
        return int(found.net.node_ids.get_loc(place))
    if cause in (SHUT, OPENED):
        return int(parts.link_places(found.net, [place])[0])
    return int(parts.sensor_places(found.net, [place])[0])


def _rival_layers(found: Location) -> list[Layer]:
    if found.rivals is None or found.rivals.empty or found.rivals["probability"].iloc[0] < NOTEWORTHY:
        return []
    cause, best = found.rivals.index[0], found.rivals.iloc[0]
    places = np.array([_rival_place(found, cause, one) for one in (best["place"], *best["other_places"])])
    return [Layer(f"Possible {cause}", places, "cross", style.INK, 14)]


def _ranking(found: Location, rows: pd.DataFrame) -> Table:
    inside, unlikely = np.flatnonzero(rows["in_search_area"]), _leak_probability_under(found, 0.5)
    rows = rows.head(_MIN_ROWS if unlikely else int(np.clip(inside.max(initial=0) + 1, _MIN_ROWS, _MAX_ROWS)))
    links = found.net.links.loc[rows["pipe"]]
    columns = {"Rank": [str(at + 1) for at in rows.index], "Pipe": list(rows["pipe"])}
    if _has_probability(found):
        columns["Probability"] = [formatting.probability(one) for one in rows["probability"]]
    else:
        columns["Score"] = formatting.numbers(rows["score"], ".4g")
    if found.search_area is not None and not unlikely:
        columns["In search area"] = ["yes" if one else "no" for one in rows["in_search_area"]]
    if rows["flow_lps"].notna().any():
        columns["Flow (L/s)"] = formatting.numbers(rows["flow_lps"], ",.1f" if rows["flow_lps"].max() >= 1 else ".2f")
    columns["Length (m)"] = formatting.numbers(links["length"], ",.0f")
    columns["Diameter (mm)"] = formatting.numbers(1e3 * links["diameter"], ",.0f")
    columns["Between"] = [f"{start} and {end}" for start, end in zip(links["start"], links["end"], strict=True)]
    caption = parts.first_rows_text(len(rows), len(found.candidates))
    if not unlikely and (rest := int((inside >= len(rows)).sum())):
        caption += f" The search area has {rest:,} more, which candidates.csv lists."
    if _has_probability(found):
        caption += " The probabilities assume that there is a leak."
        if not unlikely and len(inside) and inside.max() >= len(inside):
            caption += " The search area is kept short, so it may take a short pipe before a likelier, longer one."
    title = "The likeliest pipes, if there is a leak after all" if unlikely else "Pipes to search"
    return Table(title, columns, parts.link_places(found.net, rows["pipe"]).tolist(), caption.strip(), unlikely)


def _other_tables(found: Location) -> list[Table]:
    tables = [] if found.segments is None else [_segments(found, found.segments.head(_MIN_ROWS))]
    tables += findings_tables(found)
    if found.combinations is not None:
        sets = found.combinations.head(_MIN_ROWS)
        columns = {
            "Pipes": [" + ".join(pipes) for pipes in sets["pipes"]],
            "Probability": [formatting.probability(one) for one in sets["probability"]],
            "Flows (L/s)": [" + ".join(formatting.numbers(1e3 * np.array(flows), ",.1f")) for flows in sets["flows"]],
        }
        tables.append(Table("The likeliest combinations", columns, folded=_leak_probability_under(found, 0.5)))
    if found.counts is not None:
        columns = {
            "Leaks": formatting.texts(found.counts.index),
            "Probability": [formatting.probability(p) for p in found.counts],
        }
        tables.append(Table("How many leaks", columns))
    if found.readings is not None:
        tables.append(parts.sensor_table("The change at every sensor", found.readings, found.net, folded=True))
    return tables


def _segments(found: Location, best: pd.DataFrame) -> Table:
    columns = {
        "Segment": formatting.texts(best.index),
        "Probability": [formatting.probability(one) for one in best["probability"]],
        "Length (m)": formatting.numbers(best["length"], ",.0f"),
        "Pipes": [formatting.name_list(pipes, 4) for pipes in best["pipes"]],
        "To isolate it, shut": [
            ", ".join(valve_labels(one.shut, one.at)) or formatting.MISSING for one in best.itertuples()
        ],
        "Pipe cut off (m)": formatting.numbers(best["cut_off_length"].where(best["shut"].map(bool)), ",.0f"),
    }
    places = parts.link_places(found.net, [pipes[0] for pipes in best["pipes"]]).tolist()
    return Table("The likeliest valve segments", columns, places, folded=_leak_probability_under(found, 0.5))


def findings_tables(found: Location, *, folded: bool = False) -> list[Table]:
    if (table := found.findings) is None:
        return []
    columns = {
        "Time": formatting.times(table["time"]),
        "Kind": list(table["kind"]),
        "Elements": [formatting.name_list(names) for names in table["elements"]],
        "Flow (L/s)": formatting.numbers(1e3 * table["flow"], ",.1f"),
        "Trusted": ["yes" if one else "no" for one in table["is_believed"]],
        "Conflicts with other evidence": ["yes" if one else "no" for one in table["is_in_conflict"]],
    }
    return [Table("Findings from the field", columns, folded=folded)]


def _candidate_chart(found: Location) -> Chart:
    best = found.candidates.head(_CHART_ROWS)
    values, name = (
        (100 * best["probability"], "Probability (%)") if _has_probability(found) else (best["score"], "Score")
    )
    bars = Series("", values, range(len(best)), "bars", style.BLUE)
    return Chart("The likeliest pipes", name, "", [bars], rows=list(best.index))


def _reading_charts(found: Location) -> dict[str, Figure]:
    charts: dict[str, Figure] = {}
    if found.readings is None:
        return charts
    for kind, table in parts.by_kind(found.readings):
        factor, unit = parts.unit_of(kind)
        size = table[["measured", "modelled"]].abs().max(axis=1)
        shown = factor * table.loc[size.sort_values(ascending=False, kind="stable").index[:_CHART_ROWS]]
        shown = shown.round(6)
        if not shown[["measured", "modelled"]].any(axis=None):  # a meter that the model was made to follow
            continue
        names = [parts.element_of(label) for label in shown.index]
        both = {"In the readings": shown["measured"], "In the model, with the likeliest leak": shown["modelled"]}
        series = parts.bars_and_dots(both, unit)
        caption = f"The mean change from {'the rows without the leak' if found.reference_rows else 'the model'}"
        caption += parts.largest_sensors_text(len(shown), len(table))
        name = "zone demand" if kind == "total" else kind
        title = f"Change in {name}: readings against model"
        charts[kind] = Chart(title, f"Change in {name} ({unit})", "", series, names, caption)
    return charts


def _facts(found: Location) -> dict[str, str]:
    facts = {
        "Method": found.method,
        "Period with the leak": parts.period_text(found.since, found.until),
        "Rows": f"{found.suspect_rows:,} with the leak, {found.reference_rows:,} without it (the reference)",
        "Sensors": parts.sensor_count(found.sensors),
    }
    if found.explained is not None and not _leak_probability_under(found, 0.5):
        facts["Share of the change explained"] = formatting.probability(found.explained)
    if found.misfit is not None:
        facts["Left unexplained"] = f"{found.misfit:,.1f} times the noise (about 1 is a good fit)"
    return facts


def _assumptions(found: Location) -> list[str]:
    pipes, ranked = len(found.net.pipe_ids), len(found.candidates)
    texts = [f"The leak runs throughout that period{', and in none of the other rows' * bool(found.reference_rows)}."]
    if found.method != "bayes" or found.combinations is not None:
        texts.append("A leak is modelled at the middle of its pipe. The real one can be anywhere along it.")
    if found.combinations is None and found.counts is None:
        texts.append("There is at most one new leak. Two at once can look like one between them.")
    if ranked < pipes:
        texts.append(f"Only {ranked:,} of the {pipes:,} pipes were allowed to leak.")
    if found.leak_probability is not None:
        texts.append("Before the readings, a leak was taken to be as likely as none.")
    return texts
