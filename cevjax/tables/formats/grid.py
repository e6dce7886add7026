"""Rows of text: what every format is turned into, so that all later rules are written once."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cevjax.tables.errors import TableError
from cevjax.tables.formats.sources import check_size
from cevjax.tables.numbers import as_percentage
from cevjax.tables.vocabulary import is_in_percent

HEADER_SEARCH_ROWS = 200
MAX_COLUMNS = 2000
_ROWS_PER_BATCH = 20_000
_SEPARATORS = ("; ", ":")  # for a list and for the lists in it; with a bare space, [1, 200] would be 1200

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
    # By column, the lines on which a workbook stores 0.05 and shows 5%.
    percent_lines: dict[int, list[int]] = field(default_factory=dict)
    # Whether serial dates count from 1904, as in workbooks from older Macs.
    counts_from_1904: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_width(width: int, where: str) -> None:
    """Refuse a row past the limit."""
    if width > MAX_COLUMNS:
        raise TableError(f"{where} has more than the limit of {MAX_COLUMNS} columns")


def grid_of_rows(numbered_rows: Iterable[tuple[int, list[str]]]) -> Grid:
    """A grid from (line, cells) pairs."""
    # In batches, so that Python strings never hold more than a small part of the file.
    batches, widths, count = [], [], 0
    remaining = iter(numbered_rows)
    while batch := dict(islice(remaining, _ROWS_PER_BATCH)):
        check_size(rows=(count := count + len(batch)) - HEADER_SEARCH_ROWS)
        widths.append(pd.Series([len(row) for row in batch.values()], index=list(batch)))
        check_width(widths[-1].max(), f"line {widths[-1].idxmax()}")
        columns = dict(enumerate(zip_longest(*batch.values(), fillvalue="")))
        batches.append(pd.DataFrame(columns, index=widths[-1].index, dtype="str"))
    if not batches:
        raise TableError("the file is empty")
    return Grid(pd.concat(batches).fillna(""), pd.concat(widths))


def stacked(grids: list[Grid]) -> Grid:
    """One grid below another, with their headers. The line numbers run on."""
    whole, last = replace(grids[0], typed_columns=set(), percent_lines={}, warnings=[]), 0
    cells: list[pd.DataFrame] = []
    widths = []
    for grid in grids:
        shift = last + 1 - min(grid.cells.index[0], 1) if cells else 0
        cells.append(grid.cells.set_axis(grid.cells.index + shift))
        widths.append(grid.widths.set_axis(cells[-1].index))
        whole.typed_columns |= grid.typed_columns
        whole.warnings += grid.warnings
        for column, lines in grid.percent_lines.items():
            whole.percent_lines.setdefault(column, []).extend(line + shift for line in lines)
        last = cells[-1].index[-1]
    check_size(rows=sum(map(len, cells)) - HEADER_SEARCH_ROWS)
    return replace(whole, cells=pd.concat(cells).fillna(""), widths=pd.concat(widths))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index among the columns, unless the index only counts the rows."""
    is_count = not any(frame.index.names) and pd.api.types.is_integer_dtype(frame.index)
    return frame if is_count else frame.reset_index(allow_duplicates=True)


def is_sequence(value: Any) -> bool:
    """Whether `value` holds several values in order."""
    return isinstance(value, list | tuple | pd.Series | pd.Index) or np.ndim(value) > 0


def cell_text(value: Any, separators: tuple[str, ...] = _SEPARATORS) -> str:
    """A Python value as a file would hold it. A list of pairs becomes "0.25:1.5; 0.75:1.5"."""
    if isinstance(value, str):
        return value
    if isinstance(value, int | float):
        return "" if value != value else str(value)
    if isinstance(value, Mapping):
        return _mapping_text(value, separators)
    if is_sequence(value):
        if not separators:
            return "..."
        if (
            isinstance(value, tuple)
            and len(value) == 2
            and all(isinstance(x, list | np.ndarray) for x in value)
        ):
            value = list(zip_longest(*value))  # (times, amounts), as a model reads it
        return separators[0].join(cell_text(item, separators[1:]) for item in value)
    if pd.isna(value):
        return ""
    if isinstance(value, dt.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, dt.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def _mapping_text(value: Mapping[Any, Any], separators: tuple[str, ...]) -> str:
    if separators == _SEPARATORS:
        return cell_text(list(value.items()))
    # A pair with names, such as {"amount": 1.5, "date": "2024-03-15"}: when comes before how much.
    parts = []
    for name in sorted(value, key=lambda name: not re.search(r"(?i)date|time|year|when", str(name))):
        part = value[name]
        if isinstance(part, int | float) and re.search(r"(?i)frac|propor|yield|percent|pct", str(name)):
            part = f"{part}%" if is_in_percent(str(name)) else as_percentage(str(part))
        parts.append(part)
    return cell_text(parts, separators)
