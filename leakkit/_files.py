"""Reading users' files and writing ours: size limits, encodings, atomic replacement, safe spreadsheets."""

import codecs
import io
import json
import os
import re
import secrets
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from leakkit._types import PathLike
from leakkit.errors import LeakkitError, OptionError

if TYPE_CHECKING:
    import pandas as pd

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "cp850", "cp866"]
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_MIXED_ENCODING = "UTF-8 mixed with cp1252"
_SAMPLE_BYTES = 2**22  # of lines that are not ASCII, from which a code page is guessed: a time budget
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def opened(path: PathLike, *, limit: int, error: type[LeakkitError]) -> Iterator[IO[bytes]]:
    """A file or pipe of at most `limit` bytes, as a stream that can be read more than once."""
    too_large = error(f"{path}: the file is larger than the limit of {limit / 2**20:,.0f} MiB.")
    try:
        info = Path(path).stat()
        if stat.S_ISDIR(info.st_mode):
            raise error(f"{path}: this is a folder, not a file.")
        if info.st_size > limit:
            raise too_large
        file: IO[bytes] = Path(path).open("rb")  # noqa: SIM115
        if not stat.S_ISREG(info.st_mode):
            with file:  # a pipe or a device has no size to check beforehand
                data = file.read(limit + 1)
            if len(data) > limit:
                raise too_large
            file = io.BytesIO(data)
    except FileNotFoundError:
        raise error(f"{path}: no such file.") from None
    except (OSError, ValueError) as cause:
        raise error(f"{path}: cannot be read ({getattr(cause, 'strerror', None) or cause}).") from None
    with file:
        try:
            yield file
        except OSError as cause:
            raise error(f"{path}: cannot be read ({cause.strerror or cause}).") from None


def read_bytes(path: PathLike, *, limit: int, error: type[LeakkitError]) -> bytes:
    """The content of a file or pipe of at most `limit` bytes."""
    with opened(path, limit=limit, error=error) as file:
        return file.read()


def decode(data: bytes, name: str, *, encoding: str | None, error: type[LeakkitError]) -> tuple[str, str | None]:
    """The text of a file with `\\n` line ends, and the code page if that had to be guessed."""
    text = Text(lambda: [data], name, encoding=encoding, error=error)
    return "".join(text), text.guessed


class Text:
    """The text of a file in pieces, with `\\n` line ends and one encoding for all of it.

    `blocks` gives the file's bytes from the start each time it is called. Its first block shows a byte-order mark.
    """

    def __init__(
        self, blocks: Callable[[], Iterable[bytes]], name: str, *, encoding: str | None, error: type[LeakkitError]
    ) -> None:
        self._blocks, self._name, self._error = blocks, name, error
        head = next(iter(blocks()), b"")
        marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
        codec = marked or encoding or _unmarked_utf16(head)
        try:
            b"a".decode(codec or "utf-8", errors="ignore")
        except (LookupError, TypeError, ValueError):
            raise OptionError(f"--encoding (encoding=) must name a codec such as cp1250; got {encoding!r}.") from None
        self.guessed = None if codec or _is_utf8(blocks()) else _guess_encoding(blocks())
        self._codec = codec or self.guessed or "utf-8"

    def __iter__(self) -> Iterator[str]:
        line, padded, has_zero = 1, 0, False
        for piece in self._decoded():
            # DOS editors end a file with Ctrl-Z, and some loggers pad it with zeros.
            text = piece.rstrip("\x1a\0")
            if text and (has_zero or "\0" in text):
                line += 0 if has_zero else text.count("\n", 0, text.index("\0"))
                raise self._error(
                    f"{self._name}, line {line}: there is a zero byte, so this is damaged or not a text file."
                )
            if text:
                yield "\x1a" * padded + text.replace("\ufeff", "")
                line, padded = line + text.count("\n"), 0
            padded += len(piece) - len(text)
            has_zero |= "\0" in piece

    def _decoded(self) -> Iterator[str]:
        codec, errors = self._codec, "replace" if self.guessed else "strict"
        if codec == _MIXED_ENCODING:
            codec, errors = "utf-8", "surrogateescape"
        decoder = codecs.getincrementaldecoder(codec)(errors)
        newlines, line = io.IncrementalNewlineDecoder(None, translate=True), 1
        for block in chain(filter(None, self._blocks()), [b""]):
            try:
                text = newlines.decode(decoder.decode(block, final=not block), final=not block)
            except UnicodeError as cause:
                line += cause.object[: cause.start].count(b"\n") if isinstance(cause, UnicodeDecodeError) else 0
                raise self._error(f"{self._name}, line {line}: the text is not valid {self._codec}.") from None
            line += block.count(b"\n")
            yield _UNDECODED_BYTE.sub(_as_cp1252, text) if self._codec == _MIXED_ENCODING else text


def _as_cp1252(byte: re.Match[str]) -> str:
    return bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace")


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every second byte."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(blocks: Iterable[bytes]) -> bool:
    try:
        for _ in codecs.iterdecode(blocks, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _guess_encoding(blocks: Iterable[bytes]) -> str:
    """Text that is not valid UTF-8 is in a code page, or is UTF-8 into which a few letters of one were pasted."""
    sample, rest = bytearray(), b""
    for block in chain(blocks, [b"\n"]):
        end = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
        lines, rest = (rest + block[:end], block[end:]) if end else (b"", (rest + block)[-_SAMPLE_BYTES:])
        if not lines.isascii():
            sample += b"".join(line + b"\n" for line in lines.splitlines() if not line.isascii())
        if len(sample) >= _SAMPLE_BYTES:
            break
    data = bytes(sample[:_SAMPLE_BYTES])
    text = data.decode("utf-8", errors="surrogateescape")
    return (
        _MIXED_ENCODING
        if len(re.findall(r"[^\x00-\x7f]", text)) > 3 * len(_UNDECODED_BYTE.findall(text))
        else _code_page(data)
    )


def _code_page(data: bytes) -> str:
    """Western European unless the accented bytes come in runs, as they do in other scripts."""
    sample = b"\n".join(data.splitlines()[:500])
    high = [byte > 127 for byte in sample]
    in_runs = sum(a and b and c for a, b, c in zip(high, high[1:], high[2:], strict=False))
    if in_runs * 5 <= sum(high) and not set(sample) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has ended without an error."""
    target = Path(path)
    partial = target.with_name(f".{target.stem}.{secrets.token_hex(6)}.tmp{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as cause:
        raise OptionError(f"{target}: cannot be written ({cause.strerror or cause}).") from None


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_csv(path: PathLike, table: "pd.DataFrame", *, float_format: str = "%.8g") -> None:
    """Write the columns of `table`, not its index, as UTF-8 in which text stays text."""
    safe = table.rename(columns=_escape_formula)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(_escape_formula))
    with atomic(path) as partial:
        safe.to_csv(partial, index=False, float_format=float_format, lineterminator="\n", encoding="utf-8")
