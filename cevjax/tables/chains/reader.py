"""`read_chain`: from a downloaded file to the quotes that can be trusted."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from cevjax.core.calendars import TradingCalendar, calendar_named
from cevjax.tables.cells import EXERCISES, constant
from cevjax.tables.chains import expiries, quote_date, screening, selection, snapshots, units, volatilities
from cevjax.tables.chains.chain import QUOTE_COLUMNS, Chain
from cevjax.tables.chains.contracts import identify_contracts
from cevjax.tables.chains.quotes import CHAIN_ROLES, Layout, lay_out_quotes
from cevjax.tables.chains.screening import drop, kept, require_quotes
from cevjax.tables.chains.spot import Stated, settle_spot, stated_spots
from cevjax.tables.clocks import parse_time_of_day
from cevjax.tables.dates import parse_date
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import Lacking, Misread, TableError, check_positive
from cevjax.tables.formats.reader import Source
from cevjax.tables.table import Table, read_table
from cevjax.tables.underlyings import COIN_EXPIRY_TIME, usual_calendar

Reading = TypeVar("Reading")


@dataclass
class Request:
    """What the user says about the chain: the keywords of `read_chain`, checked."""

    spot: float | None = None
    date: Any = None
    expiry: Any = None
    expiry_time: Any = None
    underlying: str | None = None
    snapshot: Any = None
    kind: str | None = None
    exercise: str | None = None
    strike_scale: float | None = None
    price_scale: float | None = None
    calendar: Any = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        for name in ("spot", "strike_scale", "price_scale"):
            check_positive(name, getattr(self, name))
        if (written := self.exercise) is not None:
            self.exercise = EXERCISES.get(written.strip().lower())
            if self.exercise not in ("american", "european"):
                raise TableError(f"exercise is {written!r}; expected 'american' or 'european'")
        self.date_as_given = self.date
        self.date = None if self.date is None else parse_date(self.date, "--date", self.date_order)
        self.expiry = None if self.expiry is None else parse_date(self.expiry, "--expiry", self.date_order)
        self.expiry_time = None if self.expiry_time is None else parse_time_of_day(self.expiry_time)
        self.calendar = None if self.calendar is None else calendar_named(self.calendar)


def read_chain(
    source: Source,
    *,
    spot: float | None = None,
    date: dt.date | str | None = None,
    expiry: dt.date | str | None = None,
    underlying: str | None = None,
    snapshot: dt.date | str | None = None,
    columns: Mapping[str, str] | None = None,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    strike_scale: float | None = None,
    price_scale: float | None = None,
    expiry_time: dt.time | str | None = None,
    exercise: str | None = None,
    calendar: str | None = None,
) -> Chain:
    """Read an option chain, recognising its columns by meaning.

    Every keyword is also a flag of `cevjax calibrate`, and messages name it in that form.

    Args:
        source: A path, a file object, a DataFrame, parsed JSON, a pair of frames of calls and puts, or a list
            of pages. Files may be CSV, TSV, JSON, xlsx, xls, ods or Parquet, and compressed.
        spot: The price of the underlying. By default the file's, or else inferred from put-call parity.
        date: The quote date. By default the file's.
        expiry: The expiry of a file that names none; in any other file, the one expiry to keep.
        underlying: The ticker to keep. By default the one with most quotes.
        snapshot: The date, time of day or both to keep. By default the latest.
        columns: Headers by name, such as {"bid": "Geld"}. "#3" stands for the third column.
        kind: "put" or "call", for a file that does not say.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding, such as "cp1251".
        sheet: The sheet of a workbook, or the file in a zip archive.
        strike_scale: What to divide the strikes by.
        price_scale: What to divide the prices by.
        expiry_time: When the options expire, such as "16:00" or "16:00 America/New_York". With it the hours
            count, from the time in `date` or the file's.
        exercise: "american" or "european". By default what the file or the underlying tells.
        calendar: The trading days: an exchange's code such as "XLON", "weekdays" or "daily". By default New
            York's for OCC symbols, every day for coins, and else weekdays.

    Raises:
        ValueError: If the file is unreadable or ambiguous, or has no usable quote.
    """
    return first_sound_reading(*open_chain(**locals()), read_quotes)


def open_chain(source: Source, **keywords: Any) -> tuple[Table, Request]:
    """The table, and the keywords of `read_chain` that say what to make of it."""
    dialect = Dialect.taken_from(keywords)
    request = Request(**keywords, date_order=dialect.date_order)
    return read_table(source, CHAIN_ROLES, dialect), request


def first_sound_reading(table: Table, request: Request, read: Callable[[Table, Request], Reading]) -> Reading:
    """Read again without the columns that fail their check, until a reading passes."""
    notes, warnings = list(table.notes), list(table.warnings)
    misreads: list[Misread] = []
    while True:
        table.notes, table.warnings = list(notes), list(warnings)
        try:
            return read(table, request)
        except Misread as misread:
            misreads.append(misread)
            table.pass_over(misread.columns)
            is_surprise = any(c.meaning.is_certain and c.meaning.role != "expiry" for c in misread.columns)
            (warnings if is_surprise else notes).append(f"Passed over a reading: {misread.fault}.")
        except Lacking as error:
            raise (misreads[0] if misreads else error) from None


def identified(table: Table, request: Request) -> Layout:
    """Every quote, with its contract and its time."""
    layout = lay_out_quotes(table)
    quotes = layout.quotes
    quotes["reason"] = constant("", quotes.index)
    quotes["price"] = quotes["price"].fillna((quotes["bid"] + quotes["ask"]) / 2)
    identify_contracts(layout, table, request.kind, request.strike_scale)
    require_quotes(layout, table)
    quotes["stamp"] = snapshots.read_stamps(quotes, table.calendar)
    quotes["is_morning"] = selection.find_morning_settled(quotes)
    return layout


def read_quotes(table: Table, request: Request) -> Chain:
    layout = identified(table, request)
    quotes = layout.quotes
    underlying = _select(layout, table, request)
    selected = kept(quotes)

    given = [Stated(float(request.spot), "given", is_given=True)] if request.spot else []
    spots = given or stated_spots(selected, layout, table)
    level = next((stated.value for stated in spots if stated.value > 0), None)
    if layout.holds_volatilities:
        volatilities.as_fractions(quotes, table, request.price_scale)
    screening.drop_unpriced(quotes)
    require_quotes(layout, table)
    is_unscaled = request.price_scale is None and not layout.holds_volatilities
    in_coins = is_unscaled and units.are_priced_in_underlying(kept(quotes), level)
    market = "coin" if in_coins else selection.find_market(selected, underlying)
    calendar = request.calendar or usual_calendar(market)
    date = request.date or quote_date.settle_date(selected, layout, table, calendar)
    expiries.settle_expiries(layout, table, date, request.expiry)
    now, expiry_time = _hours(quotes.loc[selected.index], layout, table, request, date, calendar)
    day_count = expiries.settle_maturities(layout, table, date, now, expiry_time)
    span = now and expiries.hour_counter(quotes, expiry_time).span(now, dt.datetime.min, "")
    screening.drop_duplicates(quotes, table)
    require_quotes(layout, table)

    _settle_units(layout, table, request, level, in_coins)
    spot, spot_source = settle_spot(kept(quotes), spots, table)
    units.check_level(kept(quotes), spot)
    volatilities.supply_kinds(quotes, spot, table)
    columns = [*QUOTE_COLUMNS, *quotes.columns.intersection(list(volatilities.VOLATILITIES.values()))]
    exercise = request.exercise or selection.find_exercise(kept(quotes), underlying, market, table)
    _add_cautions(layout, table)
    return Chain(
        quotes=kept(quotes)[columns].reset_index(drop=True),
        dropped=quotes.loc[quotes["reason"] != "", [*QUOTE_COLUMNS, "reason"]].reset_index(drop=True),
        spot=spot,
        spot_source=spot_source,
        date=date,
        underlying=underlying,
        day_count=day_count,
        notes=tuple(table.notes),
        warnings=tuple(table.warnings),
        exercise=exercise,
        calendar=calendar,
        now=span.now if span else None,
        expiry_time=span.end.timetz() if span else None,
    )


def _select(layout: Layout, table: Table, request: Request) -> str | None:
    """Drop all but one underlying's standard contracts at one time, and name that underlying."""
    quotes = layout.quotes
    underlying, is_other = selection.choose_underlying(kept(quotes), request.underlying, table)
    drop(quotes, is_other, "other underlying")
    is_adjusted = selection.find_adjusted(kept(quotes), underlying)
    if request.snapshot is None:
        snapshots.check_stamps(kept(quotes), layout, table, request.date)
    drop(
        quotes,
        snapshots.choose_snapshot(kept(quotes), request.snapshot, request.date, table),
        "other snapshot",
    )
    drop(quotes, is_adjusted, "adjusted or mini contract")
    return underlying or layout.titles.underlying_in_name()


def _hours(
    quotes: pd.DataFrame,
    layout: Layout,
    table: Table,
    request: Request,
    date: dt.date | None,
    calendar: TradingCalendar,
) -> tuple[dt.datetime | None, dt.time | None]:
    """The moment of the quotes and the time of the expiries, if the hours count."""
    ending = request.expiry_time or (COIN_EXPIRY_TIME if quotes["symbol_market"].eq("coin").any() else None)
    if ending is None:
        return None, None
    try:
        now = quote_date.settle_time(quotes, layout, table, date, request.date_as_given, ending, calendar)
    except Lacking:
        if request.expiry_time is not None:
            raise
        return None, None
    if request.expiry_time is None:
        table.notes.append("Options on coins expire at 08:00 UTC; --expiry-time sets another time.")
    return now, ending


def _settle_units(
    layout: Layout, table: Table, request: Request, level: float | None, in_coins: bool
) -> None:
    quotes = layout.quotes
    if layout.holds_volatilities:
        volatilities.move_from_prices(quotes)
    else:
        quotes[units.PRICES] /= request.price_scale or 1
        if in_coins:
            units.convert_from_coins(quotes, level, table)
        units.settle_sides(layout, table)
    if request.strike_scale is None and units.are_strikes_in_thousandths(kept(quotes), level):
        quotes["strike"] /= 1000
        table.notes.append(units.THOUSANDTHS_NOTE)
    if not layout.holds_volatilities:
        units.check_prices(layout, table)


def _add_cautions(layout: Layout, table: Table) -> None:
    quotes = layout.quotes
    if count := (quotes["reason"] == "unreadable").sum():
        table.warnings.append(
            f"{count} quotes are unreadable; the first is on {screening.first_fault(quotes)}."
        )
    price = layout.columns.get("price")
    if price and any(word in price.header.lower() for word in ("last", "latest", "ltp")):
        are_settlements = table.text(price)[kept(quotes)["line"]].str.lower().str.endswith("s").mean() > 0.5
        table.warnings += (
            [] if are_settlements else ["The prices are those of the last trades, which may be stale."]
        )
