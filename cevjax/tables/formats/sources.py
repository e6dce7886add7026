"""Gets the bytes of a path or file object, unpacked and within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from cevjax.tables.errors import TableError, listed

MAX_BYTES = 2**30
MAX_ROWS = 5_000_000
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9][1\x17]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def check_size(*, size: int = 0, rows: int = 0) -> None:
    """Refuse a table past the limit."""
    if size > MAX_BYTES or rows > MAX_ROWS:
        raise TableError(
            f"the table is past the limit of {MAX_ROWS:,} rows or {MAX_BYTES >> 30} GiB unpacked; split it"
        )


def _read_within_limit(stream: Any) -> Any:
    pieces, size = [], 0
    while piece := stream.read(2**24):
        pieces.append(piece)
        check_size(size=(size := size + len(piece)))
    return pieces[0][:0].join(pieces) if pieces else b""


def load(source: Any, member: str | None) -> tuple[bytes | str, str]:
    """The content of `source` and its file name. `member` picks a file in a zip archive."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        check_size(size=path.stat().st_size)
        with path.open("rb") as stream:
            content, name = _read_within_limit(stream), path.name
    elif hasattr(source, "read"):
        content, name = _read_within_limit(source), Path(str(getattr(source, "name", ""))).name
    else:
        raise TypeError(
            f"expected a path, a file object, a DataFrame or parsed JSON, got {type(source).__name__}"
        )
    if isinstance(content, str):
        return content, name
    try:
        return _unpack(content, name, member)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, lzma.LZMAError, zlib.error) as error:
        raise TableError(f"cannot unpack the file, which may be damaged or cut short: {error}") from None


def _unpack(content: bytes, name: str, member: str | None) -> tuple[bytes, str]:
    for magic, open_compressed in _COMPRESSIONS.items():
        if re.match(magic, content):
            return _read_within_limit(open_compressed(io.BytesIO(content))), name
    if not content.startswith(b"PK\x03\x04"):
        return content, name
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(size=sum(entry.file_size for entry in archive.infolist()))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:  # a workbook
        return content, name
    files = [n for n in names if not n.endswith("/") and not Path(n).name.startswith(".")]
    chosen = files if len(files) == 1 else [n for n in files if member in (n, Path(n).name)]
    if len(chosen) != 1:
        raise TableError(f"the archive holds {listed(files)}; choose one with --sheet NAME")
    return _read_within_limit(archive.open(chosen[0])), f"{name} {Path(chosen[0]).name}"
