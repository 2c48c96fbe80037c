"""Where things are drawn."""

import dataclasses

import numpy as np
import pytest

import leakkit
from leakkit.report import geometry
from tests.conftest import ROOT
from tests.report.results import BENT, EAST, NORTH, SPACING, grid, grid_text, loaded


def moved(net, xy):
    nodes, links = dataclasses.replace(net.model.nodes, xy=xy), dataclasses.replace(net.model.links, vertices={})
    return dataclasses.replace(net, model=dataclasses.replace(net.model, nodes=nodes, links=links))


def test_the_middle_of_a_bent_pipe_is_half_way_along_it():
    first, last = np.hypot(20, 40), np.hypot(100, 40)
    middle = geometry.for_drawing(grid()).centres[len(grid().node_ids) + grid().link_ids.get_loc(BENT)]
    assert middle == pytest.approx(complex(EAST + 20 + (first + 80 + last) / 2 - first, NORTH - 40), abs=1e-6)


@pytest.mark.parametrize("xy", [np.nan, 0.0])
def test_a_computed_layout_recovers_a_grid_and_says_that_it_is_computed(xy):
    net = moved(grid(), np.full_like(grid().model.nodes.xy, xy))
    found, true = geometry.for_drawing(net), geometry.for_drawing(grid())
    apart = [np.abs(one.nodes[:, None] - one.nodes).ravel() for one in (found, true)]
    assert np.corrcoef(apart)[0, 1] > 0.98
    assert "computed" in found.note
    assert geometry.metres_per_unit(net, found) is None


def test_no_two_nodes_of_a_computed_layout_hide_each_other(net3):
    found = geometry.for_drawing(moved(net3, np.full_like(net3.model.nodes.xy, np.nan)))
    apart = np.abs(found.nodes[:, None] - found.nodes)[np.triu_indices(len(found.nodes), 1)]
    assert apart.min() > 0.02 * found.median_length


def test_parallel_pipes_do_not_push_their_ends_apart():
    text = grid_text(coordinates=False)
    twins = [f"twin{line}" for line in text.splitlines() if line.startswith("H1_")]
    single, double = (loaded(one) for one in (text, text.replace("[PATTERNS]", "\n".join([*twins, "[PATTERNS]"]))))
    lengths = [geometry.for_drawing(net).lengths[net.link_ids.get_loc("H1_2")] for net in (single, double)]
    assert lengths[1] == pytest.approx(lengths[0], rel=0.1)


@pytest.mark.filterwarnings("ignore::leakkit.LeakkitWarning")
def test_every_awkward_network_can_be_drawn(tmp_path):
    count = 0
    for path in sorted((ROOT / "tests/data/inp-cases").glob("*.inp")):
        try:
            net = leakkit.load(path)
        except leakkit.LeakkitError:
            continue
        assert np.isfinite(geometry.for_drawing(net).centres).all(), path
        leakkit.write_report(leakkit.solve(net), tmp_path / "report.html")
        count += 1
    assert count > 15


def test_a_node_without_coordinates_goes_among_its_neighbours():
    net = loaded(grid_text(without=["J2_2"]))
    found = geometry.for_drawing(net)
    assert abs(found.nodes[net.node_ids.get_loc("J2_2")] - complex(EAST + 400, NORTH + 400)) < SPACING / 2
    assert "1 of 26" in found.note


def test_a_node_left_at_the_origin_does_not_shrink_the_map(ltown):
    xy = ltown.model.nodes.xy + 4e6
    xy[7] = 0
    box = geometry.for_drawing(moved(ltown, xy)).extent()
    assert (box[2:] - box[:2]).max() < 4000


def test_the_scale_is_given_only_if_the_lengths_agree_with_it(net3):
    assert geometry.metres_per_unit(grid(), geometry.for_drawing(grid())) == pytest.approx(1)
    feet = moved(grid(), grid().model.nodes.xy / 0.3048)
    assert geometry.metres_per_unit(feet, geometry.for_drawing(feet)) == pytest.approx(0.3048)
    sketch = moved(net3, np.random.default_rng(0).random(net3.model.nodes.xy.shape))
    assert geometry.metres_per_unit(sketch, geometry.for_drawing(sketch)) is None


def test_degrees_are_drawn_so_that_a_square_is_square():
    net = moved(grid(), [10, 60] + (grid().model.nodes.xy - [EAST, NORTH]) / [55_600, 111_200])
    assert np.ptp(geometry.for_drawing(net).lengths) < 0.01 * geometry.for_drawing(net).median_length
