"""Finding or downloading the SCADA files of BattLeDIM 2020."""

import hashlib
import os
import re
import warnings
import zipfile
from pathlib import Path

from leakkit._progress import progress
from leakkit._types import PathLike
from leakkit.errors import LeakkitWarning, ScadaError

ZENODO = "https://zenodo.org/records/4017659/files"
UNITS = {"pressure": "m", "level": "m", "flow": "m3/h", "demand": "L/h"}
_WORKBOOKS = ("2018_SCADA.xlsx", "2019_SCADA.xlsx")
_TABLES = ("Pressures", "Flows", "Levels", "Demands")
_NAME = re.compile(rf"(\d{{4}})_SCADA(?:_({'|'.join(_TABLES)})\.csv|\.xlsx)", re.IGNORECASE)


def scada_files(source: PathLike) -> list[Path]:
    """The files of each year in a folder, or those downloaded from an address."""
    if isinstance(source, str) and re.match("https?://", source, re.IGNORECASE):
        return _downloaded(source.rstrip("/"))
    years: dict[str, dict[str, Path]] = {}
    try:
        for path in sorted(Path(source).iterdir()):
            if found := _NAME.fullmatch(path.name):
                years.setdefault(found[1], {})[(found[2] or "").title()] = path
    except (OSError, ValueError) as cause:
        raise ScadaError(
            f"{source}: this is no folder that can be read ({getattr(cause, 'strerror', cause)})."
        ) from None
    if not years:
        raise ScadaError(f"{source}: no file is named like 2018_SCADA.xlsx or 2018_SCADA_Pressures.csv.")
    return [path for year, files in years.items() for path in _of_year(source, year, files)]


def _of_year(folder: PathLike, year: str, files: dict[str, Path]) -> list[Path]:
    """The four CSV files, which are the quicker to read, or else the workbook."""
    missing = [f"{year}_SCADA_{name}.csv" for name in _TABLES if name not in files]
    if missing and "" in files:
        return [files[""]]
    if any(name not in files for name in _TABLES[:3]):
        raise ScadaError(f"{folder}: there is no {year}_SCADA.xlsx, and no {' or '.join(missing)}.")
    if missing:
        warnings.warn(
            f"{folder}: there is no {missing[0]}, so no customer meter is used.", LeakkitWarning, stacklevel=2
        )
    return [files[name] for name in _TABLES if name in files]


def _downloaded(address: str) -> list[Path]:
    import pooch

    folder = Path(os.environ.get("LEAKKIT_DATA") or pooch.os_cache("leakkit"))
    folder /= f"battledim-{hashlib.sha256(address.encode()).hexdigest()[:8]}"
    advice = "Save the files in a folder, and give that with --data (data=)."
    with progress("Downloading", len(_WORKBOOKS)) as advance:
        for name in _WORKBOOKS:
            try:
                pooch.retrieve(f"{address}/{name}?download=1", None, name, folder)
            except (OSError, ValueError) as cause:
                reason = getattr(getattr(cause, "response", None), "status_code", type(cause).__name__)
                raise ScadaError(
                    f"{address}/{name} could not be downloaded into {folder} ({reason}). {advice}"
                ) from None
            if not zipfile.is_zipfile(folder / name):
                (folder / name).unlink()  # or the next run would take a server's error page for the workbook
                raise ScadaError(f"{address}/{name} gave something that is no whole workbook. {advice}")
            advance(1)
    return [folder / name for name in _WORKBOOKS]
