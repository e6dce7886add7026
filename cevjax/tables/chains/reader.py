"""`read_chain`: from a downloaded file to the quotes that can be trusted."""

import datetime as dt
import os
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from cevjax.tables.cells import EXERCISES, KINDS, constant, read_words
from cevjax.tables.chains import levels, selection, timing
from cevjax.tables.chains.chain import QUOTE_COLUMNS, Chain
from cevjax.tables.chains.quotes import CHAIN_ROLES, Layout, lay_out_quotes
from cevjax.tables.dates import STAMP, parse_date
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, listed
from cevjax.tables.table import Table, read_table

_PRICES = ["bid", "ask", "price"]


def read_chain(
    source: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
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
) -> Chain:
    """Read an option chain, recognising its columns by meaning.

    Every keyword is also a flag of `cevjax calibrate`, and messages name it in that form.

    Args:
        source: A path, file object or DataFrame. Files may be CSV, TSV, xlsx or Parquet, and compressed.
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

    Raises:
        ValueError: If the file is unreadable or ambiguous, or has no usable quote.
    """
    for name, value in {"--spot": spot, "--strike-scale": strike_scale, "--price-scale": price_scale}.items():
        if value is not None and not 0 < value < np.inf:
            raise TableError(f"{name} is {value}; it must be a positive number")
    quote_date = None if date is None else parse_date(date, "--date", date_order)
    wanted_expiry = None if expiry is None else parse_date(expiry, "--expiry", date_order)

    table = read_table(source, CHAIN_ROLES, Dialect(columns, date_order, decimal, encoding, sheet))
    layout = lay_out_quotes(table)
    quotes = layout.quotes
    quotes["reason"] = constant("", quotes.index)
    quotes["price"] = quotes["price"].fillna((quotes["bid"] + quotes["ask"]) / 2)
    _identify_contracts(layout, table, kind, strike_scale)
    underlying = _select(layout, table, underlying, snapshot, quote_date)
    selected = _kept(quotes)

    stated_spot = (float(spot), "given") if spot else levels.stated_spot(selected, layout, table)
    level = stated_spot[0] if stated_spot else None
    _screen_prices(quotes)
    _require_quotes(quotes, table)
    in_coins = price_scale is None and levels.are_priced_in_underlying(_comparable(quotes), level)
    quote_date = quote_date or timing.settle_date(selected, layout, table, trades_daily=in_coins)
    day_count = _settle_maturities(layout, table, quote_date, wanted_expiry)
    _drop_duplicates(quotes, table)
    _require_quotes(quotes, table)

    quotes[_PRICES] /= price_scale or 1
    if in_coins:
        _convert_from_coins(quotes, level, table)
    _settle_sides(layout, table)
    if strike_scale is None and levels.detect_strike_scale(_kept(quotes), level) != 1:
        quotes["strike"] /= 1000
        table.notes.append(
            "The strikes are written times 1000 and were divided; --strike-scale 1 keeps them."
        )
    levels.check_units(_kept(quotes), level, table)
    spot, spot_source = levels.settle_spot(_kept(quotes), stated_spot, table)
    _add_cautions(layout, table)
    return Chain(
        quotes=_kept(quotes)[QUOTE_COLUMNS].reset_index(drop=True),
        dropped=quotes.loc[quotes["reason"] != "", [*QUOTE_COLUMNS, "reason"]].reset_index(drop=True),
        spot=spot,
        spot_source=spot_source,
        date=quote_date,
        underlying=underlying,
        day_count=day_count,
        notes=tuple(table.notes),
        warnings=tuple(table.warnings),
    )


def _kept(quotes: pd.DataFrame) -> pd.DataFrame:
    return quotes[quotes["reason"] == ""]


def _drop(quotes: pd.DataFrame, mask: pd.Series, reason: str) -> None:
    """Give the reason to the masked quotes that have none yet."""
    quotes.loc[mask.reindex(quotes.index, fill_value=False) & (quotes["reason"] == ""), "reason"] = reason


def _drop_unreadable(quotes: pd.DataFrame, mask: pd.Series, fault: str) -> None:
    quotes.loc[mask & (quotes["fault"] == ""), "fault"] = fault
    _drop(quotes, quotes["fault"] != "", "unreadable")


def _comparable(quotes: pd.DataFrame) -> pd.DataFrame:
    """The kept quotes with a stand-in maturity, for parity before the quote date is known."""
    kept = _kept(quotes)
    maturity = kept.groupby(["expiry", "maturity"], dropna=False).ngroup()
    return kept.assign(maturity=maturity).drop_duplicates(["kind", "strike", "maturity"])


def _identify_contracts(layout: Layout, table: Table, kind: str | None, strike_scale: float | None) -> None:
    """Fill in kind, strike and expiry. A contract symbol outranks a column that contradicts it."""
    quotes = layout.quotes
    if kind is not None and kind.lower() not in KINDS:
        raise TableError(f"--kind is {kind!r}; expected 'put' or 'call'")
    occ_strike = quotes["symbol_strike"].where(quotes["symbol_is_occ"])
    if strike_scale is None and (quotes["strike"] / occ_strike).round().eq(1000).any():
        strike_scale = 1000
        table.notes.append("The strikes are written times 1000 and were divided.")
    quotes["strike"] /= strike_scale or 1
    contradictions = {
        "strike": (quotes["strike"] - occ_strike).abs() > 0.006,
        "kind": (quotes["symbol_kind"] != "")
        & (quotes["kind"] != "")
        & (quotes["kind"] != quotes["symbol_kind"]),
    }
    for role, differs in contradictions.items():
        if differs.any() and (role in layout.columns):
            table.warnings.append(
                f"The {role} column contradicts the contract symbol in {differs.sum()} quotes, first on line "
                f"{quotes.loc[differs, 'line'].iloc[0]}. Took the symbol."
            )
    quotes["strike"] = occ_strike.fillna(quotes["strike"]).fillna(
        quotes["symbol_strike"] / (strike_scale or 1)
    )
    quotes["kind"] = quotes["symbol_kind"].mask(quotes["symbol_kind"] == "", quotes["kind"])
    if (quotes["kind"] == "").all():
        _supply_kinds(layout, table, kind)
    elif kind is not None:
        table.warnings.append("--kind is ignored, because the file tells puts from calls.")
    timing.learn_date_order(layout, table)
    quotes["expiry"] = timing.read_expiries(layout, table)
    quotes["stamp"] = selection.read_stamps(quotes, table.calendar)
    _drop_unreadable(quotes, quotes["kind"] == "", "it is neither a put nor a call")
    _drop_unreadable(quotes, ~(quotes["strike"] > 0), "it has no strike")


def _supply_kinds(layout: Layout, table: Table, kind: str | None) -> None:
    quotes = layout.quotes
    if kind is not None:
        quotes["kind"] = KINDS[kind.lower()]
        return
    quotes["kind"] = quotes["line"].map(layout.titles.kinds())
    if (quotes["kind"] == "").all():
        raise TableError(
            f"cannot tell puts from calls: none of {table.listed_headers} holds put/call or P/C. Pass "
            "--column kind=HEADER, or --kind put or --kind call if the file holds only one kind"
        )
    table.notes.append("Told puts from calls by the titles or the file name.")


def _select(
    layout: Layout, table: Table, underlying: str | None, snapshot: Any, date: dt.date | None
) -> str | None:
    """Drop all but one underlying's standard contracts at one time, and name that underlying."""
    quotes = layout.quotes
    _require_quotes(quotes, table)
    underlying, is_other = selection.choose_underlying(_kept(quotes), underlying, table)
    _drop(quotes, is_other, "other underlying")
    is_adjusted = selection.find_adjusted(_kept(quotes), underlying)
    _drop(quotes, selection.choose_snapshot(_kept(quotes), snapshot, date, table), "other snapshot")
    _drop(quotes, is_adjusted, "adjusted or mini contract")
    return underlying or layout.titles.underlying_in_name()


def _screen_prices(quotes: pd.DataFrame) -> None:
    bid, ask = quotes["bid"], quotes["ask"]
    has_sides = bid.notna() | ask.notna()
    _drop(quotes, ~(ask > 0).where(has_sides, quotes["price"] > 0), "no quote")
    _drop(quotes, has_sides & ~(bid > 0), "zero bid")
    _drop(quotes, bid > ask, "crossed")


def _settle_maturities(layout: Layout, table: Table, date: dt.date | None, expiry: dt.date | None) -> str:
    quotes = layout.quotes
    if quotes["expiry"].isna().all() and quotes["maturity"].isna().all():
        timing.refuse_unread_expiries(quotes, is_given=expiry is not None)
        only = expiry or timing.expiry_from_name(layout, table, date)
        quotes["expiry"] = pd.Series(pd.Timestamp(only), index=quotes.index, dtype=STAMP)
    elif expiry is not None:
        is_other = quotes["expiry"] != pd.Timestamp(expiry)
        if is_other.all():
            known = listed(quotes["expiry"].dropna().drop_duplicates().sort_values().dt.date, most=40)
            raise TableError(
                f"--expiry is {expiry}, but the file has {known or 'maturities and no expiry dates'}"
            )
        _drop(quotes, is_other, "other expiry")
    quotes["maturity"], day_count = timing.measure_maturities(quotes, date, layout, table)
    _drop_unreadable(
        quotes, quotes["maturity"].isna() & (quotes["reason"] == ""), "it has no readable expiry"
    )
    _drop(quotes, quotes["maturity"] <= 0, "expired")
    return day_count


def _drop_duplicates(quotes: pd.DataFrame, table: Table) -> None:
    """Of several quotes on one contract keep the tightest, and of equals the first."""
    kept = _kept(quotes)
    kept = kept.iloc[np.argsort((kept["ask"] - kept["bid"]).round(9).to_numpy(), kind="stable")]
    contract = ["kind", "strike", "maturity"]
    is_repeat = kept.duplicated(contract)
    if (conflicts := is_repeat & ~kept.duplicated([*contract, "price"])).any():
        table.warnings.append(
            f"{conflicts.sum()} quotes repeat a contract at another price, first on line "
            f"{kept.loc[conflicts, 'line'].min()}; kept the tightest. If a column tells them apart, "
            "map it with --column underlying=HEADER, date=HEADER or expiry=HEADER."
        )
    _drop(quotes, is_repeat, "duplicate")


def _require_quotes(quotes: pd.DataFrame, table: Table) -> None:
    if (quotes["reason"] == "").any():
        return
    counts = quotes["reason"].value_counts()
    message = "the file has no usable quotes: " + listed(
        f"{count} {reason}" for reason, count in counts.items()
    )
    if "unreadable" in counts:
        message += f" ({_first_fault(quotes)})"
    if "expired" in counts:
        message += ". If the quote date is wrong, pass --date"
    elif "no quote" in counts:
        others = [
            c.header for c in table.columns if c.meaning.role == "price" and (table.numbers(c) > 0).any()
        ]
        message += ". Bids and asks are blank or zero"
        if others:
            message += f"; if {others[0]!r} holds market prices, pass --column 'price={others[0]}'"
    raise TableError(message)


def _first_fault(quotes: pd.DataFrame) -> str:
    first = quotes[quotes["reason"] == "unreadable"].iloc[0]
    return f"line {first['line']}: {first['fault']}"


def _convert_from_coins(quotes: pd.DataFrame, spot: float | None, table: Table) -> None:
    if spot is None:
        raise TableError("the prices are fractions of the underlying, so they need its price; pass --spot")
    quotes[_PRICES] *= spot
    table.warnings.append(
        f"The prices are fractions of the underlying and were multiplied by the spot, {spot:g}."
    )


def _settle_sides(layout: Layout, table: Table) -> None:
    quotes = layout.quotes
    is_swapped = levels.are_sides_swapped(_kept(quotes))
    if is_swapped and not layout.sides_are_assumed:
        raise TableError(
            "the calls get dearer as the strike rises and the puts cheaper, so they seem swapped; "
            "correct the labels, or map the columns with --column call_bid=HEADER, put_bid=HEADER and so on"
        )
    if is_swapped:
        quotes["kind"] = quotes["kind"].map({"call": "put", "put": "call"})
    if layout.sides_are_assumed and "symbol" not in layout.columns:
        table.notes.append(
            f"The sides are not labelled; took the {'puts' if is_swapped else 'calls'} to be on the left."
        )


def _add_cautions(layout: Layout, table: Table) -> None:
    quotes = layout.quotes
    if count := (quotes["reason"] == "unreadable").sum():
        table.warnings.append(f"{count} quotes are unreadable; the first is on {_first_fault(quotes)}.")
    if count := (read_words(_kept(quotes)["exercise"], EXERCISES) == "european").sum():
        table.warnings.append(
            f"The file marks {count} quotes as European; fit those with --exercise european."
        )
    if "price" in layout.columns and any(
        word in layout.columns["price"].header.lower() for word in ("last", "ltp")
    ):
        table.warnings.append("The prices are those of the last trades, which may be stale.")
