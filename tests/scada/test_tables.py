import zipfile

import numpy as np
import pandas as pd
import pytest

from leakkit import LeakkitWarning, ScadaError, load
from leakkit.scada.side_tables.tables import find_ids, read_table

PRIORS = {"required": ["pipe"], "text": ["pipe"], "numbers": ["weight"], "aliases": {"link": "pipe"}}


@pytest.mark.parametrize(
    "text",
    [
        "pipe,weight\n007,1.5\n10,\n",
        "Break history\n\n LINK ;Weight\n007;1,5\n;\n10;\n\nEnd of list\n",
        "weight\tnote\tPipe\n1.5\told main\t007\n\t\t10",
    ],
)
def test_ids_stay_text_and_numbers_become_floats(write, text):
    table = read_table(write(text), notes=[], **PRIORS)
    assert table["pipe"].tolist() == ["007", "10"]
    np.testing.assert_array_equal(table["weight"], [1.5, np.nan])


def test_frames_workbooks_and_single_columns(write, tmp_path):
    frame = pd.DataFrame({"pipe": [10, 20], "weight": [1, 2]})
    frame.to_excel(tmp_path / "priors.xlsx", index=False)
    for source in (frame, frame.set_index("pipe"), tmp_path / "priors.xlsx", write("pipe\n10\n20\n")):
        assert read_table(source, **PRIORS)["pipe"].tolist() == ["10", "20"]
    assert read_table(write("pipe,weight\n"), **PRIORS).empty


def test_a_last_row_is_not_taken_for_a_footer(write):
    assert read_table(write("pipe,weight\np1,1\np2,2\nold main,\n"), **PRIORS)["pipe"].tolist()[-1] == "old main"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("street,weight\nHigh,1\n", "no column is named pipe"),
        ("pipe,weight\np1,1\np2,heavy\n", "line 3: weight must be a number"),
        ("pipe,Pipe\np1,p2\n", "more than one column"),
        ("pipe,weight\np1,1,5\n", "line 2: the row has more cells"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(ScadaError, match=message):
        read_table(write(text), **PRIORS)


def test_a_wrong_id_is_told_with_its_line(write, ltown):
    def find(rows):
        return find_ids(ltown, "pipe", read_table(write(f"pipe,weight\n{rows}"), **PRIORS)["pipe"])

    assert ltown.link_ids[find("p7,1\np2,1\n")].tolist() == ["p7", "p2"]
    assert len(find("")) == 0
    for name, message in [("PUMP_1", "no pipe 'PUMP_1'. It is a pump"), ("", "names no pipe")]:
        with pytest.raises(ScadaError, match=f"line 3: .*{message}") as caught:
            find(f"p7,1\n{name},1\nnowhere,1\n")
        assert caught.value.ids == (name,)


REPAIRS = {
    "required": ["pipe", "time"],
    "text": ["pipe"],
    "times": ["time"],
    "aliases": {"end": "time", "repair": "time", "date": "time"},
}
TIMES = ["2024-03-15T20:30:00", "2024-07-04T09:00:00"]


@pytest.mark.parametrize(
    "text",
    [
        "pipe,date,time\np1,2024-03-15,20:30\np2,2024-07-04,9:00\n",
        "Time,Pipe,Date\n8:30 PM,p1,3/15/2024\n9:00 AM,p2,7/4/2024\n",
        "pipe;Datum;Uhrzeit\n-;TT.MM.JJJJ;hh:mm\np1;15.03.24;20:30:00\np2;04.07.24;09:00:00\n",
        "pipe,Repair date,Repair time\np1,15 Mar 2024,2030\np2,4 Jul 2024,900\n",
        "pipe,date,time\np1,45366,0.854166667\np2,45477,0.375\n",
        "pipe,date,time\np1,20240315,2030\np2,20240704,0900\n",
        "pipe,Start date,Start time,End date,End time\np1,1/3/24,1:00,15/3/2024,20:30\np2,1/3/24,2:00,4/7/2024,9:00\n",
        "pipe,time\np1,45366.85417\np2,45477.375\n",
        "pipe,time\np1,45366.85417\np2,2024-07-04 09:00\n",
        "pipe,Timestamp (local)\np1,15/03/2024 20:30\np2,04/07/2024 09:00\n",
        "pipe,date,time\np1,2024-03-15,2024-03-15 20:30\np2,2024-07-04,2024-07-04 09:00\n",
    ],
)
def test_spellings_of_times(write, text):
    assert read_table(write(text), notes=[], **REPAIRS)["time"].tolist() == TIMES


def test_a_workbooks_dates_and_clocks(tmp_path):
    stamps = pd.to_datetime(TIMES)
    frame = pd.DataFrame({"pipe": [1, 2], "date": stamps.normalize(), "time": stamps.time})
    frame.to_excel(tmp_path / "repairs.xlsx", index=False)
    for source in (frame, tmp_path / "repairs.xlsx"):
        assert read_table(source, **REPAIRS)["time"].tolist() == TIMES


@pytest.mark.parametrize(
    ("text", "offset"),
    [
        ("pipe,time\np1,1710534600\n", "+00:00"),
        ("pipe,time\np1,2024-03-15T20:30-03:30\n", "-03:30"),
        ("pipe,Time (UTC+1)\np1,2024-03-15 20:30\n", "+01:00"),
        ("Time zone: UTC-5\npipe,time\np1,2024-03-15 20:30\n", "-05:00"),
        ("pipe,time_utc\np1,2024-03-15 20:30\n", "+00:00"),
        ("pipe,time\n,UTC\np1,2024-03-15 20:30\n", "+00:00"),
        ("pipe,date,time (Europe/Nicosia)\np1,2024-03-15,20:30\n", "+02:00"),
    ],
)
def test_offsets(write, text, offset):
    assert read_table(write(text), notes=[], **REPAIRS)["time"].tolist() == [TIMES[0] + offset]


def test_a_time_of_day_never_goes_with_another_events_date(write):
    text = "pipe,Repair date,Reported time\np1,2024-03-15,20:30\n"
    assert read_table(write(text), **REPAIRS)["time"].tolist() == ["2024-03-15T00:00:00"]


def test_dates_count_where_no_time_of_day_was_filled_in(write):
    with pytest.warns(LeakkitWarning, match="line 2: there is a date but no time of day"):
        table = read_table(write("pipe,date,time\np1,2024-03-15,\n"), **REPAIRS)
    assert table["time"].tolist() == ["2024-03-15T00:00:00"]


def test_the_order_of_day_and_month(write):
    path = write("pipe,time\np2,04/07/2024 09:00\n")
    with pytest.raises(ScadaError, match=r"line 2: .* is ambiguous.*--date-order"):
        read_table(path, **REPAIRS)
    assert read_table(path, usual_order="dmy", **REPAIRS)["time"].tolist() == TIMES[1:]
    path, notes = write("pipe,time\np1,03/15/2024 20:30\np2,07/04/2024 09:00\n"), []
    assert read_table(path, usual_order="dmy", notes=notes, **REPAIRS)["time"].tolist() == TIMES
    assert "not day first" in notes[0]
    with pytest.raises(ScadaError, match="no date with the day first"):
        read_table(path, date_order="dmy", **REPAIRS)
    leaks = read_table(write("start,end\n04/07/2024 09:00,15/08/2024 09:00\n"), times=["start", "end"])
    assert leaks["start"].tolist() == TIMES[1:]


def test_a_time_that_cannot_be_read_is_told_with_its_line(write):
    with pytest.raises(ScadaError, match=r"line 3: time must be a date and time.*'last week'"):
        read_table(write("pipe,time\np1,2024-03-15\np2,last week\n"), **REPAIRS)


def test_a_row_of_units_must_agree_with_the_names(write):
    def read(units):
        text = f"pipe,diameter,flow,delay\n-,{units}\np1,20,3,15\n"
        return read_table(write(text), text=["pipe"], numbers=["diameter_m", "diameter_mm", "flow_lps"], notes=[])

    assert read("[mm],l/s,min").iloc[0].tolist() == ["p1", 20, 3, "15"]
    assert list(read("mm,l/s,-")) == ["pipe", "diameter_mm", "flow_lps", "delay"]
    assert list(read("m,m3/h,-")) == ["pipe", "diameter_m", "flow (m3/h)", "delay"]


def test_each_row_that_is_left_out_is_named(write, tmp_path):
    notes = []
    table = read_table(write("p0,1\npipe,weight\n-,-\np1,1\n# p2,2\np3,3\n\nEnd of list\n"), notes=notes, **PRIORS)
    assert table["pipe"].tolist() == ["p1", "p3"]
    assert [note.partition("left out ")[2] for note in notes] == [
        "line 1, above the header.",
        "line 3, as a row of units.",
        "lines 5, 8, as a remark.",
    ]
    with pd.ExcelWriter(tmp_path / "priors.xlsx") as book:
        for year in ("2023", "2024"):
            table.to_excel(book, sheet_name=year, index=False)
    with pytest.warns(LeakkitWarning, match="Left out .*sheet '2024'"):
        read_table(tmp_path / "priors.xlsx", **PRIORS)


def test_containers(tmp_path):
    frame = pd.DataFrame({"pipe": ["007", "10"], "weight": [1.5, 2.0]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv.gz", index=False)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for row in range(2):
            archive.writestr(f"{row}.csv", frame[row : row + 1].to_csv(index=False))
    for name in ("a.parquet", "a.csv.gz", "a.zip"):
        assert read_table(tmp_path / name, **PRIORS).to_dict("list") == frame.to_dict("list")


def test_ids_as_a_spreadsheet_left_them(write):
    pipes = "".join(f"{name} R 7 100 200 100\n" for name in ("007", "123", "Main", "01", "001"))
    net = load(write(f"[JUNCTIONS]\n7 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\n{pipes}", "net.inp"))

    def find(*names):
        return net.link_ids[find_ids(net, "pipe", read_table(write("\n".join(["pipe", *names])), **PRIORS)["pipe"])]

    assert find("7", "123.0", "MAIN", "01").tolist() == ["007", "123", "Main", "01"]
    with pytest.raises(ScadaError, match="line 2: '1' could be 01 or 001"):
        find("1")
