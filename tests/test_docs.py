"""The manual's examples run, its links lead somewhere, it names the whole interface, and the code its equations."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import cli

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
ALL_PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "networks" / "README.md", *sorted(DOCS.rglob("*.md"))]
PAGES = [page for page in ALL_PAGES if page.parent.name != "tutorials"]  # test_tutorials.py runs those
START = "2024-01-02"
# The examples are of a realistic size, which would take minutes.
SMALLER = {"count=100": "count=1", "10_000": "64", "--count 100000": "--count 64", "--count 10 ": "--count 2 "}
SMALLER |= {"place(net, 10": "place(net, 2", "--budget 20": "--budget 2", "flows=[0.005]": "flows=[0.005], count=1"}
SMALLER |= {"smallest_leak(net,": "smallest_leak(net, count=1, method='angle',", "n_jobs=-1": "n_jobs=1"}
SMALLER |= {"--per-site 10 --no-leak 1000 --realisations 15": "--per-site 1 --no-leak 9 --realisations 3 --nights 1"}


def blocks(page, language):
    for block in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        for large, small in SMALLER.items():
            block = block.replace(large, small)
        yield block


def commands(page):
    """All but those that need a cluster or a download, which have tests of their own."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("leakkit ")]
    return [shlex.split(line, comments=True)[1:] for line in lines if not re.search("--scheduler|battledim", line)]


@pytest.fixture(scope="module")
def scada(ltown):
    leak = leakkit.Leak(pipe="p158", flow=0.005, start=86400)
    return leakkit.simulate(ltown, leaks=leak, duration=32 * 3600, step=3600).scada


@pytest.fixture
def files(ltown, scada, tmp_path, monkeypatch):
    """A folder with the files that the examples speak of."""
    monkeypatch.chdir(tmp_path)
    Path("town.inp").write_text(ltown.deck.source)
    Path("loggers.txt").write_text("n1\nn470\n")
    Path("repairs.csv").write_text("pipe,time\np158,2024-01-02 06:00\n")
    Path("reports.csv").write_text("pipe,time\np158,2024-01-02 06:00\n")
    Path("leaks.csv").write_text("pipe,start,end,flow_lps\np158,2024-01-02,2024-01-09,5\n")
    Path("zones.csv").write_text(next(blocks(DOCS / "guides/zones.md", "csv")))
    Path("findings.csv").write_text(next(blocks(DOCS / "guides/field-tests.md", "csv")))
    is_flow = scada.readings.columns.str.startswith("flow:")
    scada.readings.loc[:, ~is_flow].to_csv("pressures.csv")
    (1e3 * scada.readings.loc[:, is_flow]).to_excel("flows.xlsx")
    (scada.readings * np.where(is_flow, 3600, 1)).to_csv("scada.csv")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands_run(page, files, capsys):
    for arguments in commands(page):
        with pytest.raises(SystemExit) as stop:
            cli.main(arguments)
        out, err = capsys.readouterr()
        assert (stop.value.code, bool(out)) == (0, True), (arguments, err)


@pytest.mark.parametrize("page", [page for page in PAGES if any(blocks(page, "python"))], ids=lambda page: page.name)
def test_python_examples_run_and_leave_their_input(page, files, ltown, scada):
    names = {"leakkit": leakkit, "np": np, "pd": pd, "net": ltown, "scada": scada, "start": START}
    for block in blocks(page, "python"):
        exec(compile(block, os.fspath(page), "exec"), names)
    assert Path("town.inp").read_text() == ltown.deck.source


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


def test_the_manual_names_every_page_command_and_function():
    index, api = ((DOCS / name).read_text(encoding="utf-8") for name in ("index.md", "api.md"))
    pages = [path for path in DOCS.rglob("*") if path.suffix in (".md", ".rst", ".ipynb") and path.stem != "index"]
    pages = [page.relative_to(DOCS).as_posix() for page in pages if ".ipynb_checkpoints" not in page.parts]
    assert [page for page in pages if f"]({page})" not in index] == []
    names = [*leakkit.__all__, *cli.COMMANDS]
    assert [name for name in names if not re.search(rf"`{name}\b", api)] == []
    assert all(hasattr(leakkit, name) for name in leakkit.__all__)


def source_text():
    """The package's text, with comments and docstrings that run over several lines joined."""
    text = "\n".join(path.read_text(encoding="utf-8") for path in (ROOT / "leakkit").rglob("*.py"))
    return re.sub(r"\s*\n\s*(# )?", " ", text)


def test_the_code_names_only_pages_that_exist():
    assert [page for page in set(re.findall(r"docs/[\w/-]+\.md", source_text())) if not (ROOT / page).exists()] == []


@pytest.mark.parametrize("page", sorted(DOCS.glob("methods/*.md")), ids=lambda page: page.name)
def test_equations_are_numbered_in_order_and_the_code_points_to_each(page):
    text = page.read_text(encoding="utf-8")
    numbers = [int(number) for number in re.findall(r"\\tag{(\d+)}", text)]
    assert numbers == list(range(1, text.count("$$") // 2 + 1))
    named = set()
    for listed in re.findall(rf"[Ee]quations? (\d[\d, andto]*) in docs/methods/{page.name}", source_text()):
        for first, last in re.findall(r"(\d+)(?: to (\d+))?", listed):
            named |= set(range(int(first), int(last or first) + 1))
    assert (named, bool(numbers)) == (set(numbers), True)


def test_the_citation_gives_the_present_version():
    assert f"\nversion: {leakkit.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
