"""What becomes of a confirmed loss when a joint fit explains its water otherwise."""

from types import SimpleNamespace

import numpy as np
import pytest

from leakkit.detection.sequential.association import Association
from leakkit.detection.sequential.attribution import Hypothesis
from leakkit.detection.sequential.causes import DISMISSED, LEAK
from leakkit.detection.sequential.changes import Alarm, Change, Ramp
from leakkit.detection.sequential.components import Component, PastEstimate
from leakkit.detection.sequential.trajectories import Timeline, Trajectories

LINE, ONE = Timeline.of(1000, 2000, [], [], []), np.ones(1)
# Pipes 0 and 1 move the gauges of one zone in opposite ways. Pipe 2 is in another zone.
CHANNEL_MODEL = SimpleNamespace(
    zone_of=lambda link: [0, 0, 1][link],
    similarity=lambda link: np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 1]])[link],
    min_loss=lambda link, has_grown: 0.001,
)


def confirmed_loss(start):
    """In pipe 0. It has grown to 5 L/s."""
    loss = Change(LEAK, start, 1500, np.array([0]), ONE, ONE, 0.03, ramps=[Ramp(start, 0.005 / (2000 - start), 0.0)])
    loss.alarm = Alarm(start, 1500, 0.002, True, "pressure:A")
    return loss


def component(pipe, sizes, loss=None):
    """With `loss`, it is that older one."""
    reached, none = sizes[None] / sizes[-1], np.zeros(1, dtype=int)
    past = loss and PastEstimate(0, LEAK, loss.start, float(loss.grown(999)), 0.0, ONE, True)
    best = Hypothesis(LEAK, 50.0, sizes[-1], np.array([pipe]), ONE, ONE, 0.03)
    return Component(CHANNEL_MODEL, best, Trajectories(reached, reached, 0 * ONE, none, none), past=past)


def enter(loss, *found):
    known, changes = component(0, loss.grown(LINE.times - 1), loss if loss.start < 1000 else None), [loss]
    Association(changes, [loss], [], LINE, 3).enter({loss: known}, list(found), [one.flow for one in found])
    return changes


def rising(first, last):
    return np.interp(LINE.times, [1000, 2000], [first, last])


def test_a_loss_goes_on_elsewhere_in_its_zone_but_not_in_another():
    (moved,) = enter(confirmed_loss(1000), component(1, rising(0, 0.005)))
    assert moved.is_loss and moved.causes.tolist() == [1] and moved.size_at(1999) == pytest.approx(0.005)
    old, new = enter(confirmed_loss(1000), component(2, rising(0, 0.005)))
    assert old.kind == DISMISSED and new.kind == LEAK and not new.is_loss


def test_fits_do_not_wear_away_what_ran_before_the_window():
    loss = confirmed_loss(0)
    for _ in range(20):
        before = float(loss.grown(999))
        enter(loss, component(0, rising(0.9 * before, 0.9 * before + 0.0025), loss))
    assert loss.size_at(np.array([499, 999, 1999])) == pytest.approx([0.00125, 0.0025, 0.005])


def test_an_older_loss_follows_its_water_when_another_leak_takes_that_over():
    loss = confirmed_loss(980)
    (same,) = enter(loss, component(0, rising(1e-4, 1e-4), loss), component(1, rising(0, 0.005)))
    assert same.is_loss and same.causes.tolist() == [1] and same.size_at(1999) == pytest.approx(0.005)


def test_a_loss_never_starts_after_it_was_told():
    (loss,) = enter(confirmed_loss(1000), component(0, np.interp(LINE.times, [1600, 1700], [0, 0.005])))
    assert loss.start > loss.alarm.told and loss.confirmed_start == 1000
