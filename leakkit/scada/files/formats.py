"""The tables of any file or DataFrame. A file's first bytes tell its format, whatever its name is."""

import io
import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import pandas as pd

from leakkit import _files
from leakkit.errors import OptionError, ScadaError
from leakkit.scada.files import limits, parquet, workbook
from leakkit.scada.files.archives import File, Unpacker, refuse_other_archives
from leakkit.scada.files.delimited import text_table
from leakkit.scada.files.grid import Grid, NoTableError, Source, Table, from_frame

_TABLES = re.compile(r"(?i)\.([ct]sv|txt|gz|bz2|xz|tar|tgz|7z|rar|zst)$")
# Suffixes of the documents, pictures and models that are sent along with readings.
_DOCUMENTS = re.compile(
    r"(?i)\.(pdf|docx?|odt|rtf|pptx?|md|html?|png|jpe?g|gif|bmp|tiff?|svg|inp|net|shp|shx|dbf|prj)$"
)


def read_tables(
    source: Source,
    notes: list[str],
    *,
    encoding: str | None = None,
    name: str = "the DataFrame",
    is_ignored: Callable[[str], bool] = lambda member: False,
) -> Generator[Table, None, None]:
    """The table of a file or DataFrame, or one for each sheet or each file of an archive.

    Each can be read until the next is asked for. Files of an archive that hold no table are named in `notes`.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        yield Table.of(from_frame(pd.DataFrame(source), name))
        return
    if not isinstance(source, str | os.PathLike):
        raise OptionError(f"A table must be a path or a DataFrame; got {type(source).__name__}.")
    with _files.opened(source, limit=limits.MAX_FILE_BYTES, error=ScadaError) as stream:

        @contextmanager
        def rewound() -> Iterator[IO[bytes]]:
            stream.seek(0)
            yield stream

        name, size = os.fspath(source), stream.seek(0, io.SEEK_END)
        for file in Unpacker(name, size).files(File(name, [Path(source).stem], rewound)):
            if file.member and is_ignored(file.member):
                notes.append(f"Left out {file.name}, whose name matches --ignore (ignore=).")
                continue
            try:
                if file.member and _is_document(file):
                    raise NoTableError(f"{file.name}: this is not a table.")
                for table in _tables(file, size, encoding):
                    yield replace(table, member=file.member)
            except NoTableError as cause:
                if not file.member:
                    raise
                notes.append(f"Left out {cause}")


def _is_document(file: File) -> bool:
    """Whether a file of an archive is plainly no table. One that is named like a table must be readable."""
    start = file.start()
    is_binary = b"\0\0" in start and not workbook.is_workbook(start) and not parquet.is_parquet(start)
    return bool(_DOCUMENTS.search(file.name)) or (is_binary and not _TABLES.search(file.name))


def _tables(file: File, size: int, encoding: str | None) -> Iterator[Table]:
    refuse_other_archives(file)
    start = file.start()
    if workbook.is_workbook(start):
        for sheet, top, columns in workbook.sheets(file.content(), file.name):
            source = f"{file.name}, sheet {sheet!r}"
            yield Table.of(Grid(source, [sheet, *file.titles], columns, None, sheet, "row", top + 1))
    elif parquet.is_parquet(start):
        with file.seekable() as stream:
            yield parquet.parquet_table(stream, file.name, file.titles, size)
    else:
        yield text_table(
            _files.Text(file.blocks, file.name, encoding=encoding, error=ScadaError), file.name, file.titles
        )


@contextmanager
def naming_memory_errors(source: Source) -> Iterator[None]:
    """Turn a `MemoryError` into a `ScadaError` that names the file."""
    try:
        yield
    except MemoryError:
        name = "the DataFrame" if isinstance(source, pd.DataFrame | pd.Series) else source
        raise ScadaError(
            f"{name}: there is not enough memory to read it. Export a shorter period, or leave sensors out with "
            "--ignore (ignore=)."
        ) from None
