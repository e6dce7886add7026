"""A book's maturities, from its dates and times."""

import datetime as dt
from functools import cache, cached_property
from typing import Any

import pandas as pd

from cevjax.tables.books.columns import Columns
from cevjax.tables.cells import constant
from cevjax.tables.clocks import HourCounter, parse_moment, parse_time_of_day, zone_in
from cevjax.tables.dates import (
    DAYS_PER_YEAR,
    SATURDAY_NOTE,
    STAMP,
    last_trading_days,
    parse_date,
    parse_stamp,
    years_between,
)
from cevjax.tables.errors import TableError, listed
from cevjax.tables.table import Column

_YEAR = pd.Timedelta(days=DAYS_PER_YEAR)


class Timing:
    """Knows each row's today. `elapsed` and `overhang` are those of `Today`, for each row."""

    def __init__(self, columns: Columns, date: Any, expiry_time: Any, fallback_date: dt.date | None) -> None:
        self._columns, self._table = columns, columns.table
        order = columns.table.dialect.date_order
        self._date = None if date is None else parse_date(date, "--date", order)
        self._moment = None if date is None else parse_moment(date, order)
        self._expiry_time = None if expiry_time is None else parse_time_of_day(expiry_time)
        self._fallback_date = fallback_date
        self.elapsed = self.overhang = pd.Series(0.0, index=columns.index)

    @cached_property
    def _date_column(self) -> Column | None:
        # A column such as "trade date" is when the contract was bought, not today.
        dated = [column for column in self._table.candidates("date") if column.meaning.is_certain]
        return dated[0] if dated and self._date is None else None

    @cached_property
    def today(self) -> pd.Series:
        """Each row's date, with its time if it has one; NaT if nothing says."""
        if column := self._date_column:
            self._columns.used["date"] = column
            self._table.calendar.learn_column(self._table.text(column))
            return self._columns.dates(column)
        return pd.Series(self._date or self._fallback_date, index=self._columns.index, dtype=STAMP)

    def days(self, *, is_needed: bool) -> pd.Series:
        """Each row's day. A column of dates that nothing counts from is not read, and so cannot be faulty."""
        if is_needed or "date" in self._columns.used or not self._date_column:
            return self.today.dt.normalize()
        return pd.Series(self._fallback_date, index=self._columns.index, dtype=STAMP)

    def maturities(self) -> pd.Series | None:
        """Years to expiry. With a date or time from the user, an expiry outranks a maturity column."""
        is_dated = self._date is not None or self._expiry_time is not None
        years = None if is_dated and self._table.candidates("expiry") else self._stated_years()
        if (
            years is None
            and (is_dated or "maturity" not in self._columns.given)
            and (found := self._expiries())
        ):
            return self._years_to(*found)
        if self._expiry_time is not None:
            self._table.warnings.append(
                "--expiry-time is ignored, because the contracts have no expiry dates."
            )
        return years

    def _stated_years(self) -> pd.Series | None:
        if (years := self._columns.numbers("maturity")) is not None:
            return years
        days = self._columns.numbers("days")
        return None if days is None else days / DAYS_PER_YEAR

    def _expiries(self) -> tuple[pd.Series, pd.Series] | None:
        """Each expiry, and how it is written."""
        columns, table = self._columns, self._table
        given = columns.given.get("expiry")
        stamp = None if given is None else parse_stamp(given, "--expiry", table.dialect.date_order)
        if column := columns.column("expiry"):
            for source in filter(None, [column, self._date_column]):
                table.calendar.learn_column(table.text(source))
            expiries, texts = self._with_time(columns.dates(column), column, "expiry_time")
            return (expiries, texts) if stamp is None else (expiries.fillna(stamp), texts.replace("", given))
        if stamp is not None:
            return pd.Series(stamp, index=columns.index, dtype=STAMP), constant(str(given), columns.index)
        return None if columns.symbols is None else (columns.symbols["expiry"], constant("", columns.index))

    def _with_time(self, stamps: pd.Series, column: Column, role: str) -> tuple[pd.Series, pd.Series]:
        """Dates and their texts, joined with the times of day if these have a column of their own."""
        texts, clocks = self._table.text(column), self._table.text(self._table.find(role))
        is_apart = (stamps == stamps.dt.normalize()) & clocks.str.match(r"\d\d?:\d\d")
        if not is_apart.any():
            return stamps, texts
        self._columns.column(role)
        texts = texts.mask(is_apart, stamps[is_apart].dt.strftime("%Y-%m-%d ") + clocks[is_apart])
        return stamps.mask(is_apart, self._table.calendar.read_column(texts[is_apart])), texts

    def _years_to(self, expiries: pd.Series, texts: pd.Series) -> pd.Series:
        table = self._table
        if not self._date_column and self.today.isna().all() and len(self.today):
            others = listed(f"'date={c.header}'" for c in table.candidates("date"))
            raise TableError(
                "the contracts have expiry dates, so they need today's date; pass --date YYYY-MM-DD"
                + (f", or --column {others} if that holds it" if others else "")
            )
        last_days = last_trading_days(expiries)
        if not last_days.equals(expiries):
            table.notes.append(SATURDAY_NOTE)
        years = years_between(self.today, last_days)
        exact = self._to_the_hour(last_days, texts)
        self.overhang = (exact - years).reindex(years.index).fillna(0.0)
        column = self._date_column
        since = f"column {column.header!r}" if column else self._date or self._fallback_date
        hours = "" if exact.empty else f", with the hours in {len(exact)} of {len(years)} rows"
        table.notes.append(f"Maturities are ACT/{DAYS_PER_YEAR} from {since} to the expiry{hours}.")
        if not (lines := years.index[years == 0].difference(exact.index)).empty:
            table.warnings.append(
                f"{len(lines)} contracts expire today, first on line {lines[0]}, and are worth only their "
                "payoff because the hours are unknown. Pass --expiry-time 16:00, with a time in the date."
            )
        years = exact.reindex(years.index).fillna(years)
        expired = expiries[years < 0].dt.strftime("expired on %Y-%m-%d %H:%M").astype("str")
        self._columns.fault(expired.str.removesuffix(" 00:00"))
        return years

    def _nows(self) -> tuple[pd.Series, pd.Series]:
        """The moment in each row that has a time of day, and the text that may name its zone."""
        if column := self._date_column:
            stamps, texts = self._with_time(self.today, column, "time")
            has_time = stamps > stamps.dt.normalize()
            # Among other times of day, a written midnight is one too.
            has_time |= stamps.notna() & texts.str.contains(r"00:00") & has_time.any()
            return stamps[has_time], texts[has_time]
        index = self._columns.index if self._moment else self._columns.index[:0]
        naive = self._moment and self._moment.replace(tzinfo=None)
        return pd.Series(naive, index=index, dtype=STAMP), constant("", index)

    def _to_the_hour(self, expiries: pd.Series, expiry_texts: pd.Series) -> pd.Series:
        """The years for the rows in which both the date and the expiry have a time."""
        nows, now_texts = self._nows()
        if self._expiry_time is not None and nows.empty and len(expiries):
            raise TableError(
                "--expiry-time needs the time of day now; pass --date 'YYYY-MM-DD HH:MM', or write it in "
                "the date column"
            )
        has_end = expiries.notna() & ((expiries > expiries.dt.normalize()) | (self._expiry_time is not None))
        rows = nows.index[has_end[nows.index]]
        counter, faults = HourCounter(self._expiry_time), {}

        @cache
        def count(now: dt.datetime, now_text: str, expiry: dt.datetime, expiry_text: str) -> float | None:
            return counter.years(self._moment or now.replace(tzinfo=zone_in(now_text)), expiry, expiry_text)

        years = {}
        columns = (nows[rows].to_numpy(), now_texts[rows], expiries[rows].to_numpy(), expiry_texts[rows])
        for line, *row in zip(rows, *(column.tolist() for column in columns), strict=True):
            try:
                years[line] = count(*row)
            except TableError as error:
                faults[line] = str(error)
        self._columns.fault(pd.Series(faults, dtype="str"))
        self._table.warnings += counter.warnings()
        exact = pd.Series(years, dtype=float).dropna()
        self.elapsed = ((nows - nows.dt.normalize()) / _YEAR)[exact.index].reindex(
            expiries.index, fill_value=0.0
        )
        return exact
