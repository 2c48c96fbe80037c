import json

import pandas as pd
import pytest

from leakkit import OptionError, ScadaError, _files


def decode(data, encoding=None):
    return _files.decode(data, "a.csv", encoding=encoding, error=ScadaError)


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_guess(codec):
    assert decode("Straße;m³\r\n1;2\r3;4\n\x1a".encode(codec)) == ("Straße;m³\n1;2\n3;4\n", None)


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        ("Straße;Füllstand m³", "cp1252"),
        ("Давление на входе;Уровень воды в резервуаре;Расход насосной станции", "cp1251"),
    ],
)
def test_code_pages_are_guessed_and_named(text, codec):
    assert decode(text.encode(codec)) == (text, codec)


def test_a_given_encoding():
    assert decode("Łódź".encode("cp1250"), "cp1250") == ("Łódź", None)
    with pytest.raises(ScadaError, match=r"a\.csv, line 2: the text is not valid utf-8"):
        decode(b"a\n\xff", "utf-8")
    for wrong in ("klingon", 7, "a\0"):
        with pytest.raises(OptionError, match="encoding"):
            decode(b"a", wrong)


def test_read_bytes(tmp_path):
    (tmp_path / "a").write_bytes(b"12345")
    assert _files.read_bytes(tmp_path / "a", limit=5, error=ScadaError) == b"12345"
    for name, message in [("a", "larger than"), ("b", "no such file"), ("", "folder"), ("a/b", "cannot be read")]:
        with pytest.raises(ScadaError, match=message):
            _files.read_bytes(tmp_path / name, limit=4, error=ScadaError)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new" / "a.json"
    _files.write_json(path, {"a": 1})
    with pytest.raises(ValueError, match="JSON"):
        _files.write_json(path, {"a": float("nan")})
    assert json.loads(path.read_text()) == {"a": 1}
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(OptionError, match="cannot be written"):
        _files.write_json(path / "b.json", {})


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=pipe": ["=1+1", "@x", "p1"], "flow": [-1.5, 2, 3]})
    before = table.copy()
    _files.write_csv(tmp_path / "a.csv", table)
    assert (tmp_path / "a.csv").read_text() == "'=pipe,flow\n'=1+1,-1.5\n'@x,2\np1,3\n"
    pd.testing.assert_frame_equal(table, before)


def test_a_letter_of_a_code_page_pasted_into_utf8():
    assert decode("Mühlweg;Füllstand;Größe;".encode() + b"S\xfcd")[0] == "Mühlweg;Füllstand;Größe;Süd"
