"""Reading users' files and writing ours: size limits, encodings, atomic replacement, safe spreadsheets."""

import codecs
import json
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leakkit._types import PathLike
from leakkit.errors import LeakkitError, OptionError

if TYPE_CHECKING:
    import pandas as pd

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "cp850", "cp866"]
_STRAY = re.compile("[\udc80-\udcff]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_bytes(path: PathLike, *, limit: int, error: type[LeakkitError]) -> bytes:
    """The content of a file or pipe of at most `limit` bytes."""
    try:
        info = Path(path).stat()
        if stat.S_ISDIR(info.st_mode):
            raise error(f"{path}: this is a folder, not a file.")
        if info.st_size <= limit:
            with Path(path).open("rb") as file:
                # A pipe or a device has no size to check beforehand.
                data = file.read() if stat.S_ISREG(info.st_mode) else file.read(limit + 1)
            if len(data) <= limit:
                return data
    except FileNotFoundError:
        raise error(f"{path}: no such file.") from None
    except (OSError, ValueError) as cause:
        raise error(f"{path}: cannot be read ({getattr(cause, 'strerror', None) or cause}).") from None
    raise error(f"{path}: the file is larger than the limit of {limit / 2**20:,.0f} MiB.")


def decode(data: bytes, name: str, *, encoding: str | None, error: type[LeakkitError]) -> tuple[str, str | None]:
    """The text of a file with `\\n` line ends, and the code page if that had to be guessed."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _wide_codec(data)
    guessed = None
    try:
        text = data.decode(codec or "utf-8")
    except UnicodeDecodeError as cause:
        if codec:
            line = data[: cause.start].count(b"\n") + 1
            raise error(f"{name}, line {line}: the text is not valid {codec}.") from None
        text, guessed = _guess(data)
    except (LookupError, TypeError, ValueError):
        raise OptionError(f"--encoding (encoding=) must name a codec such as cp1250; got {encoding!r}.") from None
    # DOS editors end a file with Ctrl-Z, and some loggers pad it with zeros.
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise error(f"{name}, line {line}: there is a zero byte, so this is damaged or not a text file.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _wide_codec(data: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every second byte."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess(data: bytes) -> tuple[str, str]:
    """Text that is not valid UTF-8 is in a code page, or is UTF-8 into which a few letters of one were pasted."""
    head = data[: 2**22].decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(head))
    if len(re.findall(r"[^\x00-\x7f]", head)) > 3 * strays:
        text = data.decode("utf-8", errors="surrogateescape")
        mended = _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return mended, "UTF-8 mixed with cp1252"
    page = _code_page(data)
    return data.decode(page, errors="replace"), page


def _code_page(data: bytes) -> str:
    """Western European unless the accented bytes come in runs, as they do in other scripts."""
    sample = b"\n".join([line for line in data[: 2**22].splitlines() if not line.isascii()][:500])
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


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_csv(path: PathLike, table: "pd.DataFrame", *, float_format: str = "%.8g") -> None:
    """Write the columns of `table`, not its index, as UTF-8 in which text stays text."""
    safe = table.rename(columns=as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(as_text))
    with atomic(path) as partial:
        safe.to_csv(partial, index=False, float_format=float_format, lineterminator="\n", encoding="utf-8")
