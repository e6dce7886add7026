"""Reads a book's columns one at a time, and keeps each row's first fault."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from cevjax.tables.books.given import expected_words
from cevjax.tables.cells import EXERCISES, constant, map_distinct, read_words
from cevjax.tables.symbols import parse_symbols
from cevjax.tables.table import Column, Table


def add_faults(faults: pd.Series, more: pd.Series) -> pd.Series:
    """Faults with `more`, which covers some of the rows, added where there is none yet."""
    return faults if more.empty else faults.mask(faults == "", more.reindex(faults.index, fill_value=""))


class Columns:
    """The columns of a table by role. Each reading is NaN in blank cells, and None if there is no column."""

    def __init__(self, table: Table, given: Mapping[str, Any]) -> None:
        self.table, self.given, self.index = table, given, table.rows.index
        self.faults = constant("", self.index).mask(table.overflows, "the row has more cells than the header")
        self.has_value = pd.Series(False, index=self.index)
        self.used: dict[str, Column] = {}

    def fault(self, faults: pd.Series) -> None:
        self.faults = add_faults(self.faults, faults)

    def column(self, role: str) -> Column | None:
        """The role's column. A flag outranks one whose header only might mean the role."""
        if role in self.given and not any(c.meaning.is_certain for c in self.table.candidates(role)):
            return None
        if column := self.table.find(role):
            self.used[role] = column
        return column

    def checked(self, column: Column, values: pd.Series, expected: str) -> pd.Series:
        """Note the cells that hold something, but not what was expected."""
        cells = self.table.rows[column.position].str.strip()
        is_bad = values.isna() & ~cells.isin(["", "-"])
        describe = f"{column.meaning.role} is {{!r}}; expected {expected}".format
        self.fault(map_distinct(cells[is_bad].str.slice(0, 40), describe, "str"))
        self.has_value |= values.notna()
        return values

    def numbers(self, role: str) -> pd.Series | None:
        column = self.column(role)
        return self.checked(column, self.table.numbers(column), "a number") if column else None

    def texts(self, role: str) -> pd.Series | None:
        if not (column := self.column(role)):
            return None
        written = self.table.rows[column.position].str.strip()
        # "None" says that there are no dates, but a spreadsheet's #N/A says that it does not know them.
        return _or_missing(self.table.text(column).mask(written.str.startswith("#"), written))

    def words(self, role: str) -> pd.Series | None:
        if not (column := self.column(role)):
            return None
        words = self.table.kinds(column) if role == "kind" else read_words(self.table.text(column), EXERCISES)
        return self.checked(column, _or_missing(words), expected_words(role))

    def dates(self, column: Column) -> pd.Series:
        return self.checked(column, self.table.calendar.read_column(self.table.text(column)), "a date")

    @cached_property
    def symbols(self) -> pd.DataFrame | None:
        column = self.column("symbol")
        return parse_symbols(self.table.text(column)) if column and column.is_usable else None

    def from_symbols(self, role: str) -> pd.Series | None:
        """The kind or the strike by the contract symbols, or the kind by a letter on the strikes."""
        if self.symbols is not None:
            self.has_value |= self.symbols["kind"] != ""
            return self.symbols[role].where(self.symbols["kind"] != "")
        kinds = self.table.kinds_in_strikes(self.column("strike"))
        return _or_missing(kinds) if role == "kind" and (kinds != "").any() else None

    def prices(self) -> pd.Series | None:
        has_sides = self.table.candidates("bid") and self.table.candidates("ask")
        is_named = any(c.is_chosen or c.meaning.rank == 0 for c in self.table.candidates("price"))
        if is_named or not has_sides:
            return self.numbers("price")
        bid, ask = (self.table.numbers(self.column(side)) for side in ("bid", "ask"))
        self.fault(constant("the bid is above the ask", bid.index[bid > ask]))
        self.table.notes.append("The price is the mid of bid and ask.")
        return (bid + ask) / 2


def _or_missing(texts: pd.Series) -> pd.Series:
    return texts.mask(texts == "")
