"""Reads a table of contracts. A bad row gets a fault and keeps its place."""

import datetime as dt
import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cevjax.ranges import MIN_RATE_TIMES_MATURITY, RANGES, describe_fault, describe_growth_fault
from cevjax.tables.cells import EXERCISES, constant, map_distinct, read_words
from cevjax.tables.dates import DAYS_PER_YEAR, STAMP, years_between
from cevjax.tables.dialect import Dialect
from cevjax.tables.dividends import parse_dividends
from cevjax.tables.errors import TableError, listed
from cevjax.tables.symbols import parse_symbols
from cevjax.tables.table import Column, Table, read_table
from cevjax.tables.vocabulary import is_in_percent, words_of

_WORDS = ("kind", "exercise", "dividends")
_NUMBERS = ("spot", "strike", "maturity", "rate", "dividend_yield", "sigma", "alpha", "reference_spot")
_OPTIONAL = ("exercise", "dividends", "dividend_yield", "reference_spot")
_STAND_INS = ("expiry", "days", "date", "symbol")
_LOOKS_LIKE_PERCENT = {"rate": 0.3, "dividend_yield": 0.3, "sigma": 3.0}


@dataclass(frozen=True, eq=False)
class Book:
    """A table of contracts. Its frames share an index, the line in the file.

    Attributes:
        cells: The input, as unchanged text under its own headers.
        fields: A column for each input of the pricer, NaN or blank where it is not given, and `fault`,
            which says why a row cannot be read.
        date: The day that expiry and dividend dates count from.
        decimal_mark: That of the numbers in the `dividends` field.
    """

    cells: pd.DataFrame
    fields: pd.DataFrame
    date: dt.date | None
    decimal_mark: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def _add_faults(faults: pd.Series, more: pd.Series) -> pd.Series:
    """Faults with `more`, which covers some of the rows, added where there is none yet."""
    return faults if more.empty else faults.mask(faults == "", more.reindex(faults.index, fill_value=""))


class _Reader:
    """Gathers each field from its column, a stand-in column or a flag."""

    def __init__(self, table: Table, given: Mapping[str, Any], date: dt.date | None) -> None:
        self.table, self.given, self.date = table, given, date
        self.faults = constant("", table.rows.index).mask(
            table.overflows, "the row has more cells than the header"
        )
        self.has_value = pd.Series(False, index=table.rows.index)
        self.used: dict[str, Column] = {}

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
        self.faults = _add_faults(self.faults, map_distinct(cells[is_bad].str.slice(0, 40), describe, "str"))
        self.has_value |= values.notna()
        return values

    def numbers(self, role: str) -> pd.Series | None:
        column = self.column(role)
        return self.checked(column, self.table.numbers(column), "a number") if column else None

    def words(self, role: str) -> pd.Series | None:
        if not (column := self.column(role)):
            return None
        if role == "dividends":
            return self.table.text(column).replace("", None)
        words = self.table.kinds(column) if role == "kind" else read_words(self.table.text(column), EXERCISES)
        expected = "put or call" if role == "kind" else "american or european"
        return self.checked(column, words.replace("", None), expected)

    def dates(self, column: Column) -> pd.Series:
        return self.checked(column, self.table.calendar.read_column(self.table.text(column)), "a date")

    def symbols(self) -> pd.DataFrame | None:
        column = self.column("symbol")
        return parse_symbols(self.table.text(column)) if column and column.is_usable else None

    def maturities(self, fallback_date: dt.date | None) -> pd.Series | None:
        """Years to expiry. With a date from the user, an expiry column outranks a maturity column."""
        if self.date is None or not self.table.candidates("expiry"):
            if (years := self.numbers("maturity")) is not None:
                return years
            if (days := self.numbers("days")) is not None:
                return days / DAYS_PER_YEAR
        if "maturity" in self.given and self.date is None:
            return None
        # A column such as "trade date" is when the contract was bought, not today.
        dated = [c for c in self.table.candidates("date") if c.meaning.is_certain and self.date is None]
        column = self.column("expiry")
        for source in filter(None, [column, *dated]):
            self.table.calendar.learn(self.table.text(source).unique().tolist())
        if column:
            expiries = self.dates(column)
        elif "expiry" in self.given:
            expiries = pd.Series(pd.Timestamp(self.given["expiry"]), index=self.faults.index, dtype=STAMP)
        elif (symbols := self.symbols()) is not None:
            expiries = symbols["expiry"]
        else:
            return None
        if dated:
            self.used["date"] = dated[0]
        today = self.dates(dated[0]) if dated else self.date or fallback_date
        if today is None:
            raise TableError(
                "the contracts have expiry dates, so they need today's date; pass --date YYYY-MM-DD"
            )
        since = f"column {dated[0].header!r}" if dated else today
        self.table.notes.append(f"Maturities are ACT/{DAYS_PER_YEAR} from {since} to the expiry.")
        years = years_between(today, expiries)
        self.faults = _add_faults(self.faults, expiries[years < 0].dt.strftime("expired on %Y-%m-%d"))
        return years

    def prices(self) -> pd.Series | None:
        has_sides = self.table.candidates("bid") and self.table.candidates("ask")
        is_named = any(c.is_chosen or c.meaning.rank == 0 for c in self.table.candidates("price"))
        if is_named or not has_sides:
            return self.numbers("price")
        bid, ask = (self.table.numbers(self.column(side)) for side in ("bid", "ask"))
        self.faults = _add_faults(self.faults, constant("the bid is above the ask", bid.index[bid > ask]))
        self.table.notes.append("The price is the mid of bid and ask.")
        return (bid + ask) / 2

    def field(self, name: str, fallback_date: dt.date | None) -> pd.Series | None:
        """A field by the table alone, NaN in blank cells; None if the table lacks it."""
        if name == "maturity":
            return self.maturities(fallback_date)
        values = (
            self.words(name) if name in _WORDS else self.prices() if name == "price" else self.numbers(name)
        )
        if values is None and name in ("kind", "strike") and (symbols := self.symbols()) is not None:
            self.has_value |= symbols["kind"] != ""
            return symbols[name].where(symbols["kind"] != "")
        return values


def read_book(
    source: Any,
    dialect: Dialect,
    given: Mapping[str, Any],
    *,
    with_prices: bool = False,
    date: dt.date | None = None,
    supplied: Collection[str] = (),
    fallback_date: dt.date | None = None,
) -> Book:
    """Read contracts from a path, file object or DataFrame.

    Args:
        given: Values by field, for a missing column or a blank cell.
        with_prices: Whether each contract has a market price in place of a sigma.
        date: Today, by the user.
        supplied: Fields that may stay blank, because the caller has values for them.
        fallback_date: Today, if neither the user nor the table says.
    """
    names = [*_WORDS, *(("price" if with_prices and name == "sigma" else name) for name in _NUMBERS)]
    table = read_table(source, [*names, *_STAND_INS, *(["bid", "ask"] if with_prices else [])], dialect)
    reader = _Reader(table, given, date)
    found = {name: reader.field(name, fallback_date) for name in names}
    required = [name for name in names if name not in (*_OPTIONAL, *supplied, *given)]
    if missing := [name for name in required if found[name] is None]:
        raise TableError(
            f"the table has no {listed(missing)}; its columns are {table.listed_headers}. Pass "
            f"--{missing[0]} VALUE for all rows, or map a column with --column {missing[0]}=HEADER"
        )
    fields = pd.DataFrame(index=table.rows.index)
    for name, values in found.items():
        if values is None:
            values = pd.Series(index=fields.index, dtype="str" if name in _WORDS else float)
        elif name in given and values.notna().any():
            table.warnings.append(
                f"The table has its own {name}, so --{name.replace('_', '-')} fills blank cells only."
            )
        fields[name] = values.fillna(given[name]) if name in given else values
        if name in required:
            reader.faults = _add_faults(
                reader.faults, constant(f"{name} is missing", fields.index[values.isna()])
            )

    date, mark = date or fallback_date, table.file_mark or "."
    fields["dividends"] = fields["dividends"].fillna("")
    faults = map_distinct(fields["dividends"], lambda text: _dividend_fault(text, date, mark), "str")
    fields["fault"] = _add_faults(reader.faults, faults)
    is_contract = _find_contracts(table, reader.has_value, fields["kind"].notna() & ("kind" in reader.used))
    _remark_on_columns(table, reader.used, fields[is_contract])
    shown = [p for p, header in enumerate(table.names) if header.strip() or (table.rows[p] != "").any()]
    cells = table.rows.loc[is_contract, shown].set_axis([table.names[p] for p in shown], axis=1)
    return Book(cells, fields[is_contract], date, mark, tuple(table.notes), tuple(table.warnings))


def _dividend_fault(text: str, date: dt.date | None, mark: str) -> str:
    try:
        parse_dividends(text, date, mark)
    except TableError as error:
        return str(error)
    return ""


def _find_contracts(table: Table, has_value: pd.Series, has_kind: pd.Series) -> pd.Series:
    """Which rows are contracts, good or bad, as opposed to comments, footers and totals."""
    is_sparse = 2 * table.filled_counts < len(table.headers)
    is_remark = is_sparse | table.first_cells.str.match(r"#($|[^A-Z])|-{3}")
    is_other = (is_remark & ~has_value) | (table.is_total() & ~has_kind)
    if is_other.any():
        table.notes.append(f"Left out lines that hold no contract: {listed(table.rows.index[is_other])}.")
    return ~is_other


def _remark_on_columns(table: Table, used: Mapping[str, Column], fields: pd.DataFrame) -> None:
    """Say what was read under another name, what seems to be in other units, and what was passed over."""
    if renamed := [
        f"{c.header!r} as {role}" for role, c in used.items() if "_".join(words_of(c.header)) != role
    ]:
        table.notes.append(f"Read {listed(renamed, most=20)}.")
    for name, limit in _LOOKS_LIKE_PERCENT.items():
        if name not in fields or (name in used and is_in_percent(used[name].header)):
            continue
        is_bare = ~table.text(used.get(name))[fields.index].str.endswith("%")
        if not (large := fields.loc[is_bare & (fields[name].abs() > limit), name]).empty:
            value = large.iloc[0]
            table.warnings.append(
                f"{name} looks like a percentage in {len(large)} of {len(fields)} rows: {value:g} on line "
                f"{large.index[0]} means {100 * value:g}%. For {value:g}%, write {value / 100:g}."
            )
    years = fields["maturity"].dropna()
    if "maturity" in used and not used["maturity"].is_chosen and years.max() > 20 and (years % 1 == 0).all():
        table.warnings.append(
            f"Maturities are in years. If they are days, pass --column 'days={used['maturity'].header}'."
        )
    taken = {column.position for column in used.values()}
    for position, header in enumerate(table.headers):
        name = "_".join(words_of(header))
        near = difflib.get_close_matches(name, _OPTIONAL, cutoff=0.75)
        near += ["dividend_yield", "dividends"] if name.startswith("div") or "yield" in name else []
        if position not in taken and near and not set(near) & set(used):
            table.warnings.append(
                f"Column {header!r} is not used; if it is the {near[0]}, pass --column '{near[0]}={header}'."
            )


def screen(fields: pd.DataFrame) -> pd.Series:
    """Each row's fault, those outside the supported ranges included; blank for a good row."""
    faults = fields["fault"]
    for name in _NUMBERS:
        outside = fields.loc[~RANGES[name].holds(fields[name]) & (faults == ""), name]
        faults = _add_faults(
            faults, outside.map(lambda value, name=name: describe_fault(name, value)).astype("str")
        )
    for name in ("rate", "dividend_yield"):
        growing = fields[fields[name] * fields["maturity"] < MIN_RATE_TIMES_MATURITY]
        reasons = [
            describe_growth_fault(name, *pair)
            for pair in zip(growing[name], growing["maturity"], strict=True)
        ]
        faults = _add_faults(faults, pd.Series(reasons, index=growing.index, dtype="str"))
    if "price" in fields:
        faults = _add_faults(faults, constant("price is infinite", fields.index[np.isinf(fields["price"])]))
    return faults
