"""Reads a book's columns one at a time, and keeps each row's first fault."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from cevjax.tables.books.given import expected_words
from cevjax.tables.cells import EXERCISES, constant, map_distinct, read_words
from cevjax.tables.chains.units import THOUSANDTHS_NOTE
from cevjax.tables.errors import TableError
from cevjax.tables.symbols import contradiction, parse_symbols, scaled_strikes
from cevjax.tables.table import Column, Table

REMARK = r"#($|[^A-Z])|-{3}"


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
    def symbols(self) -> pd.DataFrame:
        """The fields of each row's `Symbol`, which are empty where it has none."""
        column = next((c for c in self.table.candidates("symbol") if c.is_usable), None)
        if column:
            self.used["symbol"] = column
        symbols = parse_symbols(self.table.text(column))
        self.has_value |= symbols["kind"] != ""
        return symbols

    def with_symbols(
        self, role: str, written: pd.Series | None, by_symbol: pd.Series, differs: Any
    ) -> pd.Series | None:
        """The symbols fill a column's blanks, and outrank it where it `differs` unless the user mapped it."""
        if written is None or "symbol" not in self.used:
            return by_symbol if "symbol" in self.used else written
        is_other, is_chosen = written.notna() & by_symbol.notna() & differs, self.used[role].is_chosen
        if is_other.any():
            self.table.warnings.append(
                contradiction(role, self.index[is_other], "column" if is_chosen else "symbol")
            )
        return written.mask(written.isna() | (is_other & (not is_chosen)), by_symbol)

    def kinds(self) -> pd.Series | None:
        """By a column, the symbols, or a letter on the strikes."""
        written, by_symbol = self.words("kind"), _or_missing(self.symbols["kind"])
        differs = written is not None and written != by_symbol
        if (kinds := self.with_symbols("kind", written, by_symbol, differs)) is not None:
            return kinds
        marks = self.table.kinds_in_strikes(self.column("strike"))
        return _or_missing(marks) if (marks != "").any() else None

    def strikes(self, scale: float | None) -> pd.Series | None:
        written, is_occ = self.numbers("strike"), self.symbols["is_occ"]
        scaled, by_symbol, are_thousandths = scaled_strikes(
            self.table.numbers(None) if written is None else written, self.symbols["strike"], is_occ, scale
        )
        self.table.notes += [THOUSANDTHS_NOTE] * are_thousandths
        differs = is_occ & ((scaled - by_symbol).abs() > 0.006)
        return self.with_symbols("strike", None if written is None else scaled, by_symbol, differs)

    def fault_other_assets(self) -> None:
        """Say so where a row has a symbol that is no option's, and nothing else makes it an option."""
        if "symbol" in self.used:
            texts = self.table.text(self.used["symbol"])
            is_other = (
                (self.symbols["kind"] == "")
                & (texts != "")
                & ~(self.table.numbers(self.column("strike")) > 0)
            )
            self.has_value |= (
                is_other & (self.table.filled_counts > 1) & ~self.table.first_cells.str.match(REMARK)
            )
            self.fault(map_distinct(texts[is_other].str[:40], "{!r} is not an option's symbol".format, "str"))

    def prices(self) -> pd.Series | None:
        bids = [column for column in self.table.columns if column.meaning.role == "bid"]
        is_wide = {c.meaning.side for c in bids} >= {"call", "put"} or len(self.table.candidates("bid")) == 2
        if is_wide and not any(c.is_chosen for c in self.table.columns) and not self.table.candidates("kind"):
            raise TableError(
                "calls and puts stand side by side, as in a chain; pass --chain, or use read_chain"
            )
        has_sides = self.table.candidates("bid") and self.table.candidates("ask")
        is_named = any(c.is_chosen or c.meaning.rank == 0 for c in self.table.candidates("price"))
        if is_named or not has_sides:
            return self.numbers("price")
        bid, ask = (self.table.numbers(self.column(side)) for side in ("bid", "ask"))
        self.fault(constant("the bid is above the ask", bid.index[bid > ask]))
        self.table.notes.append("The price is the mid of bid and ask.")
        if count := ((bid == 0) & (ask > 0)).sum():
            self.table.notes.append(f"{count} rows have a zero bid, so their mids say little.")
        return (bid + ask) / 2


def _or_missing(texts: pd.Series) -> pd.Series:
    return texts.mask(texts == "")
