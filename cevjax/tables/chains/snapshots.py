"""Picks one snapshot from a file that holds several."""

import datetime as dt
import re
from typing import Any

import pandas as pd

from cevjax.tables.cells import map_distinct
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.dates import Calendar, parse_clock, parse_date, readings
from cevjax.tables.errors import Misread, TableError, listed
from cevjax.tables.table import Table

_CONTRACT = ["kind", "strike", "expiry", "maturity", "symbol_root", "is_morning"]
_FEW_QUOTES = 4
_STRAY = 0.1  # of the fullest day's quotes: fewer are not a chain


def _time_of_day(text: str) -> dt.timedelta | None:
    if text.isdigit() and 3_600_000 <= int(text) < 86_400_000:
        return dt.timedelta(milliseconds=int(text))
    stamp = readings(text).get("any") if text.isdigit() else None
    return parse_clock(f"{stamp:%H:%M:%S}" if stamp else re.sub(r"(?<=\d)T", " ", text))


def read_stamps(quotes: pd.DataFrame, calendar: Calendar) -> pd.Series:
    """When each quote was taken; NaT where the file does not say."""
    stamps = calendar.read_column(quotes["date_text"])
    clocks = map_distinct(quotes["time"], _time_of_day, "timedelta64[us]")
    if stamps.isna().all():
        # Times with no date still tell snapshots apart.
        return clocks + pd.Timestamp.min.ceil("D")
    return stamps.mask(clocks.notna() & (stamps == stamps.dt.normalize()), stamps + clocks)


def _describe(stamp: pd.Timestamp) -> str:
    text = f"{stamp:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00")
    return text if stamp.year > 1900 else text[11:]


def names_a_day(snapshot: Any) -> bool:
    """Whether the user's snapshot is more than a time of day."""
    return snapshot is not None and (bool(readings(str(snapshot))) or parse_clock(str(snapshot)) is None)


def choose_snapshot(quotes: pd.DataFrame, wanted: Any, date: dt.date | None, table: Table) -> pd.Series:
    """Which quotes are from another time than the chosen one, by default the latest."""
    stamps = quotes["stamp"]
    if stamps.isna().all():
        if wanted is not None:
            raise TableError("--snapshot needs a column of quote times; map one with --column date=HEADER")
        return stamps.notna()
    days = _days(stamps)
    clock = None if wanted is None else parse_clock(re.sub(r"(?<=\d)T", " ", str(wanted)))
    if names_a_day(wanted):
        day = pd.Timestamp(parse_date(wanted, "--snapshot", table.dialect.date_order))
    else:
        day = pd.Timestamp(date) if date and days.nunique() > 1 else _latest_chain(days)
    is_taken = (days == day) | (stamps.isna() & (days.nunique() == 1))
    # Snapshots repeat contracts. Otherwise the times are only those of each quote's last change.
    contracts = quotes.groupby(_CONTRACT, dropna=False).ngroup()
    if clock:
        is_taken &= stamps < day + clock + pd.Timedelta(seconds=1 if clock.seconds % 60 else 60)
    latest = stamps[is_taken].max()
    if pd.isna(latest) or (clock and latest < day + clock):
        known = listed(map(_describe, sorted(stamps.dropna().unique(), reverse=True)), most=14)
        raise TableError(f"the file has no quotes at {wanted or date}; --snapshot can be {known}")
    if 2 * contracts[stamps == latest].nunique() > contracts[is_taken].nunique() and _repeat(
        contracts, stamps
    ):
        is_taken &= stamps == latest
    else:
        is_taken &= ~(stamps < stamps.where(is_taken).groupby(contracts).transform("max"))
    if wanted is None and date is None and is_taken.sum() <= min(_FEW_QUOTES, len(quotes) / 5):
        raise TableError(
            f"the latest snapshot, {_describe(latest)}, holds {is_taken.sum()} of {len(quotes)} quotes, "
            "which is no chain; pass --snapshot to take it, or map the quote date with --column date=HEADER"
        )
    if not is_taken.all():
        remarks = table.warnings if wanted is None and date is None else table.notes
        remarks.append(
            f"The file has quotes from {stamps.nunique()} times, {_describe(stamps.min())} to "
            f"{_describe(stamps.max())}. Took {_describe(latest)}; --snapshot chooses."
        )
    return ~is_taken


def _repeat(contracts: pd.Series, stamps: pd.Series) -> bool:
    return bool(stamps.groupby(contracts).nunique().median() > 1)


def _days(stamps: pd.Series) -> pd.Series:
    """The day of each stamp. A download that straddles midnight is of one day."""
    is_brief = stamps.max() - stamps.min() < pd.Timedelta(hours=1)
    return (stamps.clip(lower=stamps.max()) if is_brief else stamps).dt.normalize()


def _latest_chain(days: pd.Series) -> pd.Timestamp:
    counts = days.value_counts()
    return pd.Timestamp(counts.index[counts > _STRAY * counts.max()].max())


def chain_days(stamps: pd.Series) -> pd.Series:
    """The day of each quote's chain. A day's few stray quotes go with the latest chain, which drops them."""
    days = _days(stamps)
    counts = days.value_counts()
    return days.where(days.map(counts) > min(_STRAY * counts.max(), _FEW_QUOTES), _latest_chain(days))


def check_stamps(quotes: pd.DataFrame, layout: Layout, table: Table, date: dt.date | None) -> None:
    """Refuse for the quote date a column that gives each contract a day of its own, such as its listing."""
    column, days = layout.columns.get("date"), _days(quotes["stamp"])
    if column is None or column.is_chosen or days.nunique() < 2:
        return
    contracts = quotes.groupby(_CONTRACT, dropna=False).ngroup()
    if (days.groupby(contracts).nunique() > 1).mean() > _STRAY:
        return
    expiries = quotes.groupby(["expiry", "maturity"], dropna=False).ngroup()
    is_spread = (days == _latest_chain(days)).mean() < 0.5
    if spot := next(iter(table.candidates("spot")), None):
        # Days apart, the underlying would have moved.
        spots = quotes["line"].map(table.numbers(spot))
        groups = expiries if (days.groupby(expiries).nunique() > 1).any() else 0 * expiries
        is_one_chain = all(spots.groupby(groups).max() < 1.002 * spots.groupby(groups).min())
    else:
        is_one_chain = days.groupby(expiries).nunique().median() > 1
    is_listing = re.search(r"(?i)creat|list", column.header)
    is_picked = date is not None and (days == pd.Timestamp(date)).any()
    is_doubted = not is_picked if date and (column.meaning.is_certain or not is_spread) else is_spread
    if is_listing or (is_one_chain and is_doubted):
        raise Misread(
            [column],
            f"{column.header!r} spreads one chain over {days.nunique()} days, so it is not the quote date",
            "pass --date YYYY-MM-DD",
        )
