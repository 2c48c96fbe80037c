import io
import sys

import pytest

import leakkit
from leakkit._progress import tracked

CUT_OFF = "[JUNCTIONS]\nA 0 1\nB 0 0\n[RESERVOIRS]\nR 50\n[PIPES]\nP R A 100 200 100\nQ A B 100 200 100 0 CLOSED\n"


@pytest.mark.parametrize("function", [leakkit.solve, leakkit.run, leakkit.solve_batch, leakkit.simulate])
def test_a_warning_points_at_the_users_own_line(function, tmp_path):
    (tmp_path / "net.inp").write_text(CUT_OFF)
    with pytest.warns(leakkit.LeakkitWarning, match="cut off B") as caught:
        function(tmp_path / "net.inp")
    assert {one.filename for one in caught} == {__file__}


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_loop_that_ends_early_leaves_the_terminal_to_the_next_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    for item in tracked("First", range(5), 5):
        if item == 2:
            break
    assert list(tracked("Second", "abc", 3)) == ["a", "b", "c"]
    assert "First" in sys.stderr.getvalue()
    assert "Second" in sys.stderr.getvalue()
