"""Gives each quote that cannot be used its reason."""

import numpy as np
import pandas as pd

from cevjax.tables.chains.quotes import Layout
from cevjax.tables.errors import Misread, TableError, listed
from cevjax.tables.table import Table


def kept(quotes: pd.DataFrame) -> pd.DataFrame:
    """The quotes that have no reason against them yet."""
    return quotes[quotes["reason"] == ""]


def drop(quotes: pd.DataFrame, mask: pd.Series, reason: str) -> None:
    """Give the reason to the masked quotes that have none yet."""
    if mask.any():
        quotes.loc[mask.reindex(quotes.index, fill_value=False) & (quotes["reason"] == ""), "reason"] = reason


def drop_unreadable(quotes: pd.DataFrame, mask: pd.Series, fault: str) -> None:
    quotes.loc[mask & (quotes["fault"] == ""), "fault"] = fault
    drop(quotes, quotes["fault"] != "", "unreadable")


def drop_unpriced(quotes: pd.DataFrame) -> None:
    bid, ask = quotes["bid"], quotes["ask"]
    has_sides = bid.notna() | ask.notna()
    drop(quotes, ~(ask > 0).where(has_sides, quotes["price"] > 0), "no quote")
    drop(quotes, has_sides & ~(bid > 0), "zero bid")
    drop(quotes, bid > ask, "crossed")


def drop_duplicates(quotes: pd.DataFrame, table: Table) -> None:
    """Of several quotes on one contract keep the tightest, and of equals the first."""
    usable = kept(quotes)
    usable = usable.iloc[np.argsort((usable["ask"] - usable["bid"]).round(9).to_numpy(), kind="stable")]
    contract = ["kind", "strike", "maturity"]
    is_repeat = usable.duplicated(contract)
    if (conflicts := is_repeat & ~usable.duplicated([*contract, "price"])).any():
        table.warnings.append(
            f"{conflicts.sum()} quotes repeat a contract at another price, first on line "
            f"{usable.loc[conflicts, 'line'].min()}; kept the tightest. If a column tells them apart, "
            "map it with --column underlying=HEADER, date=HEADER or expiry=HEADER."
        )
    drop(quotes, is_repeat, "duplicate")


def require_quotes(layout: Layout, table: Table) -> None:
    """Refuse a file in which no quote is left."""
    quotes = layout.quotes
    if (quotes["reason"] == "").any():
        return
    counts = quotes["reason"].value_counts()
    message = "the file has no usable quotes: " + listed(
        f"{count} {reason}" for reason, count in counts.items()
    )
    if "unreadable" in counts:
        message += f" ({first_fault(quotes)})"
    if "expired" in counts:
        message += ". If the quote date is wrong, pass --date; --expiry-time keeps the quotes of expiry day"
    elif (price := layout.columns.get("price")) and not price.is_chosen and not (quotes["price"] > 0).any():
        raise Misread(layout.price_columns, f"{price.header!r} holds no prices", message)
    elif "no quote" in counts:
        others = [
            c.header for c in table.columns if c.meaning.role == "price" and (table.numbers(c) > 0).any()
        ]
        message += ". Bids and asks are blank or zero"
        if others:
            message += f"; if {others[0]!r} holds market prices, pass --column 'price={others[0]}'"
    raise TableError(message)


def first_fault(quotes: pd.DataFrame) -> str:
    first = quotes[quotes["reason"] == "unreadable"].iloc[0]
    return f"line {first['line']}: {first['fault']}"
