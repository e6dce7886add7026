"""Chooses a workbook's sheet and turns it into text."""

import warnings
from collections.abc import Iterator
from itertools import islice

from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, HeaderScore, cell_text, grid_of_rows
from cevjax.tables.formats.workbooks import Percentage, Sheet, Uncomputed, open_workbook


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
            chosen = max(scores, key=lambda title: (scores[title], sheets[title].is_visible))
            grid = _grid_of(sheets[chosen])
    except TableError:
        raise
    except Exception as error:  # The libraries let through whatever their XML and zip readers raise.
        raise TableError(
            f"cannot read the file as a workbook ({error}); if it has a password, save it without one "
            "as xlsx or CSV"
        ) from None
    if others := [title for title in scores if title != chosen and 2 * scores[title] > scores[chosen]]:
        grid.warnings.append(f"Read the sheet {chosen!r} and not {listed(others)}; --sheet chooses another.")
    grid.name, grid.counts_from_1904 = chosen, counts_from_1904
    return grid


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
