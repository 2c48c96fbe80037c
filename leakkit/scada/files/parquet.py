"""Parquet files as grids, a batch of rows at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from leakkit.errors import ScadaError
from leakkit.scada.files import limits
from leakkit.scada.files.grid import Grid, Table, from_frame

_PLAIN, _ENCRYPTED = b"PAR1", b"PARE"


def is_parquet(start: bytes) -> bool:
    """A text may start with the same letters, as "PARENT" does, but control bytes do not follow them."""
    return start.startswith((_PLAIN, _ENCRYPTED)) and any(byte < 9 or 13 < byte < 26 for byte in start[4:32])


def parquet_table(stream: IO[bytes], name: str, titles: list[str], size: int) -> Table:
    """The table of a Parquet file. `size` is that of the file on disk, in bytes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if stream.read(4) == _ENCRYPTED:
        raise ScadaError(f"{name}: the Parquet file is encrypted. Save it without encryption.")
    with _naming_damage(name):
        about = pq.read_metadata(stream)
        schema = about.schema.to_arrow_schema()
        for column in schema:
            if pa.types.is_nested(column.type):
                raise ScadaError(f"{name}: the column {column.name!r} holds lists or records, not single values.")
        rows = _checked_rows(about, name, size)
        # As a dictionary, a text that many rows repeat is held once.
        file = pq.ParquetFile(
            stream, metadata=about, read_dictionary=schema.names, pre_buffer=False, page_checksum_verification=True
        )
    batch_rows = max(limits.PART_CELLS * limits.part_factor(len(schema)) // max(len(schema), 1), 1)

    def parts() -> Iterator[Grid]:
        first = 1
        with _naming_damage(name):
            for batch in file.iter_batches(batch_rows, use_threads=False) if rows else [schema.empty_table()]:
                frame = batch.to_pandas(use_threads=False, integer_object_nulls=True)
                grid = from_frame(frame, name)
                yield replace(grid, columns=[*map(_as_written, grid.columns)], titles=titles, first_row=first)
                first += len(frame)
        if first != rows + 1:
            raise ScadaError(f"{name}: the Parquet file is damaged: it declares {rows:,} rows and holds {first - 1:,}.")

    return Table(parts, rows, is_large=rows > batch_rows)


def _checked_rows(about: Any, name: str, size: int) -> int:
    groups = [about.row_group(at) for at in range(about.num_row_groups)]
    rows = sum(group.num_rows for group in groups)
    limits.check_shape(name, rows, about.num_columns)
    chunks = (group.column(at) for group in groups for at in range(about.num_columns))
    # Runs of equal values take no room even before they are compressed, so each cell counts as a byte at least.
    unpacked = max(sum(chunk.total_uncompressed_size for chunk in chunks), rows * about.num_columns)
    if unpacked > (limit := limits.unpacked_bytes(size)):
        raise ScadaError(
            f"{name}: it unpacks to {unpacked / 2**20:,.0f} MiB, more than the limit of {limit / 2**20:,.0f} MiB for "
            "a file of its size. If you trust it, save it as CSV."
        )
    return rows


def _as_written(column: pd.Series) -> pd.Series:
    """Some programs store text as bytes."""
    if column.dtype != object or pd.api.types.infer_dtype(column) != "bytes":
        return column
    return pd.Series(
        [cell.decode(errors="replace") if isinstance(cell, bytes) else "" for cell in column], dtype=object
    )


@contextmanager
def _naming_damage(name: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as cause:
        raise ScadaError(f"{name}: the Parquet file is damaged or cut short ({str(cause).strip()}).") from None
