"""A book's maturities, from its dates and times."""

import datetime as dt
from functools import cache, cached_property
from typing import Any

import pandas as pd

from cevjax.core.calendars import Today
from cevjax.tables.books.columns import Columns
from cevjax.tables.books.listings import Listings
from cevjax.tables.cells import constant
from cevjax.tables.clocks import NEW_YORK, HourCounter, Span, parse_moment, parse_time_of_day, zone_in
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
from cevjax.tables.underlyings import COIN_EXPIRY_TIME, MORNING_ROOTS, TRADING_HOURS


class Timing:
    """Knows each row's today. `overhang` is a maturity beyond its whole days, and NaN without dates."""

    def __init__(
        self, columns: Columns, listings: Listings, date: Any, expiry_time: Any, fallback_date: dt.date | None
    ) -> None:
        self._columns, self._table = columns, columns.table
        order = columns.table.dialect.date_order
        self._date = None if date is None else parse_date(date, "--date", order)
        self._moment = None if date is None else parse_moment(date, order)
        self._expiry_time = None if expiry_time is None else parse_time_of_day(expiry_time)
        self._fallback_date = fallback_date
        self._listings = listings
        self._spans: dict[int, Span] = {}
        self.overhang = pd.Series(float("nan"), index=columns.index)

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

    def todays(self, days: pd.Series) -> list[Today | None]:
        """What the dates in these rows' schedules count from."""

        def today(line: int, day: dt.datetime | None, calendar: Any) -> Today | None:
            span = self._spans.get(line)
            hours = (span.now, span.end.timetz()) if span else (None, None)
            return Today(day.date(), calendar, *hours) if day else None

        calendars = self._listings.calendars[days.index]
        return list(map(today, days.index, days.to_numpy().tolist(), calendars))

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
        written, texts, by_symbol = None, constant("", columns.index), columns.symbols["expiry"]
        if column := columns.column("expiry"):
            for source in filter(None, [column, self._date_column]):
                table.calendar.learn_column(table.text(source))
            known = pd.DataFrame({"text": table.text(column), "day": by_symbol}).dropna()
            for text, day in known.drop_duplicates("text").itertuples(index=False):
                table.calendar.learn_that(text, day)
            written, texts = self._with_time(columns.dates(column), column, "expiry_time")
        elif stamp is not None:
            return pd.Series(stamp, index=columns.index, dtype=STAMP), constant(str(given), columns.index)
        differs = written is not None and (
            last_trading_days(written.dt.normalize()) != last_trading_days(by_symbol)
        )
        if (expiries := columns.with_symbols("expiry", written, by_symbol, differs)) is None:
            return None
        return (expiries, texts) if stamp is None else (expiries.fillna(stamp), texts.replace("", given))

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
        self.overhang = (exact - years).reindex(years.index).fillna(0.0).where(years.notna())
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
        symbols = self._columns.symbols
        is_timed = (self._expiry_time is not None) | (symbols["market"] == "coin")
        has_end = expiries.notna() & ((expiries > expiries.dt.normalize()) | is_timed)
        rows, faults = nows.index[has_end[nows.index]], {}
        counters = {
            "": HourCounter(self._expiry_time),
            "us": HourCounter(self._expiry_time, NEW_YORK),
            "coin": HourCounter(self._expiry_time or COIN_EXPIRY_TIME),
        }

        @cache
        def span(now: dt.datetime, now_text: str, expiry: dt.datetime, text: str, market: str) -> Span | None:
            return counters[market].span(self._moment or now.replace(tzinfo=zone_in(now_text)), expiry, text)

        columns = (
            nows[rows].to_numpy(),
            now_texts[rows],
            expiries[rows].to_numpy(),
            expiry_texts[rows],
            symbols["market"][rows],
        )
        for line, *row in zip(rows, *(column.tolist() for column in columns), strict=True):
            try:
                if found := span(*row):
                    self._spans[line] = found
            except TableError as error:
                faults[line] = str(error)
        self._columns.fault(pd.Series(faults, dtype="str"))
        self._table.warnings += [warning for counter in counters.values() for warning in counter.warnings()]
        if self._expiry_time is not None and self._expiry_time.hour >= 12:
            self._end_in_the_morning(
                symbols["root"].isin(MORNING_ROOTS) & (expiries == expiries.dt.normalize())
            )
        return pd.Series({line: found.years for line, found in self._spans.items()}, dtype=float)

    def _end_in_the_morning(self, is_morning: pd.Series) -> None:
        if lines := [line for line in is_morning.index[is_morning] if line in self._spans]:
            self._spans |= {n: Span(self._spans[n].now, self._spans[n].end - TRADING_HOURS) for n in lines}
            self._table.notes.append(
                f"{len(lines)} contracts settle in the morning, 6.5 hours before --expiry-time."
            )
