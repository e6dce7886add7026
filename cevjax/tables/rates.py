"""Interest rates: one from a flag, or a small table of them."""

import datetime as dt
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cevjax.core.ranges import RANGES, describe_fault
from cevjax.tables import treasury
from cevjax.tables.cells import tidy_text
from cevjax.tables.dates import DAYS_PER_YEAR, Calendar, parse_date, readings, years_between
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError
from cevjax.tables.numbers import is_number, parse_number
from cevjax.tables.table import Column, Table, read_table
from cevjax.tables.vocabulary import is_in_percent

_STALE = pd.Timedelta(days=7)
_HISTORY = (
    "the file of rates is a history of fixings, one for each date, and not a curve by maturity; pass the "
    "day's fixing as a number, or a table with a tenor column"
)


def parse_rate(text: str | float) -> float:
    """A rate or yield written as 0.053 or 5.3%. A bare 5.3 is refused: it is surely a percentage."""
    text = tidy_text(str(text))
    value = parse_number(text.replace(",", "."), percent=True)
    if not np.isfinite(value):
        raise TableError(
            f"{text!r} is not a rate; write a fraction such as 0.053, or a percentage such as 5.3%"
        )
    if abs(value) >= 1 and not text.endswith("%"):
        raise TableError(f"{text} would be {100 * value:g}% a year; write {text}% or {value / 100:g}")
    return value


def _refuse_history(days: pd.Series, column: Column, date: dt.date | None) -> None:
    """A curve's dates lie ahead and spread out. Those of fixings lie behind, or follow at even steps."""
    gaps = days.drop_duplicates().sort_values().diff().dropna().dt.days
    is_series = len(gaps) > 2 and (gaps.median() < 5 or gaps.max() < 1.2 * gaps.min())
    past = len(days) if date is None else (days <= pd.Timestamp(date)).sum()
    starts_today = len(days) > 1 and date is not None and days.min() == pd.Timestamp(date)
    if column.meaning.role == "date" and (is_series or past > starts_today):
        raise TableError(f"{_HISTORY}. If {column.header!r} holds maturities, head it 'expiry'")
    if is_series and date is not None and 2 * past > len(days):
        raise TableError(_HISTORY)


def _lines_of_day(table: Table, date: dt.date | None) -> pd.Index:
    """In a file of many days' curves, the lines of the last one by `date`."""
    texts = table.text(table.find("date"))
    table.calendar.learn(texts)
    days = table.calendar.read_column(texts).dropna().dt.normalize()
    if date is None and days.nunique() == 1:
        return days.index
    if days.empty:
        raise TableError("the file of rates has no row with a date")
    if date is None:
        raise TableError(
            "the file of rates has a curve for each day, so it needs the quote date; pass --date"
        )
    latest = days[days <= pd.Timestamp(date)].max()
    if not pd.Timestamp(date) - latest <= _STALE:
        raise TableError(
            f"the file of rates has no curve for {date} or the week before; it runs from "
            f"{days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}"
        )
    return days.index[days == latest]


def _maturities(table: Table, date: dt.date | None) -> pd.Series:
    if column := table.find("maturity"):
        years = table.numbers(column)
        if years.max() > 50:
            raise TableError(
                f"the rates' maturities reach {years.max():g} years; if they are days, head them 'days'"
            )
        return years
    if column := table.find("days"):
        return table.numbers(column) / DAYS_PER_YEAR
    if column := table.find("expiry") or table.find("date"):
        table.calendar.learn(table.text(column))
        days = table.calendar.read_column(table.text(column))
        _refuse_history(days.dropna(), column, date)
        if date is None:
            raise TableError("the rates are by expiry date, so they need the quote date; pass --date")
        return years_between(date, days)
    raise TableError(
        f"a table of rates needs an expiry, maturity, days or tenor column; found {table.listed_headers}"
    )


def read_rates(source: Any, date: dt.date | str | None = None, name: str = "rate") -> pd.DataFrame:
    """Continuously compounded rates by maturity in years, in rising order of maturity.

    The table has a `rate` column and one of `expiry` (counted from `date`), `maturity`, `days` or `tenor`.
    Or it is the US Treasury's file of par yields, of which the last row by `date` counts.
    `name` chooses between "rate" and "dividend_yield" in a table that has both.
    """
    table = read_table(source, ("expiry", "maturity", "days", "date", "rate", "dividend_yield"), Dialect())
    date = None if date is None else parse_date(date)
    if treasury.tenor_columns(table) and table.find("date"):
        # The Treasury writes the month first, which a few days may not show.
        if all(
            "." not in text and readings(text).keys() != {"dmy"} for text in table.text(table.find("date"))
        ):
            table.calendar = Calendar("mdy")
        return treasury.zero_rates(treasury.par_yields(table, _lines_of_day(table, date)[0]))
    tenors = table.find("maturity") or table.find("days")
    if tenors and table.text(tenors).duplicated().any() and table.text(table.find("date")).nunique() > 1:
        table = table.copy(_lines_of_day(table, date))
    # In a table of rates, "yield" is the interest rate.
    column = table.find(name) or table.find("rate") or table.find("dividend_yield")
    if column is None and table.find("date") and len(table.headers) == 2:
        raise TableError(_HISTORY)
    if column is None:
        raise TableError(f"a table of rates needs a rate column; found {table.listed_headers}")
    rates = pd.DataFrame({"maturity": _maturities(table, date), "rate": table.numbers(column)})
    rates = rates[(table.filled_counts > 1) | rates.notna().any(axis=1)].drop(
        table.rows.index[table.is_total()], errors="ignore"
    )
    is_bare = ~table.text(column).str.endswith("%") & (not is_in_percent(column.header))
    for line, maturity, rate in rates.itertuples():
        if np.isnan(maturity) or np.isnan(rate) or table.overflows[line]:
            raise TableError(f"line {line} of the rates: cannot read a maturity and a rate")
        if is_bare[line] and abs(rate) >= 1:
            raise TableError(f"line {line} of the rates: write {rate:g}% or {rate / 100:g}, not {rate:g}")
        if not RANGES[name].holds(rate):
            raise TableError(describe_fault(name, rate, f" on line {line} of the rates"))
    rates = rates[rates["maturity"] >= 0].drop_duplicates()
    if rates.empty:
        raise TableError("the table has no rate for a date after the quote date")
    if (repeats := rates["maturity"].duplicated()).any():
        raise TableError(f"line {repeats.idxmax()} of the rates gives a second rate for the same maturity")
    return rates.sort_values("maturity", ignore_index=True)


def is_table_of_rates(given: Any) -> bool:
    """Whether `given` is meant as more than one number."""
    if isinstance(given, str):
        return not is_number(tidy_text(given)) and os.path.exists(os.path.expanduser(given))
    return isinstance(given, Mapping | os.PathLike | pd.Series | pd.DataFrame) or hasattr(given, "read")


def rate_points(name: str, given: Any, date: dt.date | None) -> float | pd.DataFrame:
    """One number, or what `read_rates` makes of a table or a {maturity or expiry: rate} dict."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame({"maturity": list(given.keys()), name: [rate for _, rate in given.items()]})
    if is_table_of_rates(given):
        return read_rates(given, date, name)
    if np.ndim(given):
        raise TableError(f"{name} must be one number, a {{maturity or expiry: value}} dict, or a table")
    if isinstance(given, str) and not is_number(tidy_text(given)):
        raise TableError(f"{name} is {given!r}, which is neither a file nor a number such as 0.053 or 5.3%")
    if not RANGES[name].holds(value := parse_rate(given)):
        raise TableError(describe_fault(name, value))
    return value
