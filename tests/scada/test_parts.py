"""A table that is read in parts gives what it gives whole, wherever the parts are cut."""

import io
import re
import sys

import numpy as np
import pandas as pd
import pytest

from leakkit import LeakkitError, ScadaError, read_scada
from leakkit.scada.files import archives, limits
from leakkit.scada.large_tables import excerpt, parts

USUAL = {"n1": 28.5, "n105": 50.3, "n288": 52.6, "T1": 3.0, "p227": 990.0}
UNITS = {"n1": "m", "n105": "m", "n288": "m", "T1": "m", "p227": "L/min"}


@pytest.fixture
def in_parts(monkeypatch, ltown):
    """Read with parts of `size` bytes, and an excerpt so small that it leaves most rows out."""

    def read(path, size, **options):
        with monkeypatch.context() as patch:
            patch.setattr(limits, "PART_BYTES", size)
            patch.setattr(limits, "PART_CELLS", size // 8)
            patch.setattr(archives, "_BLOCK_BYTES", 4099)
            patch.setattr(excerpt, "HEAD_ROWS", 25)
            patch.setattr(excerpt, "SAMPLE_ROWS", 120)
            patch.setattr(parts, "MIN_PART_IN_EXCERPTS", 0)
            return read_scada(path, ltown, **options)

    return read


def outcome(read, *arguments, **options):
    try:
        return read(*arguments, **options)
    except LeakkitError as refusal:
        return re.sub(r" \([\d,]+ (of|such) .*?\)", "", str(refusal))  # a long file's counts are those of its excerpt


def assert_same(one, other):
    if isinstance(one, str) or isinstance(other, str):
        assert one == other
        return
    for name in ("readings", "sensors", "set_aside"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
    assert one.notes == other.notes
    assert one.clock(one.readings.index).equals(other.clock(other.readings.index))


def random_export(rng):
    """The bytes of a simulated export with a random layout, spelling and damage, and the options to read it with."""

    def chance(share=0.3):
        return rng.random() < share

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    is_long, separator = chance(0.7), pick(",", ";", "\t")
    mark = "." if separator == "," else pick(".", ",")
    start = pick("2018-10-08", "2018-10-24", "2018-03-22", "2018-01-02")  # to the 13th, daylight saving, ambiguous
    times = pd.date_range(start, periods=140 if is_long else 560, freq="h" if is_long else "15min", tz="Europe/Berlin")
    spelling = pick("%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M%z", "%d.%m.%y\0%H:%M")
    stamps = [time.strftime(spelling.replace("\0", "|")).split("|") for time in times]
    digits = pick(2, 3)  # with three, few cells show the decimal mark
    cells = {
        tag: [f"{value:.{digits}f}".replace(".", mark) for value in usual + rng.normal(0, usual / 200, len(times))]
        for tag, usual in USUAL.items()
    }
    if chance():
        cells["PUMP_1"] = ["0"] * len(times)
        cells["PUMP_1"][rng.integers(len(times))] = "ON"
    for _ in range(rng.integers(6)):
        cells[pick(*USUAL)][rng.integers(len(times))] = pick("", "#REF!", "-9999", "n/a", "Bad")
    header = ["Date", "Time"] if len(stamps[0]) == 2 else ["Timestamp"]
    if is_long:
        pairs = [(at, tag) for at in range(len(times)) for tag in cells]
        pairs = sorted(pairs, key=lambda pair: pair[1]) if chance(0.5) else pairs
        rows = [[*stamps[at], tag, cells[tag][at]] for at, tag in pairs]
        header += ["tag", "value"]
        if chance(0.5):
            header.append("unit")
            rows = [[*row, UNITS.get(row[-2], "")] for row in rows]
        if chance(0.5):
            header.append("quality")
            good, bad = pick(("192", "0"), ("good", "bad"), ("Good", "odd"))
            first = rng.integers(len(rows))
            rows = [[*row, bad if first <= at < first + 90 else good] for at, row in enumerate(rows)]
    else:
        header += list(cells)
        rows = [[*stamp, *(column[at] for column in cells.values())] for at, stamp in enumerate(stamps)]
    if chance():
        header.append("comment")
        rows = [[*row, ""] for row in rows]
        for _ in range(4):
            rows[rng.integers(len(rows))][-1] = pick(
                "geprüft", f'"valve{separator} 6"" main"', '"two\n\nlines"', '6" main'
            )
    if chance():
        first = rng.integers(len(rows))
        for row in rows[first : first + pick(1, 3, 12)]:
            row[0] = pick("2018-13-45 00:00", "")
    if chance(0.1):
        rows[rng.integers(len(rows))][len(stamps[0])] = pick("nowhere", "", '"n1')
    lines = [separator.join(row) for row in rows[:: -1 if chance(0.2) else 1]]
    for _ in range(rng.integers(4) * chance()):
        lines.insert(rng.integers(len(lines)), pick("", separator.join(header)))
    if not is_long and chance():  # another export below, with two sensors' columns the other way round
        swapped = [{"n105": "n288", "n288": "n105"}.get(name, name) for name in header]
        lines.insert(rng.integers(100, 400), separator.join(swapped))
    text = pick("\n", "\r\n").join([*["Export"] * chance(), separator.join(header), *lines, ""])
    text = text[: -pick(2, 4, 9)] if chance() else text
    options = {"timezone": "Europe/Berlin"} if chance(0.6) else {}
    return text.encode(pick("utf-8", "cp1252", "utf-16")), options


@pytest.mark.parametrize("seed", range(40))
def test_parts_give_what_the_whole_gives(seed, write, read, in_parts):
    rng = np.random.default_rng(seed)
    content, options = random_export(rng)
    path = write(content)
    assert_same(outcome(in_parts, path, int(rng.integers(500, 5000)), **options), outcome(read, path, **options))


def test_a_part_for_each_line(long, write, in_parts, same):
    same(in_parts(write(long.to_csv(index=False)), 1))


def test_only_the_last_row_shows_the_date_order_and_the_decimal_mark(write, in_parts):
    times = pd.date_range("2018-01-01 12:00", periods=12, freq="D")
    rows = [f"{time + pd.Timedelta(minutes=at):%m/%d/%Y %H:%M};p227;1,{at:03}" for time in times for at in range(1, 60)]
    rows.insert(400, "01/13/2018 12:00;p227;0,975")
    scada = in_parts(write("\n".join(["time;tag;value", *rows, ""])), 300, units={"flow": "L/s"})
    assert set(scada.readings.index.month) == {1}
    assert scada.readings["flow:p227"].between(0.9e-3, 1.1e-3).all()


def test_lines_keep_their_numbers_after_a_cell_of_several_lines(table, write, read, in_parts):
    lines = table.assign(comment="").to_csv().splitlines()
    lines[3] += '"checked\non site"'
    lines[60] = lines[60].replace("2018-10", "2018-19")
    path = write("\n".join([*lines, ""]))
    for scada in (read(path), in_parts(path, 100)):
        assert f"{path}: set aside line 62: without a readable time." in scada.notes


def test_parquet_in_batches(long, tmp_path, in_parts, same):
    long.to_parquet(tmp_path / "long.parquet", row_group_size=50)
    same(in_parts(tmp_path / "long.parquet", 900))


def test_lack_of_memory_is_an_error_that_names_the_file(long, write, in_parts, monkeypatch):
    monkeypatch.setattr(parts, "_SPARE_BYTES_PER_CELL", 2**50)
    with pytest.raises(ScadaError, match=r"scada\.csv: there is not enough memory"):
        in_parts(write(long.to_csv(index=False)), 500)


def test_progress_is_shown_on_a_terminal(long, write, in_parts, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    in_parts(write(long.to_csv(index=False)), 2000)
    assert "Reading" in sys.stderr.getvalue()
