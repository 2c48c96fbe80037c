"""Spreadsheet workbooks, read with calamine once their size is known to be safe."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from leakkit.errors import ScadaError
from leakkit.scada.files import limits

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The address of a cell that has content. An empty cell with only a style closes its own tag and costs nothing.
_CELL = re.compile(rb"""[<:]c\s(?:[^<>]*?\s)??r\s*=\s*["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")
_COUNT = re.compile(rb"""uniqueCount\s*=\s*["'](\d{1,30})""")


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def sheets(data: bytes, name: str) -> Iterator[tuple[str, int, list[pd.Series]]]:
    """The name, the first used row and the columns of each sheet that holds anything."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    try:
        if data.startswith(_ZIP):
            _check_archive(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for about in book.sheets_metadata:
            if about.typ == SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(about.name)
                limits.check_shape(name, sheet.height, sheet.width, cells=limits.MAX_SHEET_CELLS)
                if sheet.start is not None:
                    cells = np.array(sheet.to_python(), dtype=object)
                    yield about.name, sheet.start[0], [pd.Series(column, dtype=object) for column in cells.T]
    except (ScadaError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as cause:  # a panic in calamine is no Exception
        damaged = isinstance(cause, zipfile.BadZipFile | zlib.error)
        what = "is damaged or cut short" if damaged else "is damaged, protected by a password or not a workbook"
        raise ScadaError(f"{name}: the file {what} ({cause}).") from None


def _check_archive(data: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limit = limits.unpacked_bytes(len(data))
        if unpacked > limit:
            raise ScadaError(
                f"{name}: the workbook unpacks to {unpacked / 2**20:,.0f} MiB, more than the limit of "
                f"{limit / 2**20:,.0f} MiB for a file of its size. Save the readings as CSV."
            )
        if not any(member.filename.lower().endswith("workbook.xml") for member in members):
            raise ScadaError(f"{name}: this archive is not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
        for member in members:
            _check_member(archive, member, name)


def _check_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> None:
    """Refuse a part of a workbook whose cells would take too much memory.

    calamine fills the whole rectangle round a sheet's cells, so one far cell can cost gigabytes. Reading to the end
    also verifies the checksum, which exposes a part that understates its size.
    """
    rows, letters, tail = 0, {b"A"}, b""
    with archive.open(member) as file:
        while block := file.read(2**22):
            block = tail + block
            tail = block[-512:]
            if (count := _COUNT.search(block[:2048])) and int(count[1]) > max(
                member.file_size, limits.ALWAYS_UNPACKED_BYTES
            ):
                raise ScadaError(f"{name}: the workbook declares more texts than it can hold; it is damaged.")
            if found := _CELL.findall(block):
                columns, numbers = zip(*found, strict=True)
                letters.update(columns)
                rows = max(rows, *map(int, set(numbers)))
                width = max(map(_column_number, letters))
                sparse = rows * width > 10 * member.file_size
                limits.check_shape(
                    name, rows, width, cells=limits.MAX_SPARSE_CELLS if sparse else limits.MAX_SHEET_CELLS
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters[:8].upper())))
