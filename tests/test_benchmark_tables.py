"""The manual's tables are what the benchmarks recorded, and a change of the code behind one is noticed."""

import json

import pytest

from benchmarks import fingerprints, rerun, tables
from tests.conftest import ROOT


def test_every_table_is_what_the_stored_figures_give():
    figures = tables.recorded(tables.RESULTS)
    for page, path in tables.PAGES.items():
        text = path.read_text(encoding="utf-8")
        assert tables.filled(page, figures) == (text, []), "run python benchmarks/tables.py"
        assert sorted(name for _, name, _ in tables.TABLE.findall(text)) == sorted(tables.template(page).blocks), page


def test_every_run_has_its_script_and_its_result():
    runs = rerun.listed()
    assert sorted(runs) == sorted(path.stem for path in tables.RESULTS.iterdir())
    assert [name for name, run in runs.items() if not (ROOT / "benchmarks" / run.command.split()[0]).exists()] == []


@pytest.mark.parametrize(
    ("style", "arguments", "text"),
    [
        ("n", (1234.6,), "1,235"),
        ("n", (-0.004, 2), "0.00"),
        ("n", (-1.26, 1), "−1.3"),
        ("n", (None,), ""),
        ("sig", (1234.5,), "1,200"),
        ("sig", (0.01234,), "0.012"),
        ("sig", (9.96,), "10"),
        ("sig", (0,), "0"),
        ("pct", (0.857,), "86%"),
        ("span", ([0.9, 0.67, 0.8], "pct"), "67% to 90%"),
        ("span", ([3.1, 2.9],), "3"),
    ],
)
def test_numbers_are_written_as_a_reader_expects(style, arguments, text):
    assert tables.FILTERS[style](*arguments) == text


@pytest.fixture
def project(tmp_path):
    """A package of two folders, and a benchmark that uses one of them only in a process of its own."""
    for folder in ("leakkit/used", "leakkit/other", "benchmarks/results", "networks"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("__init__", "used/__init__", "other/__init__"):
        (tmp_path / "leakkit" / f"{name}.py").write_text('"""A package."""\nSIZE = 1  # L/s\n')
    (tmp_path / "benchmarks" / "script.py").write_text(
        "import json, os, subprocess, sys\n"
        "size = subprocess.check_output([sys.executable, '-Bc', 'import leakkit.used as used; print(used.SIZE)'])\n"
        "json.dump({'figures': {'row': {'size': int(size)}}}, open(os.environ['LEAKKIT_FIGURES'], 'w'))\n"
    )
    return tmp_path


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("leakkit/used/__init__.py", "= 1", "= 2", "leakkit/used"),
        ("benchmarks/script.py", "int(size)", "float(size)", "benchmarks/script.py"),
        ("leakkit/used/__init__.py", "# L/s", "\n\n# m", None),
        ("leakkit/used/__init__.py", "A package", "Another docstring", None),
        ("leakkit/other/__init__.py", "= 1", "= 2", None),
    ],
)
def test_a_run_is_out_of_date_only_if_code_that_it_used_has_changed(project, file, old, new, changed):
    run = rerun.Run("trial", "script.py", root=project)
    assert run.why_out_of_date(fingerprints.of_project(project)) == "it has no result"
    assert run.measure({"cache": project}) is None
    assert run.last()["figures"] == {"row": {"size": 1}}
    (project / file).write_text((project / file).read_text().replace(old, new))
    reason = run.why_out_of_date(fingerprints.of_project(project))
    assert (reason and reason.split()[0]) == changed


def test_a_run_that_fails_or_lacks_its_data_leaves_the_stored_figures(project):
    run = rerun.Run("trial", "script.py", root=project)
    run.measure({"cache": project})
    stored = run.file.read_text()
    assert rerun.Run("trial", "script.py {field}", root=project).measure({"cache": project}) == "it needs --field"
    with (project / "benchmarks" / "script.py").open("a") as script:
        script.write("sys.exit('It broke late.')\n")
    assert "It broke late." in run.measure({"cache": project})
    assert run.file.read_text() == stored
    assert json.loads(stored)["command"] == "script.py"
