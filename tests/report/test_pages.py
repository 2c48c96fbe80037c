"""Every result as a page, a plot and a notebook display."""

import dataclasses
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import leakkit
from leakkit import evaluation
from leakkit._shown import Shown
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Series
from leakkit.report.html_chart import chart_html
from leakkit.report.views import VIEWS, page_of
from tests.report.results import CRS, FORMULA, MAKERS, MARKUP, grid, located, result


class Read(HTMLParser):
    """The elements of a page, and the text that a reader sees."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] not in ("script", "style"):
            self.text += f"{data}\n"


@pytest.fixture
def report(tmp_path):
    def read(found, **options):
        leakkit.write_report(found, tmp_path / "report.html", **options)
        return Read((tmp_path / "report.html").read_text(encoding="utf-8"))

    return read


def axes():
    return Figure(figsize=(3, 2), dpi=40).subplots()


def test_every_public_result_is_shown_and_tried():
    public = [getattr(package, name) for package in (leakkit, evaluation) for name in package.__all__]
    results = {one for one in public if dataclasses.is_dataclass(one)} - {leakkit.Leak, leakkit.Change, leakkit.Finding}
    assert [one for one in results if not issubclass(one, Shown)] == []
    assert {one.__name__ for one in results} == set(VIEWS) == {name.split()[0] for name in MAKERS}


@pytest.mark.parametrize("name", MAKERS)
def test_a_page_leads_with_its_answer_and_keeps_text_as_text(name, report):
    found = result(name)
    page, display = report(found), Read(found._repr_html_())
    assert page.text.split("\n" + page_of(found).answer)[0].split() == page_of(found).title.split() * 2
    assert page_of(found).answer in display.text
    for one in (page, display):
        assert not {"img", "i"} & {tag for tag, _ in one.tags}
        assert not re.search(r"\b(nan|None|NaT)\b(?!\.)|(?<![\d.])(100|0)(\.0)?%", one.text)
    links = {value for _, attrs in page.tags for key, value in attrs.items() if key in ("src", "href")}
    within = {"#row-0", "#row-1", "#part-0", "#part-1"} if name == "ZoneRanking" else set()
    assert links == {"data:,", *within}
    assert "script" not in {tag for tag, _ in display.tags}


@pytest.mark.parametrize("name", MAKERS)
def test_every_figure_is_drawn_on_the_axes_given(name):
    found = result(name)
    page = page_of(found)
    for what in [None, *list({**page.figures, **page.extra})[1:]]:
        ax = axes()
        assert found.plot(what, ax=ax) is ax
        assert ax.has_data()


def test_dollar_signs_in_an_id_are_no_formula():
    for ax in (result("Placement").plot(ax=axes()), result("Run").plot(FORMULA, ax=axes())):
        ax.figure.draw_without_rendering()  # "$x^$" would not parse
    assert ax.get_title("left") == "Pressure at " + FORMULA.replace("$", r"\$")


def test_plots_hold_the_results_own_values():
    run, both = result("Run"), result("PressureComparison")
    hours, litres = run.plot("main", ax=axes()).lines[0].get_data()
    np.testing.assert_allclose([hours * 3600, litres], [run.flow.index, run.flow["main"] * 1e3])
    for outline, sample in zip(both.plot("J0_4", ax=axes()).lines, (both.without_leak, both.with_leak), strict=True):
        edges, counts = outline.get_xdata()[::2], outline.get_ydata()[1:-1:2]
        assert counts.tolist() == np.histogram(sample["J0_4"], edges)[0].tolist()
        assert counts.sum() == len(sample)


def test_a_pressure_that_rises_with_the_leak_is_not_said_to_drop():
    found = result("PressureComparison")
    swapped = {"median_with_leak": "median_without_leak", "median_without_leak": "median_with_leak"}
    opposite = dataclasses.replace(found, summary=found.summary.rename(columns=swapped))
    verbs = [re.search(r"the median (\w+) by \d", page_of(one).answer)[1] for one in (found, opposite)]
    assert verbs == ["drops", "rises"]


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(leakkit.OptionError, match="'pressure', 'head', 'demand', 'flow'; got 'speed'"):
        result("State").plot("speed")
    with pytest.raises(leakkit.OptionError, match="no node or link 'J9'"):
        result("Run").plot("J9")
    with pytest.raises(leakkit.OptionError, match="does not hold flow:main"):
        leakkit.run(grid(), links=[]).plot("main")
    with pytest.raises(leakkit.OptionError, match="one of leakkit's results"):
        leakkit.write_report(pd.DataFrame(), "report.html")


def test_each_pipe_has_the_colour_of_its_probability():
    found = result("Location")
    layers = {layer.label: layer for layer in page_of(found).figures["map"].layers}
    pipes = {
        label: set(grid().link_ids[layer.places - len(grid().node_ids)])
        for label, layer in layers.items()
        if "%" in label
    }
    assert pipes.pop("Search area (90%)") == set(found.search_area.pipes)
    assert MARKUP in set().union(*pipes.values())
    for label, shown in pipes.items():
        low, high = [*(float(one) / 100 for one in re.findall(r"[\d.]+", label)), 1.1][:2]
        assert shown == set(found.candidates.query(f"{low} <= probability < {high}").index)


def test_certainty_is_never_claimed_and_warnings_follow_the_answer(report):
    found = located(level=1.0)
    sure = found.candidates.assign(probability=np.arange(len(found.candidates)) == 0).astype(float)
    text = report(dataclasses.replace(found, candidates=sure, leak_probability=1.0, warnings=("<b>Doubt.",))).text
    assert not re.search(r"(?<![\d.])(100|0)(\.0)?%", text)
    assert "But see the warnings.\nWarning: \n<b>Doubt.\n" in text
    assert [formatting.probability(p) for p in (0, 0.0004, 0.004, 0.0996, 0.994, 1)] == [
        *("under 0.1%", "under 0.1%", "0.4%", "10%", "over 99%", "over 99%")
    ]


@pytest.mark.parametrize("probability", [0.01, 0.3])
def test_without_a_leak_no_crew_is_sent_anywhere(probability, report):
    text = report(dataclasses.replace(result("Location"), leak_probability=probability)).text
    assert "No new leak" in text
    assert "Search" not in text
    assert "search area" not in text


def test_a_leak_that_has_moved_is_drawn_with_its_present_search_area():
    found = result("Monitoring")
    (loss,) = found.losses[found.losses["ended"].isna()].itertuples()
    moved = dataclasses.replace(found, leaks=found.leaks.assign(latest_pipe="main"))
    (drawn,) = [layer.places for layer in page_of(moved).figures["map"].layers if layer.shape == "outline"]
    assert set(grid().link_ids[drawn - len(grid().node_ids)]) == set(loss.search_area) != set()


def test_several_leaks_and_places_on_earth_are_listed(report):
    assert "The likeliest combinations" in report(located(leaks=2)).text
    # The pipe's middle is 600 m east and 500 m north of 3° E on the equator.
    assert "0.00452, 3.00539" in report(result("Location"), crs=CRS).text


def test_zone_totals_are_in_litres_and_folders_stay_private(report):
    found = result("Location angle")
    net = dataclasses.replace(grid(), name="/home/someone/town.inp")
    text = report(dataclasses.replace(found, net=net)).text
    assert f"total:J0_0\nL/s\n{1e3 * found.readings.loc['total:J0_0', 'measured']:.3f}" in text
    assert "town.inp" in text
    assert "someone" not in text


def test_a_long_series_is_thinned_without_losing_its_peak_or_its_gap():
    times = pd.date_range("2024-01-01", periods=200_000, freq="5min", tz="Europe/London")
    values = np.random.default_rng(0).random(len(times))
    values[123_457], values[50_000:60_000] = 10, np.nan
    html = chart_html(Chart("", "", "", [Series("", times, values, "line", "red")]))
    path = next(attrs["d"] for tag, attrs in Read(html).tags if tag == "path")
    points = np.array(re.findall(r"([\d.]+) ([\d.]+)", path), dtype=float)
    assert len(points) < len(times) / 50
    assert path.count("M") == 2
    (left, top), (right, bottom) = points.min(axis=0), points.max(axis=0)
    assert (points[points[:, 1].argmin(), 0] - left) / (right - left) == pytest.approx(123_457 / len(times), abs=1e-3)
    assert np.sort(points[:, 1])[1] == pytest.approx(bottom + (top - bottom) / 10, abs=0.02)  # all others are under 1
    assert "2025" in Read(html).text


def test_the_ramp_gets_lighter_at_every_step():
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in style.RAMP]) / 255
    assert (np.diff(rgb**2.2 @ [0.2126, 0.7152, 0.0722]) > 0.05).all()
