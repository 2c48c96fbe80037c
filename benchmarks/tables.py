"""Write the recorded figures into the manual's tables.

    python benchmarks/tables.py                      # rewrite every table from benchmarks/results/
    python benchmarks/tables.py --show PAGE [FOLDER] # print one page's tables, with trial results from FOLDER

A page marks each table as <!-- table: NAME --> ... <!-- end -->. Its Jinja template is the block NAME in
benchmarks/tables/PAGE.jinja, in which each run of runs.toml is a variable that holds the rows which it recorded.
A line that starts with %% is a statement.
"""

import argparse
import json
import re
import sys
from functools import cache
from pathlib import Path

import jinja2

from leakkit._files import write_text

HERE = Path(__file__).parent
RESULTS = HERE / "results"
_WITH_TABLES = ("README.md", "docs/benchmarks.md", "docs/results/*.md")
PAGES = {page.stem: page for pattern in _WITH_TABLES for page in sorted(HERE.parent.glob(pattern))}
TABLE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def number(value: float | None, decimals: int = 0) -> str:
    """1234.5 gives 1,234. A figure that was not measured gives an empty cell."""
    if value is None:
        return ""
    return f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "−")


def significant(value: float | None, digits: int = 2) -> str:
    """1234.5 gives 1,200, and 0.01234 gives 0.012."""
    if not value:
        return number(value)
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return number(round(value, digits - 1 - exponent), max(digits - 1 - exponent, 0))


def percent(share: float | None, decimals: int = 0) -> str:
    return "" if share is None else f"{number(100 * share, decimals)}%"


def span(values: list[float], style: str = "n", *arguments: int) -> str:
    """The least and the greatest, as "3 to 7", each written by the filter `style`."""
    values = list(values)
    return " to ".join(dict.fromkeys(FILTERS[style](one, *arguments) for one in (min(values), max(values))))


FILTERS = {"n": number, "sig": significant, "pct": percent, "span": span}


def recorded(*folders: Path) -> dict[str, dict]:
    """Each run's figures under its name, and all that is stored of each under "runs"."""
    files = [path for folder in folders for path in sorted(folder.glob("*.json"))]
    runs = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in files}
    return {name: run["figures"] for name, run in runs.items()} | {"runs": runs}


@cache
def template(page: str) -> jinja2.Template:
    jinja = jinja2.Environment(undefined=jinja2.StrictUndefined, line_statement_prefix="%%")
    jinja.filters.update(FILTERS)
    text = (HERE / "tables" / f"{page}.jinja").read_text(encoding="utf-8")
    # A line statement would swallow the blank line after it, which is what ends a table in Markdown.
    return jinja.from_string(re.sub(r"(?m)^(%%.*\n)\n", r"\1{{ '' }}\n", text))


def table(page: str, name: str, figures: dict[str, dict]) -> str:
    whole = template(page)
    return "".join(whole.blocks[name](whole.new_context(figures))).strip()


def filled(page: str, figures: dict[str, dict]) -> tuple[str, list[str]]:
    """The page with each table written anew, and what is wrong with those that had to stay as they were."""
    problems = []

    def replace(found: re.Match) -> str:
        try:
            return f"{found[1]}{table(page, found[2], figures)}\n{found[3]}"
        except jinja2.UndefinedError as error:
            problems.append(f"{PAGES[page].name}, table {found[2]}: {error}")
            return found[0]

    return TABLE.sub(replace, PAGES[page].read_text(encoding="utf-8")), problems


def write() -> list[str]:
    figures, problems = recorded(RESULTS), []
    for page, path in PAGES.items():
        text, missing = filled(page, figures)
        write_text(path, text)
        problems += missing
    return problems


def show(page: str, *folders: Path) -> None:
    figures = recorded(RESULTS, *folders)
    for name in template(page).blocks:
        try:
            print(f"{name}:\n{table(page, name, figures)}\n")
        except jinja2.UndefinedError as error:
            print(f"{name}: {error}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--show", nargs="+", metavar=("PAGE", "FOLDER"))
    given = parser.parse_args()
    if given.show:
        show(given.show[0], *map(Path, given.show[1:]))
    else:
        sys.exit("\n".join(write()) or None)
