"""A table whose columns are known by role, whatever the file calls them."""

import copy
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cevjax.tables.cells import KINDS, constant, fill_groups, map_distinct, read_words, tidy, tidy_text
from cevjax.tables.dates import DAYS_PER_YEAR, Calendar
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.grid import HEADER_SEARCH_ROWS, Grid
from cevjax.tables.formats.reader import read_grid
from cevjax.tables.header import Header, find_header, merge_blocks, same_name, units_in
from cevjax.tables.numbers import (
    as_percentage,
    evident_mark,
    is_number,
    kind_mark,
    parse_numbers,
    parse_tenor,
    two_way_cells,
    without_marks,
)
from cevjax.tables.suitability import flag_words, suits
from cevjax.tables.symbols import parse_symbol
from cevjax.tables.vocabulary import FRACTIONS, Meaning, is_in_percent, meanings_of

_TOTAL = r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|average|mean|count)\b"
_FAILED_FORMULA = r"=|#[A-Z/0]+[!?]$"


@dataclass(frozen=True)
class Column:
    """A column and the role that it plays. `is_chosen` marks one that the user mapped."""

    position: int
    header: str
    meaning: Meaning
    is_usable: bool = True
    is_chosen: bool = False
    is_fraction: bool = False  # whatever its role


class Table:
    """The rows under a header, as unchanged text indexed by line, and the means to interpret them."""

    def __init__(self, grid: Grid, header: Header, roles: Collection[str], dialect: Dialect) -> None:
        self.name, self.sides, self.dialect = grid.name, header.sides, dialect
        self.notes, self.has_passed_over = list(grid.notes), False
        self.warnings = list(grid.warnings)
        self.calendar = Calendar(dialect.date_order, counts_from_1904=grid.counts_from_1904)
        self._usual_mark, self._typed_columns = grid.usual_mark, grid.typed_columns
        self._tidied: dict[int, pd.Series] = {}

        self.preamble = grid.cells.iloc[: header.last + 1].drop(
            grid.cells.index[header.last : header.last + 1]
        )
        width = (
            int(grid.widths.iloc[header.first : header.last + 1].max()) if header.score else len(header.names)
        )
        rows, names = merge_blocks(grid.cells.iloc[header.last + 1 :], header.names)
        self._units = units_in(rows.iloc[0].tolist()) if len(rows) else None
        rows = rows.iloc[1:] if self._units else rows
        filled = pd.DataFrame({position: rows[position].str.strip() != "" for position in rows})
        counts = filled.sum(axis=1)
        self.rows, self.filled_counts = rows[counts > 0], counts[counts > 0]
        # A cell beyond the header's end means that an unquoted delimiter has shifted the row.
        beyond = [position for position in range(width, len(names)) if not names[position].strip()]
        self.overflows = filled[beyond].any(axis=1)[counts > 0]
        self.names = names
        self.headers = names[: max(set(range(len(names))) - set(beyond)) + 1]
        self._show_percentages(grid.percent_lines)
        self.columns = self._assign_roles(roles)

    def _show_percentages(self, percent_lines: dict[int, list[int]]) -> None:
        """Write 5% for a stored 0.05 that a "(%)" in the header would otherwise divide again."""
        for position, lines in percent_lines.items():
            if position < len(self.headers) and is_in_percent(self._with_unit(position)):
                cells = self.rows[position]
                is_shown = cells.index.isin(lines) & cells.str.fullmatch(r"-?[0-9.]+(e[-+]?[0-9]+)?")
                shown = cells.mask(is_shown, map_distinct(cells[is_shown], as_percentage, "str"))
                self.rows = self.rows.copy()
                self.rows[position] = shown

    def _assign_roles(self, roles: Collection[str]) -> list[Column]:
        chosen = [
            c for name, header in (self.dialect.columns or {}).items() for c in self._chosen(name, header)
        ]
        if unknown := [c.meaning.role for c in chosen if c.meaning.role not in roles]:
            raise TableError(f"--column cannot map {unknown[0]!r}; the names are {', '.join(roles)}")
        columns = []
        for position in range(len(self.headers)):
            header = self._with_unit(position)
            meanings = [m for m in meanings_of(header) if m.role in roles]
            if not meanings or any(position == c.position for c in chosen):
                continue
            sample = self._telling_cells(position)
            if any(meaning.role == "symbol" for meaning in meanings):
                sample = pd.concat([sample, self._rare_symbol(position)])
            suited = [m for m in meanings if suits(m.role, header, without_marks(sample, m.role).tolist())]
            if fallback := suited or [m for m in meanings if m.is_certain] or (meanings * sample.empty):
                columns.append(Column(position, header, fallback[0], is_usable=bool(suited)))
        return chosen + columns

    def _telling_cells(self, position: int) -> pd.Series:
        """Some cells that show what a column holds. A formula that failed shows nothing."""
        cells = tidy(self._sample[position])
        if (cells == "").all():  # It may be filled only in the rows that head groups.
            cells = tidy(self.rows[position][self.rows[position] != ""].head(len(cells)))
        return cells[(cells != "") & ~cells.str.match(_FAILED_FORMULA)]

    def _rare_symbol(self, position: int) -> pd.Series:
        """An option's symbol that the sample would miss among many shares, if there is one."""
        cells = self.rows[position]
        cells = tidy(cells[cells.str.contains(r"\d.*\d.*\d.*\d")].head(200))
        return cells[[bool(parse_symbol(text).kind) for text in cells]].head(1) if len(cells) else cells

    def _with_unit(self, position: int) -> str:
        unit = self._units[position] if self._units else ""
        return f"{self.headers[position]} ({unit})" if unit else self.headers[position]

    def _chosen(self, name: str, header: str) -> list[Column]:
        side, role = name.split("_", 1) if name.startswith(("call_", "put_")) else ("", name)
        header = str(header)
        positions = [i for i, text in enumerate(self.headers) if same_name(text, header)]
        if len(header.rpartition(".")[2]) == 1:  # "b" may be the bid, and "B" its size
            positions = [i for i in positions if self.headers[i] == header] or positions
        if not positions and re.fullmatch(r"#[1-9]\d*", header) and int(header[1:]) <= len(self.headers):
            positions = [int(header[1:]) - 1]
        if not positions:
            raise TableError(f"--column {name}={header}: no such column among {self.listed_headers}")
        return [
            Column(i, self._with_unit(i), Meaning(role, -1, True, side), is_chosen=True) for i in positions
        ]

    @cached_property
    def _sample(self) -> pd.DataFrame:
        """Some typical rows, which leaves out titles and footers."""
        rows = self.rows[self.filled_counts > self.filled_counts.median() / 2]
        return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), 60)).astype(int))]

    @property
    def listed_headers(self) -> str:
        """The headers, for a message."""
        return listed((repr(header) for header in self.headers if header.strip()), most=30)

    def copy(self, lines: pd.Index | None = None) -> Self:
        """With remarks and roles of its own, and only those lines, if given."""
        other = copy.copy(self)
        other.notes, other.warnings = list(self.notes), list(self.warnings)
        if lines is not None:
            other.rows, other.filled_counts = self.rows.loc[lines], self.filled_counts[lines]
            other.overflows, other._tidied = self.overflows[lines], {}
            vars(other).pop("first_cells", None)
        return other

    def filled_down(self, columns: Collection[Column]) -> Self:
        """With these columns' values in every row of their groups, so that rows can be taken apart."""
        other = self.copy(self.rows.index)
        is_full = self.filled_counts > self.filled_counts.median() / 2
        for column in columns:
            other.rows.loc[is_full, column.position] = fill_groups(self.text(column))
        return other

    def pass_over(self, columns: Collection[Column]) -> None:
        """Take their roles from columns whose numbers belie their names."""
        self.columns = [column for column in self.columns if column not in columns]
        self.has_passed_over |= any(column.meaning.role in ("bid", "ask", "price") for column in columns)

    def candidates(self, role: str, side: str = "") -> list[Column]:
        """The columns with the best name for a role: several if that name is repeated."""
        found = [c for c in self.columns if c.meaning.role == role and c.meaning.side in ("", side)]

        def merit(column: Column) -> tuple[bool, bool, bool, float]:
            return column.is_chosen, column.is_usable, bool(column.meaning.side), -column.meaning.rank

        best = max(map(merit, found), default=None)
        return [column for column in found if merit(column) == best]

    def find(self, role: str, side: str = "") -> Column | None:
        """The one column that plays a role."""
        found = self.candidates(role, side)
        if any(not self.text(column).equals(self.text(found[0])) for column in found[1:]):
            places = " and ".join(f"#{column.position + 1} ({column.header!r})" for column in found)
            raise TableError(
                f"columns {places} could each be the {role}; "
                f"choose with --column '{role}=#{found[0].position + 1}'"
            )
        return found[0] if found else None

    def text(self, column: Column | None) -> pd.Series:
        """A column's tidied cells; all blank if there is no column."""
        if column is None:
            return constant("", self.rows.index)
        if column.position not in self._tidied:
            self._tidied[column.position] = tidy(self.rows[column.position])
        return self._tidied[column.position]

    def kinds(self, column: Column | None) -> pd.Series:
        """The word "put" or "call" for each cell, or blank."""
        words = KINDS | (flag_words(column.header) if column else {})
        return read_words(self.text(column), words)

    def kinds_in_strikes(self, column: Column | None) -> pd.Series:
        """Likewise for strikes such as "1700C"."""
        return map_distinct(self.text(column), kind_mark, "str")

    def numbers(self, column: Column | None) -> pd.Series:
        """A column's values; NaN where a cell is blank or no number."""
        if column is None:
            return pd.Series(np.nan, index=self.rows.index)
        role = column.meaning.role
        cells = without_marks(self.text(column), role)
        is_fraction = role in FRACTIONS or column.is_fraction
        if is_fraction and is_in_percent(column.header):
            cells = cells.str.removesuffix("%") + "%"
        values = parse_numbers(cells, self._decimal_mark(column, cells), percent=is_fraction)
        if role in ("maturity", "days"):
            years = map_distinct(cells[values.isna()], parse_tenor, float)
            values = values.fillna(years if role == "maturity" else (years * DAYS_PER_YEAR).round(9))
        return values

    def _decimal_mark(self, column: Column, cells: pd.Series) -> str:
        """The column's decimal mark, by its own cells if they show it and else by the file's."""
        if column.position in self._typed_columns:
            return "."
        if mark := self.dialect.decimal or evident_mark(cells):
            return mark
        if (doubtful := two_way_cells(cells)).empty:
            return "."
        if mark := self.file_mark:
            return mark
        raise TableError(
            f"line {doubtful.index[0]}: cannot tell whether {doubtful.iloc[0]!r} has a decimal mark or a "
            "thousands separator; pass --decimal . or --decimal ,"
        )

    @cached_property
    def file_mark(self) -> str | None:
        """The decimal mark of the table as a whole."""
        cells = pd.concat([self._sample[position].str.strip() for position in self._sample])
        return self.dialect.decimal or evident_mark(cells) or self._usual_mark

    @cached_property
    def first_cells(self) -> pd.Series:
        """The first cell of each row that is not blank."""
        first = constant("", self.rows.index)
        for position in self.rows:
            first = first.mask(first == "", self.rows[position].str.strip())
            if (first != "").all():
                break
        return first

    def is_total(self) -> pd.Series:
        """Which rows start with a word such as "Total"."""
        return self.first_cells.str.match(_TOTAL)


def read_table(source: Any, roles: Collection[str], dialect: Dialect) -> Table:
    """Read whatever `read_grid` does, and look for columns that play `roles`."""
    columns = {name: str(header) for name, header in (dialect.columns or {}).items()}
    by_position = [int(header[1:]) for header in columns.values() if re.fullmatch(r"#\d+", header)]

    def score(rows: list[list[str]]) -> int:
        is_wide_enough = bool(by_position) and any(len(row) >= max(by_position) for row in rows)
        return find_header(rows, roles, columns).score + is_wide_enough

    grid = read_grid(source, dialect, score)
    start = grid.cells.head(HEADER_SEARCH_ROWS).to_numpy().tolist()
    header = find_header(start, roles, columns)
    if by_position and not any(meanings_of(name) for name in header.names if name.lower() not in KINDS):
        has_names = not any(is_number(tidy_text(cell)) for cell in start[0])
        header = Header(start[0], 0, 0, 1) if has_names else Header([""] * len(start[0]), 0, -1, 0)
    elif not header.score:
        raise TableError(
            f"found no header that names a column such as strike; the file starts with {listed(start[0])!r}. "
            "Map the columns with --column NAME=HEADER, or by position with --column 'NAME=#1'"
        )
    return Table(grid, header, roles, dialect)
