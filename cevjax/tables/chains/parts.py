"""Splits a file of several underlyings or quote dates into its chains."""

import datetime as dt
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from cevjax.tables.chains import selection, snapshots
from cevjax.tables.chains.chain import Chain
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.chains.reader import Request, first_sound_reading, identified, open_chain, read_quotes
from cevjax.tables.chains.screening import kept
from cevjax.tables.errors import Misread
from cevjax.tables.formats.reader import Source
from cevjax.tables.table import Table


class Part(NamedTuple):
    """One chain's rows, which can be pickled. The labels are None where the file has no column for them."""

    underlying: str | None
    date: dt.date | None
    table: Table
    request: Request

    def read(self) -> Chain:
        """Raises as `read_chain` does."""
        return first_sound_reading(self.table.copy(), self.request, read_quotes)


def split_chains(source: Source, **keywords: Any) -> Iterator[Part]:
    """A part for each underlying and quote date, in that order, from one reading of the file.

    The keywords are those of `read_chain`. With `underlying`, `date` or `snapshot`, only what they choose
    is read. Of several times in one day, the latest counts.
    """
    table, request = open_chain(source, **keywords)
    layout = first_sound_reading(table.copy(), request, identified)
    names = selection.underlying_names(layout.quotes)
    # An unreadable row stays with its chain, which reports it, but makes no chain of its own.
    names = names[names.isin(names[kept(layout.quotes).index])]
    quotes = layout.quotes.loc[names.index]
    if request.underlying is not None:
        quotes = quotes[~selection.choose_underlying(quotes, request.underlying, table.copy())[1]]
    elif names[names != ""].nunique() > 1 and request.spot is not None:
        raise selection.one_spot_for_many(names)
    elif names[names != ""].nunique() == 1:
        names = names.replace("", names.max())
    groups = [
        (str(name) or None, day, lines)
        for name, own in quotes.groupby(names)
        for day, lines in _by_day(own, layout, table, request)
    ]
    others = table.rows.index.difference(pd.Index(layout.quotes["line"]))
    filled = [layout.columns[role] for role in ("expiry", "date", "underlying") if role in layout.columns]
    whole = table.filled_down(filled) if len(groups) > 1 else table
    for name, day, lines in groups:
        yield Part(name, day, whole.copy(others.union(lines)) if len(groups) > 1 else table, request)


def _by_day(
    quotes: pd.DataFrame, layout: Layout, table: Table, request: Request
) -> list[tuple[dt.date | None, pd.Index]]:
    days = snapshots.chain_days(quotes["stamp"])
    try:
        snapshots.check_stamps(kept(quotes), layout, table, request.date)
    except Misread:
        days = days.iloc[:0]
    if request.date or snapshots.names_a_day(request.snapshot) or not (days > pd.Timestamp("1900")).any():
        return [(request.date, pd.Index(quotes["line"].unique()))]
    return [
        (pd.Timestamp(str(day)).date(), pd.Index(own.unique())) for day, own in quotes["line"].groupby(days)
    ]
