"""Chooses a workbook's sheet and turns it into text."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from cevjax.tables.cells import constant
from cevjax.tables.dates import readings
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, HeaderScore, cell_text, grid_of_rows, stacked
from cevjax.tables.formats.record_fields import roles_of
from cevjax.tables.formats.workbooks import Percentage, Sheet, Uncomputed, open_workbook
from cevjax.tables.vocabulary import words_of

_KIND = r"(?i)(?<![a-z])(call|put)s?(?![a-z])"
_SERIES = {"kind", "expiry", "symbol"}


def read_workbook(content: bytes, sheet_name: str | None, score: HeaderScore) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that we do not use
            sheets, counts_from_1904 = open_workbook(content)
            if sheet_name is not None and sheet_name not in sheets:
                raise TableError(f"--sheet is {sheet_name!r}, but the sheets are {listed(sheets)}")
            scores = {
                title: score(_first_rows(sheets[title]))
                for title in (sheets if sheet_name is None else [sheet_name])
            }
            if not scores:
                raise TableError("the workbook has no sheet of cells")
            chosen = max(scores, key=lambda title: (scores[title], sheets[title].is_visible))
            alike = [
                t for t in scores if t != chosen and scores[t] == scores[chosen] and sheets[t].is_visible
            ]
            parts = _parts_of_one_table({title: _grid_of(sheets[title]) for title in [chosen, *alike]}, score)
    except TableError:
        raise
    except Exception as error:  # The libraries let through whatever their XML and zip readers raise.
        raise TableError(
            f"cannot read the file as a workbook ({error}); if it has a password, save it without one "
            "as xlsx or CSV"
        ) from None
    grid = stacked(list(parts.values()))
    if len(parts) > 1:
        grid.notes.append(f"Read the sheets {listed(parts)} as one table, whose line numbers run on.")
    if others := [title for title in scores if title not in parts and 2 * scores[title] > scores[chosen]]:
        grid.warnings.append(f"Read the sheet {chosen!r} and not {listed(others)}; --sheet chooses another.")
    grid.name, grid.counts_from_1904 = chosen if len(parts) == 1 else "", counts_from_1904
    return grid


def _parts_of_one_table(grids: dict[str, Grid], score: HeaderScore) -> dict[str, Grid]:
    """The first sheet, and those that add other kinds or expiries to it under the same header."""
    parts: dict[str, Grid] = {}
    layouts: set[tuple] = set()
    seen: set[tuple] = set()
    for title, grid in grids.items() if len(grids) > 1 else ():
        start = grid.cells.head(HEADER_SEARCH_ROWS)
        line = start.index[int(np.argmax([score([row]) for row in start.to_numpy().tolist()]))]
        grid = _with_title(grid, line, title)
        header, body = grid.cells.loc[line], grid.cells.loc[line + 1 :]
        telling = sorted(
            (p for p in body if roles_of(header[p]) & _SERIES), key=lambda p: words_of(header[p])
        )
        series = set(body[telling].itertuples(index=False)) - {("",) * len(telling)}
        is_dated = any(roles_of(header[p]) - {"kind", "exercise"} for p in telling)
        # Without expiries, only the titles show that two sheets belong together: Calls_near and Puts_near.
        layout = (
            frozenset("".join(words_of(name)) for name in header if roles_of(name)),
            "" if is_dated else re.sub(_KIND, "", title),
        )
        if not parts or (layout in layouts and series and seen.isdisjoint(series)):
            parts[title], layouts, seen = grid, {layout}, seen | series
    return parts if len(parts) > 1 else dict([next(iter(grids.items()))])


def _with_title(grid: Grid, line: int, title: str) -> Grid:
    """With columns for the kind and the expiry in a title such as "Calls 2024-04-19", if it lacks them."""
    roles = {role for name in grid.cells.loc[line] for role in roles_of(name)}
    kinds, days = re.findall(_KIND, title), readings(title)
    added = {"put/call": kinds[0]} if len(kinds) == 1 and "kind" not in roles else {}
    if days and (kinds or "exp" in title.lower()) and not roles & {"expiry", "maturity", "days"}:
        added["expiry"] = title
    cells = grid.cells.copy()
    is_row = (cells.index > line) & ((cells != "").sum(axis=1) > 1)
    for name, text in added.items():
        cells[cells.shape[1]] = constant(text, cells.index).where(is_row, "").mask(cells.index == line, name)
    return replace(grid, cells=cells, widths=grid.widths + len(added))


def _first_rows(sheet: Sheet) -> list[list[str]]:
    rows = ([cell_text(value) for value in values] for values in sheet.rows())
    return list(islice(filter(any, rows), HEADER_SEARCH_ROWS))


def _grid_of(sheet: Sheet) -> Grid:
    typed_columns: set[int] = set()
    percent_lines: dict[int, list[int]] = {}
    uncomputed_lines = []

    def rows() -> Iterator[tuple[int, list[str]]]:
        for line, values in enumerate(sheet.rows(), start=1):
            for column, value in enumerate(values):
                if isinstance(value, float):
                    typed_columns.add(column)
                if isinstance(value, Percentage):
                    percent_lines.setdefault(column, []).append(line)
                elif isinstance(value, Uncomputed):
                    uncomputed_lines.append(line)
            if any(row := [cell_text(value) for value in values]):
                yield line, row

    grid = grid_of_rows(rows())
    grid.typed_columns, grid.percent_lines = typed_columns, percent_lines
    grid.widths[:] = grid.cells.shape[1]
    if uncomputed_lines:
        grid.warnings.append(
            f"{len(uncomputed_lines)} cells hold a formula with no stored value, first on line "
            f"{uncomputed_lines[0]}. Open the workbook in a spreadsheet program and save it."
        )
    return grid
