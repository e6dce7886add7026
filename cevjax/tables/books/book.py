"""Reads a table of contracts. A bad row gets a fault and keeps its place."""

import datetime as dt
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cevjax.core.calendars import Today, calendar_named
from cevjax.tables.books import units
from cevjax.tables.books.columns import REMARK, Columns
from cevjax.tables.books.given import SCHEDULES, WORDS, flag_of
from cevjax.tables.books.listings import Fitted, Listings
from cevjax.tables.books.remarks import OPTIONAL, remark_on_columns
from cevjax.tables.books.schedules import DATE_LIKE, parse_dividends, parse_exercise_times
from cevjax.tables.books.screening import screen
from cevjax.tables.books.timing import Timing
from cevjax.tables.cells import constant
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, check_positive, listed
from cevjax.tables.formats.reader import Source
from cevjax.tables.table import Table, read_table

_NUMBERS = ("spot", "strike", "maturity", "rate", "dividend_yield", "sigma", "alpha", "reference_spot")
_STAND_INS = ("expiry", "expiry_time", "days", "date", "time", "symbol", "underlying")


@dataclass(frozen=True, eq=False)
class Book:
    """A table of contracts. Its frames share an index, the line in the file.

    Attributes:
        cells: The input, as unchanged text under its own headers.
        fields: A column for each input of the pricer, NaN where it is not given. `dividends` and
            `exercise_times` hold tuples, `today` is the day that dates count from, `overhang` is the part
            of a maturity beyond its whole days, and `fault` says why a row cannot be priced.
    """

    cells: pd.DataFrame
    fields: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def field_names(*, with_prices: bool) -> list[str]:
    """What describes a contract: with a market price in place of the sigma, or without."""
    return [*WORDS, *SCHEDULES, *("price" if with_prices and name == "sigma" else name for name in _NUMBERS)]


def read_book(
    source: Source,
    dialect: Dialect,
    given: Mapping[str, Any],
    *,
    with_prices: bool = False,
    date: Any = None,
    expiry_time: Any = None,
    supplied: Collection[str] = (),
    fallback_date: dt.date | None = None,
    fit: Fitted | None = None,
    underlying: str | None = None,
    calendar: Any = None,
    strike_scale: float | None = None,
    price_scale: float | None = None,
) -> Book:
    """Read contracts from a path, a file object, a DataFrame or parsed JSON.

    Args:
        given: Values by field, as `parse_given` makes them, for a missing column or a blank cell. NaN
            stands for a value, such as a curve, that the caller fills in.
        with_prices: Whether each contract has a market price in place of a sigma.
        date: Today, by the user, with or without a time of day.
        expiry_time: The time of day of the expiries that have none.
        supplied: Fields that may stay blank, because the caller has values for them.
        fallback_date: Today, if neither the user nor the table says.
        underlying: The ticker that the given values are for. The other keywords are as for `read_chain`.
    """
    check_positive("strike_scale", strike_scale)
    check_positive("price_scale", price_scale)
    names = field_names(with_prices=with_prices)
    table = read_table(source, [*names, *_STAND_INS, *(["bid", "ask"] if with_prices else [])], dialect)
    columns = Columns(table, given)
    listings = Listings(columns, underlying, None if calendar is None else calendar_named(calendar), fit)
    columns.fault_other_assets()
    timing = Timing(columns, listings, date, expiry_time, fallback_date)
    own = {"maturity": timing.maturities, "kind": columns.kinds, "price": columns.prices}
    own["strike"] = lambda: columns.strikes(strike_scale)
    found = {name: own[name]() if name in own else _field(columns, name) for name in names}
    fields = _completed(
        found, columns, [name for name in names if name not in (*OPTIONAL, *supplied, *given)]
    )
    is_open, is_bermudan = fields["exercise"].isna(), fields["exercise_times"].notna()
    usual = listings.usual_styles(is_open & ~is_bermudan).mask(is_bermudan, "bermudan")
    fields["exercise"] = usual.where(is_open, fields["exercise"])
    fields["underlying"], fields["overhang"] = listings.names, timing.overhang

    spots = fields["spot"].fillna(np.nan if fit is None else fit.spot)
    if strike_scale is None and found["strike"] is not None:
        is_listed = with_prices or "symbol" in columns.used or bool(timing.overhang.notna().any())
        units.settle_strikes(fields, spots, columns, is_listed=is_listed)
    takes_spot = pd.Series("spot" in given, columns.index)
    listings.fault_others(fields, takes_spot if found["spot"] is None else takes_spot & found["spot"].isna())
    if with_prices:
        fields["price"] /= price_scale or 1
        may_be_coins = listings.markets.eq("coin") & (price_scale is None)
        units.settle_prices(fields, spots, columns, may_be_coins, is_scaled=bool(price_scale or strike_scale))

    has_dates = any(fields[name].dropna().astype("str").str.contains(DATE_LIKE).any() for name in SCHEDULES)
    fields["today"] = timing.days(is_needed=has_dates)
    for name, parse in zip(SCHEDULES, (parse_dividends, parse_exercise_times), strict=True):
        texts = fields[name].dropna()
        fields[name] = _schedules(texts, parse, timing.todays(fields["today"][texts.index]), columns)
    fields["fault"] = columns.faults
    fields["fault"] = screen(fields)

    is_contract = _find_contracts(table, columns.has_value, fields["kind"].notna() & ("kind" in columns.used))
    remark_on_columns(table, columns.used, fields[is_contract])
    shown = [p for p, header in enumerate(table.names) if header.strip() or (table.rows[p] != "").any()]
    cells = table.rows.loc[is_contract, shown].set_axis([table.names[p] for p in shown], axis=1)
    return Book(cells, fields[is_contract], tuple(table.notes), tuple(table.warnings))


def _field(columns: Columns, name: str) -> pd.Series | None:
    return (columns.texts if name in SCHEDULES else columns.words if name in WORDS else columns.numbers)(name)


def _completed(found: dict[str, pd.Series | None], columns: Columns, required: list[str]) -> pd.DataFrame:
    """The fields with the given values in their blanks."""
    table, given = columns.table, columns.given
    if missing := [name for name in required if found[name] is None]:
        raise TableError(
            f"the table has no {listed(missing)}; its columns are {table.listed_headers}. Pass "
            f"--{missing[0]} VALUE for all rows, or map a column with --column {missing[0]}=HEADER"
        )
    fields = pd.DataFrame(index=columns.index)
    for name, values in found.items():
        if values is None:
            dtype = object if name in (*WORDS, *SCHEDULES) else float
            values = pd.Series(np.nan, columns.index, dtype)
        elif name in given and values.notna().any():
            table.warnings.append(f"The table has its own {name}, so {flag_of(name)} fills blank cells only.")
        is_blank = values.isna()
        if name == "exercise_times" and "exercise" in columns.used:
            # A flag's dates are not for the rows of another style.
            is_blank &= ~fields["exercise"].isin(["american", "european"])
        fields[name] = values.mask(is_blank, given[name]) if name in given else values
        if name in required:
            columns.fault(constant(f"{name} is missing", columns.index[is_blank]))
    return fields


def _schedules(
    texts: pd.Series,
    parse: Callable[[str, Today | None, str], Any],
    todays: list[Today | None],
    columns: Columns,
) -> pd.Series:
    """What the cells hold. One that cannot be read is blank, and faults its row."""
    mark = (columns.table.file_mark or ".") if len(texts) else "."

    @cache
    def read(text: str, today: Today | None) -> tuple[Any, str]:
        try:
            return parse(text, today, mark), ""
        except TableError as error:
            return None, str(error)

    read_rows = list(map(read, texts.tolist(), todays))
    columns.fault(pd.Series([fault for _, fault in read_rows], texts.index, "str"))
    return pd.Series([schedule for schedule, _ in read_rows], texts.index, object).reindex(columns.index)


def _find_contracts(table: Table, has_value: pd.Series, has_kind: pd.Series) -> pd.Series:
    """Which rows are contracts, good or bad, as opposed to comments, footers and totals."""
    is_sparse = 2 * table.filled_counts < len(table.headers)
    is_remark = is_sparse | table.first_cells.str.match(REMARK)
    is_other = (is_remark & ~has_value) | (table.is_total() & ~has_kind)
    if is_other.any():
        table.notes.append(f"Left out lines that hold no contract: {listed(table.rows.index[is_other])}.")
    return ~is_other
