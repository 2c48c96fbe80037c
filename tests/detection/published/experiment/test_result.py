import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leakkit

# Written by release 0.1.0. Never write it again: every later release must open it as it is.
VERSION_1 = Path(__file__).with_name("version_1.npz")


def made_up(sensors, sites, below, counts=None):
    """An experiment from scenarios × sensors × nights × 5 hours of signs."""
    counts = np.ones_like(below[:, 0]) if counts is None else counts
    return leakkit.Experiment(
        "made up",
        leakkit.read_experiment(VERSION_1).settings | {"hours": [1, 6], "nights": below.shape[2]},
        pd.Index(sensors),
        pd.DataFrame({"site": sites, "leak_flow": 0.0}),
        _fingerprint="",
        _below=np.packbits((below & counts[:, None]).reshape(*below.shape[:2], -1), axis=2),
        _matched=np.packbits(counts.reshape(len(below), -1), axis=1),
    )


@pytest.fixture(scope="module")
def signs():
    random, sites = np.random.default_rng(0), np.array([""] * 30 + ["a", "b"] * 15)
    below = random.random((60, 3, 9, 5)) < np.where(sites == "", 0.55, 0.75)[:, None, None, None]
    counts = random.random((60, 9, 5)) < 0.95
    return made_up(list("abc"), sites, below, counts), below & counts[:, None], counts, sites


def test_ratios_equal_a_plain_count(signs):
    experiment, below, counts, sites = signs
    used = np.s_[..., :7, [1, 3]]
    chance = stats.binom.sf(below[used].sum(axis=(2, 3)) - 1, counts[used].sum(axis=(1, 2))[:, None], 0.5)
    alarm = (chance[:, [0, 2]] < 0.1).any(axis=1)
    found = experiment.ratios(["pressure:a", "c"], hours=(2, 6), interval=2, nights=7, significance=0.1, sites="b")
    assert found.tolist() == pytest.approx([alarm[sites == ""].mean(), 1 - alarm[sites == "b"].mean()])
    assert found.between(0.05, 0.95).all()
    assert experiment.ratios([]).tolist() == [0, 1]


def test_the_thesiss_24_schedules_and_the_best_of_them(signs):
    table = signs[0].schedules()
    assert table.groupby("interval")["nights"].min().to_dict() == {1: 1, 2: 2, 3: 3}
    points = list(zip(table["false_positive"], table["false_negative"], strict=True))
    assert len(points) == 24
    beaten = [any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points) for p in points]
    assert (~table["non_dominated"]).tolist() == beaten
    (nearest,) = table.index[table["nearest_ideal"]]
    assert np.hypot(*points[nearest]) == min(np.hypot(*p) for p in points)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"nights": 10}, "9 nights"), ({"hours": (0, 4)}, "1:00 to 6:00"), ({"sensors": "d"}, "no sensor 'd'")],
)
def test_only_what_was_stored_can_be_asked(signs, options, message):
    with pytest.raises(leakkit.OptionError, match=message):
        signs[0].ratios(**options)


def test_a_file_gives_back_the_experiment(signs, tmp_path):
    signs[0].save(tmp_path / "any name")
    back = leakkit.read_experiment(tmp_path / "any name")
    assert back.schedules().equals(signs[0].schedules())
    assert back.scenarios["site"].tolist() == signs[3].tolist()


def test_version_1_still_opens():
    found = leakkit.read_experiment(VERSION_1)
    assert (found.network, len(found.sensors), found.settings["leak_flow"]) == ("Net3", 5, 0.03)
    assert found.scenarios["site"].tolist() == [""] * 6 + ["109", "205"] * 3
    assert found.ratios().tolist() == [0, 0.5]


def rewritten(path, **changes):
    with np.load(VERSION_1, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)} | changes)
    return path


def test_a_later_version_is_named(tmp_path):
    with pytest.raises(leakkit.LeakkitError, match="version 2"):
        leakkit.read_experiment(rewritten(tmp_path / "x.npz", header={"version": 2}))


@pytest.mark.parametrize(
    "changes",
    [
        {"site": np.array([{}] * 12, dtype=object)},
        {"site": np.full(12, 9)},
        {"counts": np.zeros((12, 2), np.uint8)},
        {"below": np.zeros((12, 4, 2), np.uint8)},
        {"header": {"settings": {}}},
        {"header": {"format": "other"}},
    ],
)
def test_pickles_and_contradictions_are_refused(tmp_path, changes):
    with pytest.raises(leakkit.LeakkitError, match=r"x\.npz: this .*leakkit experiment.* damaged"):
        leakkit.read_experiment(rewritten(tmp_path / "x.npz", **changes))


def test_damage_is_refused_or_harmless(tmp_path):
    data, expected = VERSION_1.read_bytes(), leakkit.read_experiment(VERSION_1).p_values()
    assert zipfile.is_zipfile(io.BytesIO(data))
    for at in range(0, len(data), 7):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]):
            (tmp_path / "x.npz").write_bytes(damaged)
            try:
                assert leakkit.read_experiment(tmp_path / "x.npz").p_values().equals(expected)
            except leakkit.LeakkitError as error:
                assert "x.npz" in str(error)
