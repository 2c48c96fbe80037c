"""Each tutorial runs word for word, prints what it shows, and comes to the true answer."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.tutorials import TUTORIALS, follow

# What the text of each tutorial tells the reader to expect.
CLAIMS = {
    "first-leak": ["Nothing looks wrong", r"2024-01-04 0[12]:00 .* sudden", "The likeliest pipe is p158"],
    "step-test": ["A night of steps", r"The likeliest pipe is p158 .* Search [1-6] pipes?, \d+ m"],
    "which-zone": ["Start with Town", r"Town +2024-01-22 0[1-3]:00", r"leakkit locate L-Town .* --since 2024-01-22"],
    "keep-watch": [r"[34]\.\d L/s is being lost in 1 place", "repaired 2024-01-13"],
}


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_the_tutorial_runs_word_for_word(page, tmp_path):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PYTHONUTF8": "1"}
    outputs = list(follow(page, tmp_path, env))
    assert [output for output in outputs if output.unknown_words] == []
    printed = "\n".join(output.printed for output in outputs)
    assert [claim for claim in CLAIMS[page.stem] if not re.search(claim, printed)] == []
