"""Tells the formats apart, by content and not by name."""

import codecs
import io
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError
from cevjax.tables.formats.delimited import read_delimited
from cevjax.tables.formats.frames import read_frame, read_parquet
from cevjax.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, HeaderScore, stacked
from cevjax.tables.formats.nested import is_json, parse_json, read_nested
from cevjax.tables.formats.sheets import read_workbook
from cevjax.tables.formats.sources import check_size, load

Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame | Mapping[Any, Any] | list[Any] | tuple[Any, ...]

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNREAD = {
    "a binary file": r"^%PDF|^.PNG|(?:[\x01-\x08][^\n]*?){4}",
    "a web page or XML": r"(?i)^\s*<(!doctype|html|\?xml|table)",
}


def read_grid(source: Source, dialect: Dialect, score: HeaderScore) -> Grid:
    """The cells of a path, a file object, a DataFrame, or dicts and lists as JSON has them."""
    if isinstance(source, pd.DataFrame):
        return read_frame(source)
    if isinstance(source, list | tuple) and source and all(map(_is_file, source)):
        return _read_pages(source, dialect, score)
    if isinstance(source, Mapping | list | tuple):
        return read_nested(source, dialect.columns)
    return _read_content(*load(source, dialect.sheet), dialect, score)


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def _read_pages(sources: Iterable[Any], dialect: Dialect, score: HeaderScore) -> Grid:
    """Several files as one table."""
    pages = [load(source, dialect.sheet) for source in sources]
    check_size(size=sum(len(content) for content, _ in pages))
    texts = [
        page if isinstance(page, str) else page.decode(_detect_encoding(page), errors="replace")
        for page, _ in pages
    ]
    if all(is_json(text[:20_000]) for text in texts):
        return _read_content("\n".join(texts), pages[0][1], dialect, score)
    # A name may give one file's kind or expiry, which is not the others'.
    return stacked(
        [_read_content(content, name * (len(pages) == 1), dialect, score) for content, name in pages]
    )


def _read_content(content: bytes | str, name: str, dialect: Dialect, score: HeaderScore) -> Grid:
    if isinstance(content, str):
        grid = _read_text(content.encode(errors="replace"), replace(dialect, encoding="utf-8-sig"), score)
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid = read_workbook(content, dialect.sheet, score)
    elif content.startswith(b"PAR1"):
        grid = read_parquet(content)
    else:
        grid = _read_text(content, dialect, score)
    grid.name = f"{name} {grid.name}".strip()
    return grid


def is_plain_csv(path: str) -> bool:
    """Whether the file is text with commas between its cells, which is what the commands write."""
    with open(path, "rb") as stream:
        start = stream.read(20_000).decode("utf-8-sig", errors="replace")
    if re.search(r"[\x00-\x08]|^(BZh|PAR1)", start) or is_json(start):
        return False
    unquoted = re.sub(r'"[^"]*"', "", start)
    lines = unquoted.splitlines()
    return not any(
        2 * sum(mark in line for line in lines) > len(lines) and mark in lines[0] for mark in ";\t|"
    ) and ("," in unquoted or " " not in unquoted)


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def _read_text(content: bytes, dialect: Dialect, score: HeaderScore) -> Grid:
    encoding = dialect.encoding or _detect_encoding(content)
    try:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding=encoding, newline="")
        start = stream.read(20_000).removeprefix("\ufeff")
        stream.seek(0)
        for name, pattern in _UNREAD.items():
            if re.search(pattern, start):
                raise TableError(
                    f"this is {name}; the formats read are CSV, TSV, JSON, xlsx, xls, ods and Parquet"
                )
        if is_json(start):
            grid = read_nested(parse_json(stream.read()), dialect.columns)
        else:
            check_size(rows=content.count(b"\n") - HEADER_SEARCH_ROWS)
            grid = read_delimited(stream, score)
    except (LookupError, UnicodeError) as error:
        raise TableError(f"cannot read the file as {encoding} ({error}); pass --encoding NAME") from None
    if not dialect.encoding and not encoding.startswith("utf"):
        grid.warnings.append(f"The file is not UTF-8 and was read as {encoding}; --encoding names another.")
    return grid
