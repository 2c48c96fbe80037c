"""Each example notebook runs from top to bottom, and shows what its text says."""

import re

import pytest

from tests.notebooks import NOTEBOOKS, executed

CLAIMS = {
    "inflows-to-step-test": [r"Start with p227 \+ p235", "2024-01-16 0", "The true pipe is in the search area: True"],
    "monte-carlo-batches": [r"in head \(mm\)( +0\.\d+){3}\n", r"scenarios compared( +200\.0+){3}\n"],
    "five-methods": [rf"\n{method} +\d" for method in ("bayes", "angle", "regularised", "poulakis", "evidence")],
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path, request, monkeypatch):
    if "C-Town" in path.read_text(encoding="utf-8"):  # which it would otherwise download
        monkeypatch.setenv("LEAKKIT_DATA", str(request.getfixturevalue("reference") / "networks"))
    outputs = [output for cell in executed(path, tmp_path).cells for output in cell.get("outputs", [])]
    text = "\n".join(output.get("text") or output["data"].get("text/plain", "") for output in outputs)
    assert [claim for claim in CLAIMS[path.stem] if not re.search(claim, text)] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
