"""Damaged files get an error that says where, and never crash EPANET."""

import contextlib
import random
import re

import pytest

from leakkit import LeakkitError, LeakkitWarning, NetworkError, load, run, solve
from leakkit.epanet import deck
from leakkit.network import loading
from leakkit.network.loading import from_text
from tests.plain import TOWN, epanet, gap

JUNK = ["nan", "inf", "-1", "0", "1e308", "1e-300", "x" * 40, "x" * 300, "9" * 2000, '"', '""', "[", "[RULES]", "RULE"]
JUNK += ["1:2:3:4:5", "é", "\xa0", ";", "*", "GPV", "PCV", "CV", "T", "R", "P", "lift", "DISABLED", "%s%n", "", "\n"]


def damaged(text, rng):
    lines = [line.split() for line in text.split("\n")]
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, how = rng.randrange(len(lines)), rng.random()
        place = rng.randrange(len(lines[at]) + 1)
        if how < 0.65:
            lines[at][place : place + 1] = [rng.choice(JUNK)]
        elif how < 0.85:
            del lines[at][place:]
        else:
            lines.insert(rng.randrange(len(lines)), lines.pop(at) if how < 0.93 else list(lines[at]))
    return "\n".join(map(" ".join, lines))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("B 20 6 day", "B 20 6,5 day"),
        ("B 20 6 day", "B 1\xa0200 6 day"),
        ("C 24 8 day", "C 24 8 night"),
        ("BC B C 450", "BC B Zürich 450"),
        ("BC B C 450", f"BC B {'x' * 400} 450"),
        ("BC B C 450", "BC B C -450"),
        ("[CURVES]", "[CURVE]"),
        ("tide 1 ", f"{'t' * 32} 1 "),
        ("RULE off", "IF TANK T LEVEL ABOVE 1"),
        ("RULE on", "RULE on again"),
        ("IF TANK T LEVEL BELOW 2", "IF TANK X LEVEL BELOW 2"),
        ("THEN PUMP P STATUS IS OPEN", "THEN PUMP P OPEN"),
        ("PRIORITY 2", "PRIORITY"),
        ("lift 35 45", "lift 35"),
        ("Units LPS", "Units litres"),
    ],
)
def test_a_bad_line_is_named(old, new):
    line = TOWN[: TOWN.index(old)].count("\n") + 3
    with pytest.raises(NetworkError, match=rf"town, line {line}\b.*{re.escape(' '.join(new.split())[:14])}"):
        from_text("; a comment\n\n" + TOWN.replace(old, new), "town")


@pytest.mark.parametrize(
    ("old", "new", "culprit"),
    [
        ("T 55 3", "T 55 7", "T"),
        ("HEAD lift", "SPEED 1", "P"),
        ("lift 35 45", "lift 35 45\nlift 50 60", "P"),
        ("lift 35 45", "lift 35 45\nodd 2 1\nodd 1 2", "odd"),
        ("[TANKS]", '"Église 2" 1\n[TANKS]', "Église 2"),
        ("D 18 5", "D nan 5", "D"),
        ("D 18 5", "D 18 inf", "D"),
        ("PRV 25", "PRV inf", "V"),
        ("PRV 25", "GPV lift", "V"),
        ("tide 1 ", "tide nan ", "tide"),
        ("ABOVE 4.6", "ABOVE nan", "SB"),
    ],
)
def test_a_fault_of_the_whole_network_names_the_id(old, new, culprit):
    text = TOWN.replace(old, new)
    with pytest.raises(NetworkError, match=rf"\b{culprit}\b") as caught:
        from_text(re.sub("LINK V .*", "", text), "town")
    assert caught.value.ids == (culprit,)


@pytest.mark.parametrize("line", ["Pattern Start -3", "Rule Timestep -1", "Duration nan"])
def test_impossible_times(line):
    with pytest.raises(NetworkError, match=rf"{line.split()[0].lower()}.* in \[TIMES\]"):
        from_text(f"{TOWN}[TIMES]\n{line}", "town")


def test_a_source_without_a_strength():
    with pytest.raises(NetworkError, match="a value is missing: A CONCEN"):
        from_text(TOWN + "[SOURCES]\nA CONCEN", "town")


def test_a_link_cut_short_is_not_passed_over_in_silence():
    with pytest.warns(LeakkitWarning, match="line 17: a link lacks values"):
        from_text(TOWN.replace("BD B D 520 150 120 0", "BD B"), "town")


def test_what_follows_the_seconds_of_a_time_is_ignored_as_in_epanet():
    model = from_text(TOWN.replace("7:20", "7:20:0:9:9").replace("Start 4:00", "Start 4:00:00:00"), "town").model
    assert (model.controls[2].trigger, model.times.pattern_start) == (26400, 14400)


def test_long_pattern_lines_lose_nothing():
    net = from_text(TOWN.replace("tide 1 1.02 0.97", "tide " + " ".join(map(str, range(500)))), "town")
    assert net.model.patterns[1].tolist() == list(range(500))


def test_a_file_cannot_have_other_files_written(tmp_path):
    target = tmp_path / "precious"
    target.write_text("kept")
    text = TOWN + f'Hydraulics Save {target}\n"Hydraulics" "Use" {target}\n[REPORT]\nFile {target}\nStatus Full\n'
    assert gap(solve(from_text(text, "town")).head, epanet(TOWN).head.loc[0]) < 1e-4
    assert target.read_text() == "kept"


@pytest.mark.filterwarnings("ignore")
def test_random_damage_gives_a_result_or_a_leakkit_error():
    rng, solved = random.Random(0), 0
    for _ in range(150):
        with contextlib.suppress(LeakkitError):
            solved += len(run(from_text(damaged(TOWN, rng), "town"), 120, step=120).head) == 2
    assert 15 < solved < 135


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.inp").open("wb") as file:
        file.truncate(loading.MAX_BYTES + 1)
    with pytest.raises(NetworkError, match="limit of 1,024 MiB"):
        load(tmp_path / "huge.inp")


def test_too_many_nodes_are_refused_before_epanet_sees_them():
    with pytest.raises(NetworkError, match="2,000,001 nodes; the limit is 2,000,000"):
        deck.prepare("[junctions]\n" + "J\n" * (deck.MAX_NODES + 1), "big")
