"""Picks one underlying, its standard contracts and one snapshot from a file that holds more."""

import datetime as dt
import re
from typing import Any

import pandas as pd

from cevjax.tables.cells import map_distinct
from cevjax.tables.dates import Calendar, parse_clock, parse_date, readings
from cevjax.tables.errors import TableError, listed
from cevjax.tables.table import Table

# Roots under which an index's weekly or afternoon-settled options trade.
_SAME_INDEX = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}
_ADJUSTED_ROOT = r"([A-Z.]+)\d"
_FALSE = ("", "0", "0.0", "false", "no", "n", "f")


def _ticker(text: str) -> str:
    text = text.upper().strip("^$.")
    return _SAME_INDEX.get(text, text)


def _roots(quotes: pd.DataFrame) -> pd.Series:
    return map_distinct(
        quotes["symbol_root"].mask(quotes["symbol_root"] == "", quotes["root"]), _ticker, "str"
    )


def _unadjusted(names: pd.Series, known: set[str]) -> pd.Series:
    """XYZ for XYZ1 or XYZ7, provided that XYZ is known: some tickers do end in a digit."""

    def plain(name: str) -> str:
        return name[:-1] if re.fullmatch(_ADJUSTED_ROOT, name) and name[:-1] in known else name

    return map_distinct(names, plain, "str")


def choose_underlying(quotes: pd.DataFrame, wanted: str | None, table: Table) -> tuple[str | None, pd.Series]:
    """The underlying, by default the one with most quotes, and which quotes are on another."""
    roots = _roots(quotes)
    names = map_distinct(quotes["underlying_text"], _ticker, "str")
    names = names if (names != "").any() else roots
    names = _unadjusted(names, set(names.unique()))
    counts = names[names != ""].value_counts()
    if counts.empty:
        return wanted, names != ""
    chosen = str(counts.index[0]) if wanted is None else _ticker(wanted)
    if chosen not in counts and (roots == chosen).any():
        chosen = names[roots == chosen].iloc[0]
    if chosen not in counts:
        raise TableError(f"--underlying is {wanted!r}, but the file has {listed(counts.index)}")
    if len(counts) > 1:
        remarks = table.warnings if wanted is None else table.notes
        remarks.append(f"The file has quotes on {listed(counts.index)}. Took {chosen}; --underlying chooses.")
    return chosen, (names != chosen) & ((names != "") | (len(counts) > 1))


def find_adjusted(quotes: pd.DataFrame, underlying: str | None) -> pd.Series:
    """Which contracts deliver something else than the standard lot, by root, flag or size."""
    roots, names = _roots(quotes), quotes["underlying_text"].str.upper()
    known = {*roots.unique(), underlying or ""}
    is_adjusted = (_unadjusted(roots, known) != roots) | (_unadjusted(names, known) != names)
    is_adjusted |= ~quotes["adjusted"].str.lower().isin(_FALSE)
    sizes = quotes["multiplier"].str.lower().str.replace(r"[.,]0+$", "", regex=True).replace("regular", "100")
    if not (counts := sizes[sizes != ""].value_counts()).empty:
        is_adjusted |= ~sizes.isin(["", "100" if "100" in counts else counts.index[0]])
    return is_adjusted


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


def choose_snapshot(quotes: pd.DataFrame, wanted: Any, date: dt.date | None, table: Table) -> pd.Series:
    """Which quotes are from another time than the chosen one, by default the latest."""
    stamps = quotes["stamp"]
    if stamps.isna().all():
        if wanted is not None:
            raise TableError("--snapshot needs a column of quote times; map one with --column date=HEADER")
        return stamps.notna()
    days = stamps.dt.normalize()
    clock = None if wanted is None else parse_clock(re.sub(r"(?<=\d)T", " ", str(wanted)))
    if wanted is not None and (clock is None or readings(str(wanted))):
        day = pd.Timestamp(parse_date(wanted, "--snapshot", table.dialect.date_order))
    else:
        day = pd.Timestamp(date) if date and days.nunique() > 1 else days.max()
    is_taken = (days == day) | (stamps.isna() & (days.nunique() == 1))
    # Snapshots repeat contracts. Otherwise the times are only those of each quote's last change.
    contracts = quotes.groupby(["kind", "strike", "expiry", "maturity"], dropna=False).ngroup()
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
    if not is_taken.all():
        remarks = table.warnings if wanted is None and date is None else table.notes
        remarks.append(
            f"The file has quotes from {stamps.nunique()} times, {_describe(stamps.min())} to "
            f"{_describe(stamps.max())}. Took {_describe(latest)}; --snapshot chooses."
        )
    return ~is_taken


def _repeat(contracts: pd.Series, stamps: pd.Series) -> bool:
    return bool(stamps.groupby(contracts).nunique().median() > 1)
