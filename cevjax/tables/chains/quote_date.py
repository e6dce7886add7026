"""Finds when a chain's quotes were taken."""

import datetime as dt
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pandas as pd

from cevjax.core.calendars import DAILY, TradingCalendar
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.chains.titles import Mention, is_in_us_zone
from cevjax.tables.clocks import is_midnight, parse_moment, zone_in
from cevjax.tables.dates import parse_clock, readings
from cevjax.tables.errors import Lacking, TableError
from cevjax.tables.table import Table

_DAY = dt.timedelta(days=1)
_DAWN = dt.timedelta(hours=6)  # before it, in New York or in UTC, the last US session is the previous day's
_FEW = 0.2  # of the busiest day's trades

Found = tuple[dt.date, str]


def _is_early(mention: Mention) -> bool:
    clock = parse_clock(mention.rest[:20])
    return bool(clock and clock < _DAWN)


def _date_in_column(quotes: pd.DataFrame, layout: Layout) -> Found | None:
    if (latest := quotes["stamp"].max()) > pd.Timestamp("1900"):
        column = layout.columns.get("date")
        source = f"column {column.header.strip()!r}" if column else "the titles"
        is_early = latest - latest.normalize() < _DAWN and quotes["symbol_is_occ"].any()
        if is_early and not is_midnight(
            latest.to_pydatetime(), quotes["date_text"].iloc[quotes["stamp"].argmax()]
        ):
            return latest.date() - _DAY, f"the day before the early hour in {source}"
        return latest.date(), source
    if not (written := quotes[quotes["date_text"] != ""]).empty:
        line, text = written.iloc[0][["line", "date_text"]]
        raise TableError(f"line {line}: cannot read the quote date {text!r}; pass --date YYYY-MM-DD")
    return None


def _date_in_titles(layout: Layout, table: Table) -> Found | None:
    counted = layout.titles.date_from_days(table.calendar)
    for mention in layout.titles.date_mentions():
        days = {stamp.date() for stamp in readings(mention.text).values()}
        if counted and days & {counted, counted + _is_early(mention) * _DAY}:
            break
        if stamp := table.calendar.read(mention.text):
            if _is_early(mention) and is_in_us_zone(mention):
                return stamp.date() - _DAY, f"the day before line {mention.line}'s early hour"
            return stamp.date(), f"line {mention.line}"
    return (counted, "the days to expiry in the titles") if counted else None


def _inferred_date(quotes: pd.DataFrame, table: Table) -> Found | None:
    days = pd.to_timedelta(quotes["days"].where(quotes["days"].abs() < 1e5) // 1, "D")
    if (starts := (quotes["expiry"] - days).dropna()).nunique() == 1:
        return starts.iloc[0].date(), "the days to expiry"
    trades = table.calendar.read_column(quotes["last_trade"]).dropna().dt.date.value_counts()
    if trades.empty:
        return None
    busy = max(trades.index[trades >= _FEW * trades.max()])
    later = trades[trades.index > busy].sum()
    return busy, f"the latest trades but {later}" if later else "the latest trade"


def _date_in_name(quotes: pd.DataFrame, layout: Layout, table: Table) -> dt.date | None:
    dates = layout.titles.name_dates(table.calendar, ("", "date"))
    if quotes["expiry"].notna().any():
        # A name that holds one of the expiries says nothing of the quote date.
        dates = [date for date in dates if not (quotes["expiry"] == pd.Timestamp(date)).any()]
    elif len(layout.titles.name_mentions) < 2:
        return None
    return dates[0] if dates else None


def _find_date(quotes: pd.DataFrame, layout: Layout, table: Table) -> Found | None:
    if found := _date_in_column(quotes, layout) or _date_in_titles(layout, table):
        return found
    if (inferred := _inferred_date(quotes, table)) is None:
        named = _date_in_name(quotes, layout, table)
        return (named, "the file name") if named else None
    with suppress(TableError):  # A name that reads in two ways states nothing.
        named = _date_in_name(quotes, layout, table)
        is_possible = named and named >= inferred[0] - _DAY and pd.Timestamp(named) < quotes["expiry"].min()
        if named and is_possible and named != inferred[0]:
            return named, f"the file name, although {inferred[1]} would give {inferred[0]}"
    return inferred


def settle_date(
    quotes: pd.DataFrame, layout: Layout, table: Table, calendar: TradingCalendar
) -> dt.date | None:
    """The quote date by the file. A weekend or a holiday means the day when the market last traded."""
    found = _find_date(quotes, layout, table)
    if found is None:
        return None
    date, source = found
    if not calendar.is_trading_day(date):
        last = calendar.previous(date)
        closed = "at a weekend" if date.weekday() >= 5 else f"a holiday on {calendar}"
        table.notes.append(
            f"The file's date, {date} (from {source}), is {closed}, so the quotes are taken as the close "
            f"of {last:%A} {last}; --date sets it."
        )
        return last
    table.notes.append(f"The quote date is {date}, from {source}; --date sets it.")
    return date


def _times(
    quotes: pd.DataFrame, layout: Layout, table: Table, date: dt.date
) -> Iterator[tuple[dt.datetime, str]]:
    """Every time of day that the file gives for its quotes, best first, and where."""
    if quotes["stamp"].notna().any():
        stamp, text, time = quotes.loc[[quotes["stamp"].idxmax()], ["stamp", "date_text", "time"]].iloc[0]
        if not is_midnight(stamp.to_pydatetime(), text):
            day = stamp.date() if stamp.year > 1900 else date
            yield dt.datetime.combine(day, stamp.time(), zone_in(time) or zone_in(text)), "the quotes' times"
    for mention in layout.titles.date_mentions():
        if clock := parse_clock(mention.rest[:20]):
            zone = None
            with suppress(TableError):  # In a title, any word may follow the time.
                zone = zone_in(mention.rest)
            for day in readings(mention.text).values():
                yield (day + clock).replace(tzinfo=zone), f"line {mention.line}"
    trades = table.calendar.read_column(quotes["last_trade"])
    if not (trades := trades[trades.dt.normalize() == pd.Timestamp(date)]).empty:
        latest, text = trades.max().to_pydatetime(), quotes["last_trade"][trades.idxmax()]
        if not is_midnight(latest, text):
            yield latest.replace(tzinfo=zone_in(text)), "the latest trade"


def settle_time(
    quotes: pd.DataFrame,
    layout: Layout,
    table: Table,
    date: dt.date | None,
    given: Any,
    closing: dt.time,
    calendar: TradingCalendar,
) -> dt.datetime:
    """The moment of the quotes: the time in the user's date, or the file's."""
    if date is None or quotes["expiry"].isna().all():
        raise Lacking("--expiry-time needs expiry dates and a quote date; pass --date 'YYYY-MM-DD HH:MM'")
    if given is not None and (moment := parse_moment(given, table.dialect.date_order)):
        return moment
    for now, source in _times(quotes, layout, table, date):
        if calendar != DAILY and date < now.date() <= calendar.next(date):
            # It was stamped in the night, or on a day without trading.
            now, source = dt.datetime.combine(date, closing), "the close, taken to be at the expiry time"
        if now.date() == date:
            table.notes.append(f"The hours count from {now:%H:%M:%S %Z}".strip() + f", by {source}.")
            return now
    raise Lacking(
        f"--expiry-time needs the time of day of the quotes, which the file lacks; pass --date '{date} HH:MM'"
    )
