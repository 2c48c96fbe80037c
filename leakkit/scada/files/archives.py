"""The files inside zip archives and gzip, bzip2 and xz files, unpacked as they are read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from leakkit.errors import ScadaError
from leakkit.scada.files import limits

_BLOCK_BYTES = 2**20  # a memory budget
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")  # the second starts an empty archive
_COMPRESSED: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_UNSUPPORTED = {"7-Zip": rb"7z\xbc\xaf", "RAR": rb"Rar!\x1a", "Zstandard": rb"\x28\xb5\x2f\xfd"}
_UNSUPPORTED |= {"tar": rb"(?s).{257}ustar[\0 ]"}
_DAMAGE_ERRORS = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# What macOS, Windows and Office put beside a user's files.
_SYSTEM_FILES = re.compile(r"(?i)(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$|~\$|\.~lock\.)")
_WORKBOOK_PARTS = re.compile(r"(?i)(^|/)workbook\.xml$|^\[Content_Types\]\.xml$|^mimetype$")
_ENCRYPTED = 0x1  # a bit of a zip member's flags


@dataclass
class File:
    """A file on disk or in an archive."""

    name: str  # for messages
    titles: list[str]  # its own name without the suffix, then that of an archive that holds nothing else
    open: Callable[[], AbstractContextManager[IO[bytes]]]  # from the start, each time
    member: str | None = None  # its path in a zip archive
    is_packed: bool = False

    def blocks(self) -> Iterator[bytes]:
        with self.open() as stream:
            yield from iter(partial(stream.read, _BLOCK_BYTES), b"")

    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(512)

    def content(self) -> bytes:
        return b"".join(self.blocks())

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """For formats that are read from the end. Going back in packed data would unpack it all again."""
        with io.BytesIO(self.content()) if self.is_packed else self.open() as stream:
            yield stream


class Unpacker:
    """Unpacks one file on disk.

    Everything inside it counts against one limit on size, so a decompression bomb gains nothing by nesting archives.
    """

    def __init__(self, name: str, size: int) -> None:
        self._name, self._limit = name, limits.unpacked_bytes(size)
        self._bytes = self._members = 0

    def files(self, file: File, depth: int = 0) -> Iterator[File]:
        """`file` itself, or the files inside it. Each can be read until the next is asked for."""
        start = file.start()
        kind = next((kind for kind, (mark, _) in _COMPRESSED.items() if re.match(mark, start)), None)
        if not kind and not start.startswith(_ZIP):
            yield file
        elif depth >= limits.MAX_NESTING:
            raise ScadaError(f"{file.name}: more than {limits.MAX_NESTING} archives lie within one another. Unpack it.")
        else:
            for inner in [self._decompressed(file, kind)] if kind else self._zipped(file):
                yield from [file] if inner is file else self.files(inner, depth + 1)

    def _decompressed(self, file: File, kind: str) -> File:
        @contextmanager
        def opened() -> Iterator[IO[bytes]]:
            with file.open() as packed, _COMPRESSED[kind][1](packed) as stream:
                yield stream

        # "J3.csv.gz" is named after J3, and "J3.1.gz" after J3.1.
        title = re.sub(r"\.[A-Za-z]{2,7}$", "", file.titles[0])
        inner = File(file.name, [title, *file.titles[1:]], opened, file.member, is_packed=True)
        self._verify(inner, f"the {kind} file")
        return inner

    def _zipped(self, file: File) -> Iterator[File]:
        with file.seekable() as stream:
            try:
                archive = zipfile.ZipFile(stream)
            except (*_DAMAGE_ERRORS, NotImplementedError) as cause:
                raise ScadaError(f"{file.name}: the zip or xlsx file is damaged or cut short ({cause}).") from None
            if any(map(_WORKBOOK_PARTS.search, archive.namelist())):
                yield file
                return
            self._members += len(archive.infolist())
            if self._members > limits.MAX_MEMBERS:
                raise ScadaError(
                    f"{self._name}: the archive holds more than the limit of {limits.MAX_MEMBERS:,} files."
                )
            paths = [(info.filename.replace("\\", "/"), info) for info in archive.infolist()]
            members = [
                (path, info) for path, info in paths if not path.endswith("/") and not _SYSTEM_FILES.search(path)
            ]
            if not members:
                raise ScadaError(f"{file.name}: the archive holds no files.")
            for path, info in sorted(members, key=lambda member: member[0]):
                titles = [PurePosixPath(path).stem, *(file.titles if len(members) == 1 else [])]
                member = f"{file.member}/{path}" if file.member else path
                inner = File(f"{file.name}/{path}", titles, partial(archive.open, info), member, is_packed=True)
                if info.flag_bits & _ENCRYPTED:
                    raise ScadaError(f"{inner.name}: the file is protected by a password. Unpack the archive first.")
                self._verify(inner, "the zip archive")
                yield inner

    def _verify(self, file: File, what: str) -> None:
        """Unpack `file` once without keeping it. That gives its true size, and tests its checksum."""
        size = 0
        try:
            for block in file.blocks():
                size, self._bytes = size + len(block), self._bytes + len(block)
                if self._bytes > self._limit or size > limits.MAX_FILE_BYTES:
                    raise ScadaError(
                        f"{self._name}: it unpacks to more than the limit of "
                        f"{min(self._limit, limits.MAX_FILE_BYTES) / 2**20:,.0f} MiB for a file of its size. "
                        "If you trust it, unpack it first."
                    )
        except NotImplementedError:
            raise ScadaError(f"{file.name}: its method of compression cannot be read. Unpack it first.") from None
        except _DAMAGE_ERRORS as cause:
            raise ScadaError(f"{file.name}: {what} is damaged or cut short ({cause}).") from None


def refuse_other_archives(file: File) -> None:
    start = file.start()
    for kind, mark in _UNSUPPORTED.items():
        if re.match(mark, start):
            raise ScadaError(f"{file.name}: this is a {kind} file. Unpack it, or pack it as zip.")
