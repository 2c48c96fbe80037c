import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from leakkit import ScadaError, read_scada
from leakkit.scada.files import limits


@pytest.fixture
def book(tmp_path):
    def book(sheets, **options):
        with pd.ExcelWriter(tmp_path / "scada.xlsx", engine="openpyxl") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, **options)
        return tmp_path / "scada.xlsx"

    return book


def test_sheets_named_after_kind_and_unit(read, book, table, expected):
    sheets = {"Info": pd.DataFrame({"About": ["Made up", "for a test"]}), "Pressures (m)": table.iloc[:, :3]}
    sheets |= {
        "Demands (L_h)": table[["n1"]] * 10,
        "Flows (L_s)": table[["p227"]] / 3.6,
        "Levels (cm)": table[["T1"]] * 100,
    }
    scada = read(book(sheets | {"Sheet3": pd.DataFrame()}))
    pd.testing.assert_frame_equal(scada.readings[expected.columns], expected)
    np.testing.assert_allclose(scada.readings["demand:n1"], table["n1"] / 3.6e5)
    assert any("sheet 'Info': left out" in note for note in scada.notes)


def test_a_sheet_for_each_day_or_sensor(read, book, same, table):
    same(read(book({f"Day {day}": table[24 * day : 24 * day + 24] for day in range(3)}, startrow=3, startcol=2)))
    same(read(book({name: table[name].rename("Value") for name in table})))


def test_a_file_for_each_sensor(read, write, same, table):
    same(read([write(table[name].rename("Value").to_csv(), f"{name}.csv") for name in table]))


def test_long_sheets_and_dates_in_parts(read, book, same, table, long):
    same(read(book({"data": long}, index=False)))
    same(read(book({"data": table.assign(Date=table.index.date, Time=table.index.time)}, index=False)))


def test_the_1904_calendar_and_stamps_that_miss_the_second(read, tmp_path, same, table):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(["time", *table])
    for at, (time, *values) in enumerate(table.itertuples()):
        book.active.append([(time - pd.Timedelta(milliseconds=at % 7)).to_pydatetime(), *values])
    book.save(tmp_path / "mac.xlsx")
    same(read(tmp_path / "mac.xlsx"))


def test_numbers_as_headings(net3, book, table):
    frame = table[["n105", "n288"]].set_axis([15, 35], axis=1)
    assert list(read_scada(book({"a": frame}), net3).readings) == ["pressure:15", "pressure:35"]


def test_unknown_sheets_can_be_ignored(read, book, same, table):
    path = book({"SCADA": table, "Weather": table[["n1"]].rename(columns={"n1": "rain"})})
    with pytest.raises(ScadaError, match=r"sheet 'Weather'.*'rain' is unknown"):
        read(path)
    same(read(path, ignore=["weather"]))


def test_damaged_workbooks(read, book, table):
    data = book({"a": table}).read_bytes()
    for damaged in (data[: len(data) // 2], b"\xd0\xcf\x11\xe0" + bytes(600)):
        with pytest.raises(ScadaError, match="damaged"):
            read(damaged)


def test_a_workbook_that_unpacks_to_too_much(read, book, table):
    path = book({"a": table})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 2**25)
    with pytest.raises(ScadaError, match="unpacks to 32 MiB"):
        read(path)


def test_one_far_cell_does_not_fill_the_memory(read, book, table):
    path = book({"a": table})
    opened = openpyxl.load_workbook(path)
    opened.active["XFD1048576"] = 1
    opened.save(path)
    with pytest.raises(ScadaError, match="cells are more than the limit"):
        read(path)


def test_size_limits(read, tmp_path, table, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(ScadaError, match="larger than the limit"):
        read(tmp_path / "huge.csv")
    with pytest.raises(ScadaError, match="columns are more than"):
        read("time" + ",n1" * limits.MAX_COLUMNS + "\n")
    with pytest.raises(ScadaError, match="mostly empty"):
        read("time" + ",n1" * 9000 + "\n" + "2018-10-12,1\n" * 9000)
    monkeypatch.setattr(limits, "MAX_ROWS", 50)
    with pytest.raises(ScadaError, match="rows are more than"):
        read(table.to_csv())
