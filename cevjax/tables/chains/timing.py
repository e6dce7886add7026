"""Settles a chain's expiries, quote date and maturities."""

import datetime as dt
import re

import pandas as pd

from cevjax.tables.chains.quotes import Layout
from cevjax.tables.dates import DAYS_PER_YEAR, STAMP, parse_clock, readings, years_between
from cevjax.tables.errors import TableError
from cevjax.tables.table import Table

# Until then, US monthly options expired on the Saturday after their last trading day.
_LAST_SATURDAY_EXPIRY = pd.Timestamp("2015-02-01")
_US_ZONES = r"\b(?:[ecmp][sd]t|[ec]t)\b"


def learn_date_order(layout: Layout, table: Table) -> None:
    """Let every date in the file bear on the order of day and month."""
    quotes = layout.quotes
    for role in ("expiry_text", "date_text", "last_trade"):
        table.calendar.learn(quotes[role].str.replace(r"[ T]+\d+:\d\d.*", "", regex=True).unique().tolist())
    table.calendar.learn(mention.text for mention in layout.titles.mentions)
    for mention in layout.titles.mentions:
        if re.search(_US_ZONES, mention.rest[:30]) and (month_first := readings(mention.text).get("mdy")):
            table.calendar.learn_that(mention.text, month_first)
    known = quotes[["expiry_text", "symbol_expiry"]].dropna().drop_duplicates("expiry_text")
    for text, expiry in known.itertuples(index=False):
        table.calendar.learn_that(text, expiry)


def read_expiries(layout: Layout, table: Table) -> pd.Series:
    """Each quote's expiry from its symbol, its column or its block's title; NaT if none has it."""
    quotes = layout.quotes
    stated = table.calendar.read_column(quotes["expiry_text"]).dt.normalize()
    if stated.isna().all() and quotes["symbol_expiry"].isna().all():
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


def _name_dates(layout: Layout, table: Table, labels: tuple[str, ...]) -> list[dt.date]:
    table.calendar.learn(mention.text for mention in layout.titles.name_mentions)
    stamps = [table.calendar.read(m.text) for m in layout.titles.name_mentions if m.label in labels]
    return sorted(stamp.date() for stamp in stamps if stamp)


def _date_in_titles(layout: Layout, table: Table) -> tuple[dt.date, str] | None:
    if date := layout.titles.date_from_days(table.calendar):
        return date, "the days to expiry in the titles"
    for mention in layout.titles.date_mentions():
        if stamp := table.calendar.read(mention.text):
            clock = parse_clock(mention.rest[:20])
            if clock and clock < dt.timedelta(hours=6) and re.search(_US_ZONES, mention.rest[:30]):
                return stamp.date() - dt.timedelta(days=1), f"the day before line {mention.line}'s early hour"
            return stamp.date(), f"line {mention.line}"
    return None


def _find_date(quotes: pd.DataFrame, layout: Layout, table: Table) -> tuple[dt.date, str] | None:
    if (latest := quotes["stamp"].max()) > pd.Timestamp("1900"):
        column = layout.columns.get("date")
        return latest.date(), f"column {column.header.strip()!r}" if column else "the titles"
    if not (written := quotes[quotes["date_text"] != ""]).empty:
        line, text = written.iloc[0][["line", "date_text"]]
        raise TableError(f"line {line}: cannot read the quote date {text!r}; pass --date YYYY-MM-DD")
    if found := _date_in_titles(layout, table):
        return found
    starts = (
        quotes["expiry"] - pd.to_timedelta(quotes["days"].where(quotes["days"].abs() < 1e5) // 1, "D")
    ).dropna()
    if starts.nunique() == 1:
        return starts.iloc[0].date(), "the days to expiry"
    if pd.notna(latest := table.calendar.read_column(quotes["last_trade"]).max()):
        return latest.date(), "the latest trade"
    in_name = _name_dates(layout, table, ("", "date"))
    if quotes["expiry"].notna().any():
        # A name that holds one of the expiries says nothing of the quote date.
        in_name = [date for date in in_name if not (quotes["expiry"] == pd.Timestamp(date)).any()]
    elif len(layout.titles.name_mentions) < 2:
        return None
    return (in_name[0], "the file name") if in_name else None


def settle_date(quotes: pd.DataFrame, layout: Layout, table: Table, trades_daily: bool) -> dt.date | None:
    """The quote date by the file. A weekend means the Friday before, when the market last traded."""
    found = _find_date(quotes, layout, table)
    if found is None:
        return None
    date, source = found
    if date.weekday() >= 5 and not trades_daily:
        friday = date - dt.timedelta(days=date.weekday() - 4)
        table.notes.append(
            f"The file's date, {date} (from {source}), is at a weekend, so the quotes are taken as the close "
            f"of Friday {friday}; --date sets it."
        )
        return friday
    table.notes.append(f"The quote date is {date}, from {source}; --date sets it.")
    return date


def refuse_unread_expiries(quotes: pd.DataFrame, *, is_given: bool) -> None:
    """Refuse an expiry column that holds no dates, unless the user has given its only value."""
    written = quotes[quotes["expiry_text"] != ""]
    count = written["expiry_text"].nunique()
    if count > int(is_given):
        first = written.iloc[0]
        raise TableError(
            f"line {first['line']}: cannot read the expiry {first['expiry_text']!r} as a full date; "
            + ("pass --expiry YYYY-MM-DD" if count == 1 else "write the expiries as YYYY-MM-DD")
        )


def expiry_from_name(layout: Layout, table: Table, date: dt.date | None) -> dt.date:
    """The one expiry of a file that names none inside."""
    later = [day for day in _name_dates(layout, table, ("",)) if date and day > date]
    found = _name_dates(layout, table, ("expiry",)) or later
    if date is None and not found and (unlabelled := _name_dates(layout, table, ("",))):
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


def measure_maturities(
    quotes: pd.DataFrame, date: dt.date | None, layout: Layout, table: Table
) -> tuple[pd.Series, str]:
    """Years to expiry, and the day count in words."""
    expiry, stated = quotes["expiry"], quotes["maturity"]
    if date is not None and expiry.notna().any():
        is_saturday = (expiry.dt.day_of_week == 5) & (expiry < _LAST_SATURDAY_EXPIRY)
        if is_saturday.any():
            table.notes.append("Saturday expiries are counted to the Friday before, their last trading day.")
        last_day = expiry.mask(is_saturday, expiry - pd.Timedelta(days=1))
        return years_between(date, last_day), f"ACT/{DAYS_PER_YEAR}"
    if stated.isna().all():
        raise TableError("found no quote date in the file; pass --date YYYY-MM-DD")
    column = layout.columns.get("maturity")
    if column is None:
        return stated, f"ACT/{DAYS_PER_YEAR}, from the file's days to expiry"
    if not column.is_chosen and stated.max() > 5 and ((stated.dropna() % 1 == 0).all() or stated.max() > 30):
        raise TableError(
            f"column {column.header!r} reaches {stated.max():g}, which may be days or years; "
            f"pass --column 'days={column.header}' or --column 'maturity={column.header}'"
        )
    return stated, "years, as given in the file"
