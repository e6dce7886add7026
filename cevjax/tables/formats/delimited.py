"""CSV and other delimited text."""

import csv
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TextIO

import numpy as np

from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, HeaderScore, grid_of_rows


def read_delimited(stream: TextIO, score: HeaderScore) -> Grid:
    delimiter, is_padded = _detect_delimiter(list(islice(stream, HEADER_SEARCH_ROWS)), score)
    stream.seek(0)
    grid = grid_of_rows(_split_lines(stream, delimiter, is_padded))
    grid.usual_mark = "." if delimiter == "," else None
    return grid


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
