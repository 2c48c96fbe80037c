"""Printing results, and writing them under --out.

All that is printed is plain text, so no ID is ever read as markup or as a terminal's control code.
"""

import datetime as dt
import json
import numbers
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from leakkit._json import plain
from leakkit._text import visible
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.network import Network

PAGE = "report.html"
MAX_ROWS = 40  # of a printed table: about a screen
Crs = Annotated[
    str | None,
    Option(
        "--crs",
        metavar="CODE",
        help="The model's coordinate system, such as EPSG:32636. The files of --out then give longitude and latitude.",
    ),
]


def print_result(*lines: str) -> None:
    """Print lines of the result."""
    print(visible("\n".join(lines)))


def print_written(files: Sequence[Path]) -> None:
    if files:
        print_result(f"Wrote {', '.join(map(str, files))}.")


def print_message(text: str) -> None:
    """Print what is not the result, on standard error."""
    print(visible(text), file=sys.stderr)


def print_notes(notes: Iterable[str], warnings: Iterable[str] = ()) -> None:
    for kind, texts in (("Note", notes), ("Warning", warnings)):
        for text in texts:
            print_message(f"{kind}: {text}")


def print_json(content: Any) -> None:
    print(json.dumps(plain(content), indent=2, allow_nan=False))


def print_table(columns: Mapping[str, str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns. `columns` maps each heading to a format such as ".1f", or to "" for text."""
    from rich.cells import cell_len

    formats = list(columns.values())
    lines = [list(columns), *([_cell(*pair) for pair in zip(row, formats, strict=True)] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [gap + cell if form else cell + gap for cell, gap, form in zip(line, gaps, formats, strict=True)]
        print(("  " + "  ".join(cells)).rstrip())


def print_rest(count: int, shown: int, ending: str) -> None:
    if count > shown:
        print_result(f"  And {count - shown:,} more{ending}.")


def out_files(out: Path | None, names: Iterable[str], inputs: Iterable[str | Path | None]) -> list[Path]:
    """The paths of `names` under --out, or none without it. Call it before the work, as it refuses a bad folder."""
    if out is None:
        return []
    try:
        nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
        if not nearest.is_dir():
            raise OptionError(f"--out {out}: {nearest} is not a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise OptionError(f"--out {out}: {nearest} cannot be written to.")
        paths, given = [out / name for name in names], [one for one in inputs if one and os.path.exists(one)]  # noqa: PTH110
        for path in paths:
            if path.exists() and any(path.samefile(one) for one in given):
                raise OptionError(f"--out {out} would write over the input {path}. Choose another folder.")
    except OSError as cause:
        raise OptionError(f"--out {out}: cannot be written ({cause.strerror or cause}).") from None
    return paths


def _cell(value: Any, form: str) -> str:
    if value is None or value != value:
        return "-"
    if isinstance(value, dt.datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    return format(value, form) if isinstance(value, numbers.Real) else visible(str(value)).replace("\n", " ")


def check_crs(crs: str | None, net: "Network", out: Path | None) -> None:
    """Call it before the work, so that a wrong code costs no wait."""
    if crs is None:
        return
    from leakkit.report.geojson import to_wgs84

    if out is None:
        raise OptionError("--crs converts the files under --out. Give --out too.")
    to_wgs84(net, crs)


def save(result: Any, out: Path, geojson: str | None = None, crs: str | None = None) -> None:
    from leakkit import report

    if geojson is not None:
        report.write_geojson(result, out / geojson, crs=crs)
    report.write_report(result, out / PAGE, crs=crs)


def print_changes(changes: Any) -> None:
    if changes is not None and len(changes):
        print_result("", "Changes that are not leaks:")
        columns = dict.fromkeys(("Change", "Likeliest at", "Start", "Detected", "Ended"), "")
        print_table(columns, changes.itertuples(index=False))
