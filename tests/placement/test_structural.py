import itertools
import math

import numpy as np
import pytest

import leakkit


def pairs(net, layout):
    scores = leakkit.score_layout(net, layout, methods="structural")
    return round(scores["structurally_detectable"] * net.n_junctions), scores["isolable_pairs"]


def by_toolbox(toolbox, net, layout):
    """The model is written out again here, by name, from the table of links."""
    links, junctions = net.links, list(net.junction_ids)
    relations = [
        [f"leak:{node}", *(f"flow:{name}" for name in links.index[(links["start"] == node) | (links["end"] == node)])]
        for node in junctions
    ]
    relations += [
        [f"flow:{link.Index}", *(f"pressure:{end}" for end in (link.start, link.end) if end in junctions)]
        for link in links.itertuples()
    ]
    unknowns = [*(f"flow:{name}" for name in links.index), *(f"pressure:{name}" for name in junctions)]
    faults = [f"leak:{name}" for name in junctions]
    rels = relations + [[label] for label in layout]
    model = toolbox.DiagnosisModel({"type": "VarStruc", "x": unknowns, "f": faults, "z": [], "rels": rels})
    isolable = model.IsolabilityAnalysis() == 0
    return len(model.DetectabilityAnalysis()[0]), (isolable & isolable.T).sum() // 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["small_town", "star", "grid", "net3"])
def test_counts_equal_those_of_the_fault_diagnosis_toolbox(request, name):
    toolbox = pytest.importorskip("faultdiagnosistoolbox", reason="needs faultdiagnosistoolbox, from the dev extra")
    net, random = request.getfixturevalue(name), np.random.default_rng(0)
    sites = [*(f"pressure:{one}" for one in net.junction_ids), *(f"flow:{one}" for one in net.link_ids)]
    for size in (2, 5) if name == "net3" else (1, 2, 3, 5):
        layout = random.choice(sites, size, replace=False).tolist()
        assert pairs(net, layout) == by_toolbox(toolbox, net, layout)


def test_one_sensor_isolates_nothing_as_in_the_paper(grid):
    assert pairs(grid, ["J-20"]) == (30, 0)


def test_sensors_at_the_three_ends_isolate_every_pair(star):
    found = leakkit.place(star, 3, method="structural")
    assert found.figures["isolable_pairs"] == found.details["pairs"] == math.comb(13, 2)


def test_the_exact_search_equals_brute_force(net3):
    listed = [f"pressure:{name}" for name in net3.junction_ids[3::11]]
    found = leakkit.place(net3, 4, method="structural", candidates=listed, search="exact")
    for size, layout in found.curve["sensors"].items():
        assert pairs(net3, layout) == max(pairs(net3, one) for one in itertools.combinations(listed, size))


def test_a_sensor_that_adds_nothing_is_told(star):
    assert "3 sensors does at least as well" in leakkit.place(star, 4, method="structural").notes[0]
