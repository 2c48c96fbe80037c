"""Archives, compressed files and Parquet."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from leakkit import ScadaError
from leakkit.scada.files import limits


def zipped(members, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(table):
    data = io.BytesIO()
    table.to_excel(data)
    return data.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a.csv": data})])
@pytest.mark.parametrize("content", [lambda table: table.to_csv().encode("utf-16"), pd.DataFrame.to_parquet, workbook])
def test_each_packing_of_each_format(pack, content, table, read, same):
    same(read(pack(content(table))))


def test_a_compressed_file_is_named_after_its_sensor(table, write, read):
    values = table["n105"].rename("Value").to_csv().encode()
    for name, content in [("n105.csv.gz", gzip.compress(values)), ("n105.zip", zipped({"export.csv": values}))]:
        assert read(write(content, name)).readings["pressure:n105"].tolist() == table["n105"].tolist()


def test_an_archive_of_loggers_with_folders_and_clutter(table, read, same):
    own = {name: table[name].rename("Value").to_csv() for name in table}
    members = {
        "October/": "",
        "October/n1.csv": own["n1"],
        "October\\n105.txt": own["n105"],
        "October/n288.csv.gz": gzip.compress(own["n288"].encode()),
        "more.zip": zipped({"T1.csv": own["T1"], "p227.csv": own["p227"]}),
        "__MACOSX/October/._n1.csv": b"\0\5\26\7" + bytes(200),
        "October/.DS_Store": b"\0\0\0\1Bud1",
        "README.txt": "Exported for the leakage team.\nCall us if anything is missing.\n",
        "map.png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
        "logger.cfg": b"\1\0\2\0\0\0\3" * 20,
        "empty.csv": "",
    }
    scada = read(zipped(members))
    same(scada)
    left_out = ["README.txt", "map.png", "logger.cfg", "empty.csv"]
    assert len(scada.notes) == len(left_out)
    assert all(any(f"scada.csv/{name}" in note for note in scada.notes) for name in left_out)


def test_a_member_takes_the_date_order_of_the_others(table, read, same):
    days = {f"{day}.csv": rows.to_csv(date_format="%d/%m/%Y %H:%M") for day, rows in table.groupby(table.index.day)}
    same(read(zipped(days)))
    with pytest.raises(ScadaError, match=r"scada\.csv/12\.csv, line 2: .* is ambiguous"):
        read(zipped({"12.csv": days["12.csv"]}))


def test_a_member_can_be_ignored(table, read, same):
    archive = zipped({"scada.csv": table.to_csv(), "x/weather.csv": table["n1"].rename("rain").to_csv()})
    with pytest.raises(ScadaError, match=r"x/weather\.csv: 'rain' is unknown"):
        read(archive)
    scada = read(archive, ignore=["weather*"])
    same(scada)
    assert "weather.csv, whose name matches --ignore" in scada.notes[0]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped({"a.csv": data})])
def test_a_bomb_is_refused(pack, read, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**20)
    with pytest.raises(ScadaError, match="unpacks to more than the limit of 1 MiB"):
        read(pack(b"\n" * 2**21))


def test_nesting_and_many_members_gain_a_bomb_nothing(read, table, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**20)
    inner = gzip.compress(b" " * 400_000)
    with pytest.raises(ScadaError, match="unpacks to more"):
        read(zipped({f"{number}.csv.gz": inner for number in range(3)}))
    data = table.to_csv().encode()
    for _ in range(limits.MAX_NESTING + 1):
        data = gzip.compress(data)
    with pytest.raises(ScadaError, match="within one another"):
        read(data)
    monkeypatch.setattr(limits, "MAX_MEMBERS", 2)
    with pytest.raises(ScadaError, match="limit of 2 files"):
        read(zipped(dict.fromkeys("abc", "")))
    with pytest.raises(ScadaError, match="unpacks to 3 MiB"):
        read(pd.DataFrame({"n1": np.zeros(3 * 2**20, bool)}).to_parquet(compression="zstd"))


def test_refusals_name_the_cause(table, read):
    text = table.to_csv().encode()
    locked, other_method = bytearray(zipped({"a.csv": text})), bytearray(zipped({"a.csv": text}))
    directory = locked.index(b"PK\x01\x02")
    locked[directory + 8] |= 1
    other_method[directory + 10] = 9  # Deflate64
    tar = io.BytesIO()
    with tarfile.open(fileobj=tar, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    for content, message in [
        (bytes(locked), r"a\.csv: the file is protected by a password"),
        (bytes(other_method), "method of compression"),
        (zipped({}), "holds no files"),
        (zipped({"report.pdf": "%PDF-1.4"}), r"no readings.*report\.pdf"),
        (zipped({"a.csv": text[:900] + b"\0" + text[900:]}), "zero byte"),
        (tar.getvalue(), "this is a tar file"),
        (gzip.compress(text)[:-20], "gzip file is damaged or cut short"),
        (table.to_parquet()[:-20], "Parquet file is damaged or cut short"),
        (b"PARE\x15\0" + bytes(40) + b"PARE", "encrypted"),
        (table.assign(n1=[[1, 2]] * len(table)).to_parquet(), "'n1' holds lists"),
        (table[:0].to_parquet(), "no rows"),
    ]:
        with pytest.raises(ScadaError, match=rf"scada\.csv.*{message}"):
            read(content)


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, lambda data: zipped({"a.csv": data})])
def test_a_changed_byte_never_changes_the_readings(pack, table, read, same):
    data, rng, refused = pack(table.to_csv().encode()), np.random.default_rng(0), 0
    for at in [*rng.integers(len(data), size=20), *range(len(data) - 80, len(data), 3)]:
        try:
            same(read(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]))
        except ScadaError:
            refused += 1
    assert refused >= 15


def test_parquet_as_databases_write_it(long, read, same, expected):
    same(read(long.astype({"tag": "category"}).to_parquet(index=False)))
    same(read(long.assign(tag=long["tag"].map(str.encode)).to_parquet(index=False)))
    same(read(long.astype(str).to_parquet(index=False)))
    zoned = read(long.assign(Timestamp=long["Timestamp"].dt.tz_localize("Europe/Nicosia")).to_parquet())
    assert zoned.clock(zoned.readings.index).equals(expected.index)


def test_a_heading_that_starts_like_a_format_is_text(table, read, same):
    same(read("PARENT ZONE 7\n" + table.to_csv()))
