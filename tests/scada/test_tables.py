import numpy as np
import pandas as pd
import pytest

from leakkit import ScadaError
from leakkit.scada.tables import find_listed, read_table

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
    table = read_table(write(text), **PRIORS)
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
        return find_listed(ltown, "pipe", read_table(write(f"pipe,weight\n{rows}"), **PRIORS)["pipe"])

    assert ltown.link_ids[find("p7,1\np2,1\n")].tolist() == ["p7", "p2"]
    assert len(find("")) == 0
    for name, message in [("PUMP_1", "no pipe 'PUMP_1'. It is a pump"), ("", "names no pipe")]:
        with pytest.raises(ScadaError, match=f"line 3: .*{message}") as caught:
            find(f"p7,1\n{name},1\nnowhere,1\n")
        assert caught.value.ids == (name,)
