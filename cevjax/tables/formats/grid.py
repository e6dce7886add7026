"""Turns any supported format into rows of text, so that all later rules are written once."""

import codecs
import csv
import datetime as dt
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.sources import check_size, load

HEADER_SEARCH_ROWS = 200
MAX_COLUMNS = 2000
_ROWS_PER_BATCH = 20_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# How well the best of these rows serves as a header. It picks the delimiter and the sheet.
HeaderScore = Callable[[list[list[str]]], int]


@dataclass
class Grid:
    """A file's cells as text, indexed by line number, with columns numbered from zero."""

    cells: pd.DataFrame
    widths: pd.Series  # cells on each line, before padding
    name: str = ""
    # The decimal mark to assume when no number shows it.
    usual_mark: str | None = "."
    # Columns that the format stored as numbers, so that their decimal mark is a point.
    typed_columns: set[int] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def read_grid(source: Any, dialect: Dialect, score: HeaderScore) -> Grid:
    """The cells of a path, file object or DataFrame. The content decides the format, not the name."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    content, name = load(source, dialect.sheet)
    if isinstance(content, str):
        grid = _from_text(content.encode(errors="replace"), "utf-8-sig", score)
    elif content.startswith(b"PK\x03\x04"):
        grid = _from_workbook(content, dialect.sheet, score)
    elif content.startswith(b"PAR1"):
        grid = _from_parquet(content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("this is an old (.xls) or password-protected workbook; save it as xlsx or CSV")
    else:
        grid = _from_text(content, dialect.encoding, score)
    grid.name = f"{name} {grid.name}".strip()
    return grid


def _from_rows(numbered_rows: Iterable[tuple[int, list[str]]]) -> Grid:
    # In batches, so that Python strings never hold more than a small part of the file.
    batches, widths, count = [], [], 0
    remaining = iter(numbered_rows)
    while batch := dict(islice(remaining, _ROWS_PER_BATCH)):
        check_size(rows=(count := count + len(batch)) - HEADER_SEARCH_ROWS)
        widths.append(pd.Series([len(row) for row in batch.values()], index=list(batch)))
        if widths[-1].max() > MAX_COLUMNS:
            raise TableError(f"line {widths[-1].idxmax()} has more than the limit of {MAX_COLUMNS} columns")
        columns = dict(enumerate(zip_longest(*batch.values(), fillvalue="")))
        batches.append(pd.DataFrame(columns, index=widths[-1].index, dtype="str"))
    if not batches:
        raise TableError("the file is empty")
    return Grid(pd.concat(batches).fillna(""), pd.concat(widths))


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


def _from_text(content: bytes, given_encoding: str | None, score: HeaderScore) -> Grid:
    encoding = given_encoding or _detect_encoding(content)
    check_size(rows=content.count(b"\n") - HEADER_SEARCH_ROWS)
    try:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding=encoding, newline="")
        start = list(islice(stream, HEADER_SEARCH_ROWS))
        _refuse_other_formats("".join(start))
        delimiter, is_padded = _detect_delimiter(start, score)
        stream.seek(0)
        grid = _from_rows(_split_lines(stream, delimiter, is_padded))
    except (LookupError, UnicodeError) as error:
        raise TableError(f"cannot read the file as {encoding} ({error}); pass --encoding NAME") from None
    grid.usual_mark = "." if delimiter == "," else None
    if not given_encoding and not encoding.startswith("utf"):
        grid.warnings.append(f"The file is not UTF-8 and was read as {encoding}; --encoding names another.")
    return grid


def _refuse_other_formats(start: str) -> None:
    formats = {
        "a binary file": r"^%PDF|^.PNG|(?:[\x01-\x08][^\n]*?){4}",
        "JSON": r"""^\s*(\[\s*)?\{\s*["']""",
        "a web page or XML": r"(?i)^\s*<(!doctype|html|\?xml|table)",
    }
    for name, pattern in formats.items():
        if re.search(pattern, start):
            raise TableError(f"this is {name}; the formats read are CSV, TSV, xlsx and Parquet")


def _detect_delimiter(start: list[str], score: HeaderScore) -> tuple[str, bool]:
    """The delimiter that yields the best header, and whether a space follows each one."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [line.rstrip("\r\n").replace('"', "").split(delimiter) for line in start]
        if delimiter == " ":
            # Titles split into header-like words, so spaces must also give rows of one length.
            rows = [[cell for cell in row if cell] for row in rows]
            return score([row for row in rows if len(row) == np.median([len(r) for r in rows])]), 0
        return score(rows), sum(len(row) > 1 for row in rows)

    delimiter = max(",;\t| ", key=merit)
    text = "".join(start)
    return delimiter, delimiter == " " or text.count(delimiter + " ") > 0.8 * text.count(delimiter)


def _split_lines(lines: Iterable[str], delimiter: str, is_padded: bool) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=is_padded)
    line, usual_width = 1, 3
    try:
        for row in reader:
            if reader.line_num == line:
                usual_width = max(len(row), 3)
            elif any(part.count(delimiter) >= usual_width - 1 for c in row for part in c.splitlines()[1:]):
                raise csv.Error("it swallows the rows below")
            if row:
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"line {line} seems to open a quotation mark and not close it: {error}") from None


def _cell_text(value: Any) -> str:
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _from_workbook(content: bytes, sheet_name: str | None, score: HeaderScore) -> Grid:
    import openpyxl  # Slow to import, and seldom needed.

    typed_columns: set[int] = set()

    def rows_of(sheet: Any) -> Iterator[tuple[int, list[str]]]:
        sheet.reset_dimensions()  # Some writers state a wrong size.
        typed_columns.clear()
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            typed_columns.update(i for i, value in enumerate(values) if isinstance(value, float))
            if any(row := [_cell_text(value) for value in values]):
                yield line, row

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that we do not use
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if sheet_name is not None and sheet_name not in sheets:
                raise TableError(f"--sheet is {sheet_name!r}, but the sheets are {listed(sheets)}")
            scores = {
                title: score([row for _, row in islice(rows_of(sheets[title]), HEADER_SEARCH_ROWS)])
                for title in (sheets if sheet_name is None else [sheet_name])
            }
            chosen = max(scores, key=lambda title: (scores[title], sheets[title].sheet_state == "visible"))
            grid = _from_rows(rows_of(sheets[chosen]))
    except TableError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise.
        raise TableError(f"cannot read the file as an xlsx workbook: {error}") from None
    if others := [title for title in scores if title != chosen and 2 * scores[title] > scores[chosen]]:
        grid.warnings.append(f"Read the sheet {chosen!r} and not {listed(others)}; --sheet chooses another.")
    grid.name, grid.typed_columns = chosen, typed_columns
    grid.widths[:] = grid.cells.shape[1]
    return grid


def _from_parquet(content: bytes) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(rows=file.metadata.num_rows)
        return _from_frame(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise TableError(f"cannot read the file as Parquet: {error}") from None


def _from_frame(frame: pd.DataFrame) -> Grid:
    check_size(rows=len(frame))
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.columns.empty:
        raise TableError("the table is empty")
    columns, typed_columns = {}, set()
    for position, (label, values) in enumerate(frame.items()):
        parts = label if isinstance(label, tuple) else (label,)
        header = " ".join(str(part) for part in parts if not str(part).startswith("Unnamed: ")).strip()
        texts = values.astype("str").fillna("")
        columns[position] = pd.concat([pd.Series([header], dtype="str"), texts], ignore_index=True)
        if pd.api.types.is_float_dtype(values):
            typed_columns.add(position)
    cells = pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(frame) + 2))
    return Grid(cells, pd.Series(len(columns), index=cells.index), typed_columns=typed_columns)
