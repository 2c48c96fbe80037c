"""Follows a tutorial as a reader would: it saves each file that the page gives, and types each command into a shell.

`python -m tests.tutorials` tries all of them with the `leakkit` that is on the path, such as one from a wheel.
"""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

TUTORIALS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.md"))
_FENCE = re.compile(r"(?:Save\sthis\sas\s`(?P<file>[^`]+)`:\n\n)?^```(?P<language>\w+)\n(?P<body>.*?)^```", re.S | re.M)


@dataclass(frozen=True)
class Output:
    """What the page says that a command prints, where it says so, and what the command did print."""

    shown: str
    span: tuple[int, int]
    printed: str

    @property
    def unknown_words(self):
        """Numbers and IDs are left out, as they can differ a little between machines."""
        return _words(self.shown) - _words(self.printed)


def _words(text):
    return {word.removesuffix("s") for word in re.findall(r"\b[A-Za-z]+\b", text)}


def follow(page, folder, env=None):
    """Yields an `Output` for each text block, which shows the output of the command before it."""
    printed = ""
    for block in _FENCE.finditer(page.read_text(encoding="utf-8")):
        if block["file"]:
            Path(folder, block["file"]).write_text(block["body"], encoding="utf-8")
        elif block["language"] == "text":
            yield Output(block["body"], block.span("body"), printed)
        else:
            assert block["language"] == "sh", block[0]
            for line in block["body"].splitlines():
                done = subprocess.run(line, shell=True, cwd=folder, env=env, capture_output=True, encoding="utf-8")
                assert done.returncode == 0, (line, done.stderr)
                printed = done.stdout


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        with TemporaryDirectory() as empty:
            for output in follow(tutorial, empty):
                assert not output.unknown_words, output
        print(f"{tutorial.name} runs.")
