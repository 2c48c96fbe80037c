"""A page as one HTML file that needs nothing else, and its short form for a notebook."""

import base64
import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import resources

import numpy as np

from leakkit import __version__
from leakkit._text import counted
from leakkit.report import formatting
from leakkit.report.background import Background
from leakkit.report.content import Figure, Map, Page, Section, Table
from leakkit.report.geometry import Geometry
from leakkit.report.html_chart import chart_html
from leakkit.report.html_map import map_html
from leakkit.report.markup import Markup, joined, tag

_NOTEBOOK_ROWS = 10  # as many as pandas shows of a long table
_NOTEBOOK_LINKS = 20_000  # more would add megabytes to a notebook at each display
_NUMBER = re.compile(rf"((over|under) )?[-+]?[\d,.]+(e[-+]\d+)?(%| \w{{1,4}})?|none|all|{formatting.MISSING}")
_LONG_CELL_LETTERS = 40  # letters, beyond which a cell may wrap


def report_html(page: Page, wgs84: Geometry | None = None, background: Background | None = None) -> str:
    """`wgs84` gives the places in tables their latitude and longitude."""
    figures = [_figure(figure, background) for figure in page.figures.values()]
    tables = [_table(_with_positions(table, wgs84)) for table in page.tables if len(table)]
    first = 1 if page.tables and len(page.tables[0]) else 0
    notes = page.notes or (["None."] if page.facts and not page.notices else [])
    return _document(
        page.title,
        tag(
            "header",
            tag("h1", page.title),
            tag("p", page.answer, class_="answer"),
            _warnings(page.warnings, page.notices),
        ),
        *figures[:1],
        *tables[:first],
        *figures[1:],
        *tables[first:],
        *(_section(at, section) for at, section in enumerate(page.sections)),
        _closing_section("What this answer is based on", _facts(page.facts), _items(page.assumptions)),
        _closing_section("Data set aside, and other notes", _items(notes)),
        tag("footer", f"Made with leakkit {__version__}."),
        tiles=background.origin if background else None,
        is_job_sheet=page.is_job_sheet,
    )


def notebook_html(page: Page) -> str:
    """The words and the table are plain HTML, as notebooks drop frames from files that they do not trust."""
    parts = [tag("p", tag("strong", page.title)), tag("p", page.answer), _warnings(page.warnings, page.notices)]
    for figure in list(page.figures.values())[:1]:
        if not isinstance(figure, Map) or len(figure.net.link_ids) <= _NOTEBOOK_LINKS:
            size = f"width:100%;max-width:62rem;height:{620 if isinstance(figure, Map) else 440}px;border:0"
            inner = _document(page.title, _figure(figure))
            parts.append(tag("iframe", srcdoc=inner, sandbox="allow-scripts", title=figure.title, style=size))
    for table in [table for table in page.tables if len(table) and not table.folded][:1]:
        head = {name: cells[:_NOTEBOOK_ROWS] for name, cells in table.columns.items()}
        cut = f" (the first {_NOTEBOOK_ROWS})" if len(table) > _NOTEBOOK_ROWS else ""
        parts += [tag("p", table.title + cut), _table_element(Table(table.title, head))]
    if page.notes:
        parts.append(tag("details", tag("summary", counted(len(page.notes), "note")), _items(page.notes)))
    return str(tag("div", parts, class_="tex2jax_ignore mathjax_ignore"))


def _document(title: str, *body: Markup, tiles: str | None = None, is_job_sheet: bool = False) -> str:
    assets = resources.files("leakkit.report") / "assets"
    css, script = (Markup((assets / name).read_text(encoding="utf-8")) for name in ("page.css", "map.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # The browser itself then refuses any script but ours, and any request but for the tiles.
    images, main = f"data: {tiles or ''}".strip(), '<main class="sheet">' if is_job_sheet else "<main>"
    policy = f"default-src 'none'; img-src {images}; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">\n'
        f"{tag('title', title)}\n{tag('style', css)}\n</head>\n<body>\n{main}\n"
        + "\n".join(body)
        + f"\n</main>\n{tag('script', script)}\n</body>\n</html>\n"
    )


def _figure(figure: Figure, background: Background | None = None) -> Markup:
    return map_html(figure, background) if isinstance(figure, Map) else chart_html(figure)


def _warnings(warnings: Sequence[str], notices: Sequence[str] = ()) -> Markup:
    marked = (tag("p", tag("strong", "Warning: "), text, class_="warning") for text in warnings)
    return joined(marked, (tag("p", text, class_="notice") for text in notices))


def _facts(facts: Mapping[str, str]) -> Markup:
    pairs = [tag("div", tag("dt", name), tag("dd", text)) for name, text in facts.items()]
    return tag("dl", pairs) if pairs else Markup()


def _section(at: int, section: Section) -> Markup:
    return tag(
        "section",
        tag("div", tag("h2", section.title), tag("a", "Back to the table", href=f"#row-{at}"), class_="bar"),
        _warnings(section.warnings),
        _facts(section.facts),
        chart_html(section.chart) if section.chart else "",
        (_table(table) for table in section.tables if len(table)),
        tag("details", tag("summary", "Notes"), _items(section.notes)) if section.notes else "",
        class_="part",
        id=f"part-{at}",
    )


def _closing_section(title: str, *content: Markup) -> Markup:
    return tag("section", tag("h2", title), content, class_="notes") if any(content) else Markup()


def _items(texts: Sequence[str]) -> Markup:
    return tag("ul", (tag("li", text) for text in texts)) if texts else Markup()


def _with_positions(table: Table, wgs84: Geometry | None) -> Table:
    if wgs84 is None or not len(table.places):
        return table
    points = wgs84.centres[np.array(table.places)]
    texts = [f"{point.imag:.5f}, {point.real:.5f}" if np.isfinite(point) else formatting.MISSING for point in points]
    return replace(table, columns={**table.columns, "Latitude, longitude": texts})


def _table(table: Table) -> Markup:
    caption = tag("p", table.caption, class_="caption") if table.caption else ""
    grid = tag("div", _table_element(table), class_="scroll")
    if table.folded:
        return tag("details", tag("summary", table.title), caption, grid)
    return tag("section", tag("h2", table.title), caption, grid)


def _table_element(table: Table) -> Markup:
    table = replace(
        table, columns={name: one for name, one in table.columns.items() if set(one) != {formatting.MISSING}}
    )
    # The first column holds names, even where they look like numbers.
    kinds = ["number" if all(map(_NUMBER.fullmatch, cells)) else None for cells in table.columns.values()]
    kinds[0] = None

    def cells(name: str, texts: Iterable[str]) -> list[Markup]:
        return [
            tag(name, text, class_="long" if name == "td" and len(text) > _LONG_CELL_LETTERS else kind)
            for text, kind in zip(texts, kinds, strict=True)
        ]

    rows = []
    for at, texts in enumerate(zip(*table.columns.values(), strict=True)):
        link = {"data_place": table.places[at], "tabindex": 0} if len(table.places) else {}
        row = cells("td", texts)
        if table.opens_sections:
            row[0] = tag("td", tag("a", texts[0], href=f"#part-{at}", id=f"row-{at}"), class_="name")
        rows.append(tag("tr", row, **link))
    return tag("table", tag("thead", tag("tr", cells("th", table.columns))), tag("tbody", rows))
