"""Settles a chain's expiries and maturities."""

import datetime as dt

import pandas as pd

from cevjax.tables.chains.quotes import Layout
from cevjax.tables.chains.screening import drop, drop_unreadable, kept
from cevjax.tables.chains.titles import is_in_us_zone
from cevjax.tables.clocks import NEW_YORK, HourCounter
from cevjax.tables.dates import (
    DAYS_PER_YEAR,
    SATURDAY_NOTE,
    STAMP,
    last_trading_days,
    readings,
    years_between,
)
from cevjax.tables.errors import Lacking, Misread, TableError, listed
from cevjax.tables.table import Table
from cevjax.tables.underlyings import TRADING_HOURS


def learn_date_order(layout: Layout, table: Table) -> None:
    """Let every date in the file bear on the order of day and month."""
    quotes = layout.quotes
    for role in ("expiry_text", "date_text", "last_trade"):
        table.calendar.learn_column(quotes[role])
    table.calendar.learn(mention.text for mention in layout.titles.mentions)
    for mention in layout.titles.mentions:
        if is_in_us_zone(mention) and (month_first := readings(mention.text).get("mdy")):
            table.calendar.learn_that(mention.text, month_first)
    known = quotes[["expiry_text", "symbol_expiry"]].dropna().drop_duplicates("expiry_text")
    for text, expiry in known.itertuples(index=False):
        table.calendar.learn_that(text, expiry)


def read_expiries(layout: Layout, table: Table) -> pd.Series:
    """Each quote's expiry from its symbol, its column or its block's title; NaT if none has it."""
    quotes = layout.quotes
    stated = table.calendar.read_column(quotes["expiry_text"]).dt.normalize()
    if stated.isna().all() and quotes["symbol_expiry"].isna().all():
        column = layout.columns.get("expiry")
        others = [c for c in table.columns if c.meaning.role == "expiry" and c.is_usable and c != column]
        if column and others and not column.is_chosen:
            raise Misread([column], f"{column.header!r} holds no full dates", "pass --expiry YYYY-MM-DD")
        stated = quotes["line"].map(layout.titles.block_expiries(table.calendar)).astype(STAMP)
        if stated.notna().any():
            table.notes.append("Took the expiries from the titles above the quotes.")
    differs = stated.notna() & quotes["symbol_expiry"].notna() & (stated != quotes["symbol_expiry"])
    if differs.any():
        first = quotes[differs].iloc[0]
        is_chosen = layout.columns["expiry"].is_chosen
        table.warnings.append(
            f"The expiry column contradicts the contract symbol in {differs.sum()} quotes "
            f"(line {first['line']}: {first['expiry_text']} against {first['symbol_expiry']:%Y-%m-%d}). "
            f"Took the {'column' if is_chosen else 'symbol'}."
        )
        if is_chosen:
            return stated.fillna(quotes["symbol_expiry"])
    return quotes["symbol_expiry"].fillna(stated)


def settle_expiries(layout: Layout, table: Table, date: dt.date | None, wanted: dt.date | None) -> None:
    """Supply the expiry of a file that has none, or else keep only the wanted one."""
    quotes = layout.quotes
    if quotes["expiry"].isna().all() and quotes["maturity"].isna().all():
        _refuse_unread_expiries(quotes, is_given=wanted is not None)
        only = wanted or _expiry_from_name(layout, table, date)
        quotes["expiry"] = pd.Series(pd.Timestamp(only), index=quotes.index, dtype=STAMP)
    elif wanted is not None:
        is_other = quotes["expiry"] != pd.Timestamp(wanted)
        if is_other.all():
            known = listed(quotes["expiry"].dropna().drop_duplicates().sort_values().dt.date, most=40)
            raise TableError(
                f"--expiry is {wanted}, but the file has {known or 'maturities and no expiry dates'}"
            )
        drop(quotes, is_other, "other expiry")


def _refuse_unread_expiries(quotes: pd.DataFrame, *, is_given: bool) -> None:
    """Refuse an expiry column that holds no dates, unless the user has given its only value."""
    written = quotes[quotes["expiry_text"] != ""]
    count = written["expiry_text"].nunique()
    if count > int(is_given):
        first = written.iloc[0]
        raise TableError(
            f"line {first['line']}: cannot read the expiry {first['expiry_text']!r} as a full date; "
            + ("pass --expiry YYYY-MM-DD" if count == 1 else "write the expiries as YYYY-MM-DD")
        )


def _expiry_from_name(layout: Layout, table: Table, date: dt.date | None) -> dt.date:
    """The one expiry of a file that names none inside."""
    later = [day for day in layout.titles.name_dates(table.calendar, ("",)) if date and day > date]
    found = layout.titles.name_dates(table.calendar, ("expiry",)) or later
    if date is None and not found and (unlabelled := layout.titles.name_dates(table.calendar, ("",))):
        raise TableError(
            f"cannot tell whether {unlabelled[0]} in the file name is the expiry or the quote date; "
            "pass --expiry and --date"
        )
    if len(found) != 1:
        raise TableError(
            "found no expiry in the file or its name; pass --expiry YYYY-MM-DD, or map a column with "
            "--column expiry=HEADER (dates), maturity=HEADER (years) or days=HEADER"
        )
    table.notes.append(f"Took the expiry {found[0]} from the file name; --expiry sets it.")
    return found[0]


def settle_maturities(
    layout: Layout, table: Table, date: dt.date | None, now: dt.datetime | None, expiry_time: dt.time | None
) -> str:
    """Fill in the years to expiry, drop what has expired, and name the day count. With `now`, hours count."""
    quotes = layout.quotes
    if date is not None and quotes["expiry"].notna().any():
        last_days = last_trading_days(quotes["expiry"])
        if not last_days.equals(quotes["expiry"]):
            table.notes.append(SATURDAY_NOTE)
        years = (
            years_between(date, last_days) if now is None else _to_the_hour(layout, table, now, expiry_time)
        )
        day_count = f"ACT/{DAYS_PER_YEAR}" + ("" if now is None else ", with the hours")
    else:
        years, day_count = quotes["maturity"], _stated_day_count(layout)
    quotes["maturity"] = years
    _settle_mornings(quotes, table, counts_hours=now is not None)
    drop_unreadable(quotes, years.isna() & (quotes["reason"] == ""), "it has no readable expiry")
    drop(quotes, quotes["maturity"] <= 0, "expired")
    return day_count


def hour_counter(quotes: pd.DataFrame, expiry_time: dt.time | None) -> HourCounter:
    return HourCounter(expiry_time, NEW_YORK if quotes["symbol_market"].eq("us").any() else None)


def _to_the_hour(layout: Layout, table: Table, now: dt.datetime, expiry_time: dt.time | None) -> pd.Series:
    quotes = layout.quotes
    counter = hour_counter(quotes, expiry_time)
    ends = pd.DataFrame({"day": last_trading_days(quotes["expiry"]), "text": quotes["expiry_text"]})
    distinct = ends.dropna().drop_duplicates()

    def years(day: pd.Timestamp, text: str) -> float | None:
        written = table.calendar.read(text)
        return counter.years(
            now, written if written and written.date() == day.date() else day.to_pydatetime(), text
        )

    distinct["years"] = pd.Series(map(years, distinct["day"], distinct["text"]), distinct.index, float)
    table.warnings += counter.warnings()
    return ends.merge(distinct, how="left")["years"].set_axis(quotes.index)


def _settle_mornings(quotes: pd.DataFrame, table: Table, *, counts_hours: bool) -> None:
    """Beside evening-settled contracts, end the morning-settled ones a trading day sooner."""
    evenings = kept(quotes[~quotes["is_morning"]])["maturity"]
    is_sooner = quotes["is_morning"] & (
        not evenings.empty if counts_hours else quotes["maturity"].isin(evenings)
    )
    if is_sooner.any():
        quotes.loc[is_sooner, "maturity"] -= TRADING_HOURS / dt.timedelta(days=DAYS_PER_YEAR)
        table.notes.append(
            f"{is_sooner.sum()} quotes are on morning-settled contracts, which end 6.5 hours before the "
            "evening-settled ones of their date."
        )


def _stated_day_count(layout: Layout) -> str:
    stated = layout.quotes["maturity"]
    if stated.isna().all():
        raise Lacking("found no quote date in the file; pass --date YYYY-MM-DD")
    column = layout.columns.get("maturity")
    if column is None:
        return f"ACT/{DAYS_PER_YEAR}, from the file's days to expiry"
    if not column.is_chosen and stated.max() > 5 and ((stated.dropna() % 1 == 0).all() or stated.max() > 30):
        raise TableError(
            f"column {column.header!r} reaches {stated.max():g}, which may be days or years; "
            f"pass --column 'days={column.header}' or --column 'maturity={column.header}'"
        )
    return "years, as given in the file"
