"""Lays out a chain's table as one row per quote, whether the file is long or side by side."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.tables.cells import constant, fill_groups, map_distinct
from cevjax.tables.chains.titles import Titles
from cevjax.tables.chains.volatilities import VOLATILITIES
from cevjax.tables.dates import DAYS_PER_YEAR
from cevjax.tables.errors import Lacking, TableError, listed
from cevjax.tables.symbols import parse_symbols
from cevjax.tables.table import Column, Table

CHAIN_ROLES = (
    *("kind", "strike", "expiry", "maturity", "days", "bid", "ask", "price", "symbol", "underlying", "root"),
    *("spot", "spot_bid", "spot_ask", "date", "time", "last_trade", "multiplier", "adjusted", "moneyness"),
    *("exercise", "settlement", *VOLATILITIES.values()),
)
_NUMBER_ROLES = ("strike", "bid", "ask", "price", "spot_bid", "spot_ask", "moneyness", "maturity", "days")
_GROUP_ROLES = ("expiry", "date", "underlying")
_TEXT_ROLES = ("time", "last_trade", "root", "multiplier", "adjusted", "exercise", "settlement")

Finder = Callable[[str], Column | None]


class Layout(NamedTuple):
    """Quotes with a column for every role, the file's other rows, and where each role was found."""

    quotes: pd.DataFrame
    titles: Titles
    columns: dict[str, Column]
    price_columns: list[Column]  # of both sides
    # Whether calls were taken to be on the left only because that is the custom.
    sides_are_assumed: bool
    holds_volatilities: bool  # in the place of the prices


def _take_volatilities(table: Table) -> bool:
    """Let implied volatilities play the prices' roles, if the user mapped them or the file has no prices."""
    prices = [c for c in table.columns if c.meaning.role in VOLATILITIES]
    roles = {volatility: price for price, volatility in VOLATILITIES.items()}
    found = [c for c in table.columns if c.meaning.role in roles and c.is_usable]
    has_prices = table.has_passed_over or any(c.is_usable or c.meaning.role != "price" for c in prices)
    if any(c.is_fraction for c in prices):  # on a second reading
        return True
    if not found or (has_prices and not any(c.is_chosen for c in found)):
        return False
    table.columns = [c for c in table.columns if c not in prices] + [
        replace(c, meaning=c.meaning._replace(role=roles[c.meaning.role]), is_fraction=True) for c in found
    ]
    return True


def _price_roles(table: Table) -> tuple[str, ...]:
    present = {column.meaning.role for column in table.columns}
    chosen = {column.meaning.role for column in table.columns if column.is_chosen}
    if {"bid", "ask"} <= present and ("price" not in chosen or chosen & {"bid", "ask"}):
        return ("bid", "ask")
    if "price" in present:
        return ("price",)
    raise Lacking(
        f"found no bid and ask, and no price column, among {table.listed_headers}; "
        "map them with --column bid=HEADER --column ask=HEADER, or --column price=HEADER"
    )


def _finders(table: Table, price_role: str) -> tuple[dict[str, Finder], bool]:
    """How to find each side's columns (a long table has one unnamed side), and if the order is assumed."""
    named = [s for s in ("call", "put") if any(c.meaning.side for c in table.candidates(price_role, s))]
    if len(named) == 1 and table.candidates(price_role):
        named = []  # beside "close", "p_close" is the previous close and not the put's
    is_paired = not named and len(table.candidates(price_role)) == 2 and len(table.candidates("kind")) != 1
    order = table.sides or ("call", "put")

    def finder(side: str) -> Finder:
        def find(role: str) -> Column | None:
            found = table.candidates(role, side)
            return found[order.index(side)] if side and len(found) == 2 else table.find(role, side)

        return find

    return {
        side: finder(side) for side in (order if is_paired else named or [""])
    }, is_paired and not table.sides


def _one_side(table: Table, side: str, columns: dict[str, Column]) -> pd.DataFrame:
    quotes = pd.DataFrame({role: table.numbers(columns.get(role)) for role in _NUMBER_ROLES})
    for role in _TEXT_ROLES:
        quotes[role] = table.text(columns.get(role))
    for role in _GROUP_ROLES:
        quotes[f"{role}_text"] = fill_groups(table.text(columns.get(role)))
    quotes["kind_text"] = table.text(columns.get("kind"))
    stated_kinds = table.kinds(columns.get("kind"))
    stated_kinds = stated_kinds.mask(stated_kinds == "", table.kinds_in_strikes(columns.get("strike")))
    quotes["kind"] = constant(side, quotes.index) if side and "kind" not in columns else stated_kinds
    quotes["maturity"] = quotes["maturity"].fillna(quotes["days"] / DAYS_PER_YEAR)
    quotes = quotes.join(parse_symbols(table.text(columns.get("symbol"))).add_prefix("symbol_"))
    quotes["fault"] = constant("", quotes.index)
    for role in ("price", "ask", "bid", "strike"):
        cells = table.text(columns.get(role))
        is_bad = (cells != "") & ~quotes[role].between(-1 if role in ("bid", "ask") else 0, 1e15)
        quotes.loc[is_bad, "fault"] = map_distinct(cells[is_bad], f"the {role} is {{!r}}".format, "str")
    quotes.loc[table.overflows, "fault"] = "the row has more cells than the header"
    return quotes


def lay_out_quotes(table: Table) -> Layout:
    """Every quote in the table, in file order."""
    holds_volatilities = _take_volatilities(table)
    price_roles = _price_roles(table)
    if table.overflows.mean() > 0.9:
        raise TableError(
            f"the rows, from line {table.overflows.idxmax()}, have more cells than the header; "
            "name every column, and put quotation marks around numbers that hold the delimiter"
        )
    finders, sides_are_assumed = _finders(table, price_roles[0])
    roles = [
        role
        for role in CHAIN_ROLES
        if role in price_roles or role not in (*VOLATILITIES, *VOLATILITIES.values(), "spot")
    ]
    columns = {side: {r: c for r in roles if (c := find(r))} for side, find in finders.items()}
    for side, found in columns.items():
        if not {"strike", "symbol"} & set(found):
            raise TableError(
                f"found no strike column among {table.listed_headers}; pass --column strike=HEADER"
            )
        if missing := [role for role in price_roles if role not in found]:
            raise TableError(
                f"found no {missing[0]} for the {side}s; pass --column {side}_{missing[0]}=HEADER"
            )
    quotes = pd.concat([_one_side(table, side, found) for side, found in columns.items()])
    quotes = quotes.rename_axis("line").sort_index(kind="stable").reset_index()

    has_price = quotes[list(price_roles)].notna().any(axis=1)
    is_full = quotes["line"].map(table.filled_counts) >= max(table.filled_counts.median() / 2, 2)
    is_quote = quotes["strike"].notna() | (quotes["symbol_kind"] != "") | (has_price & is_full)
    is_quote &= (
        ~quotes["line"].map(table.is_total()) | (quotes["symbol_kind"] != "") | _has_kind(quotes, finders)
    )
    quotes = quotes[is_quote].reset_index(drop=True)
    if quotes.empty:
        raise TableError("the file has a header but no quotes")
    lines = pd.Index(np.unique(quotes["line"]))
    titles = Titles(pd.concat([table.preamble, table.rows.drop(lines)]).fillna(""), table.name, lines)
    first = next(iter(columns.values()))
    if "multiplier" not in first:
        quotes["multiplier"] = quotes["line"].map(titles.block_multipliers())
    if "settlement" not in first:
        quotes["settlement"] = quotes["line"].map(titles.block_settlements())
    if "date" not in first:
        quotes["date_text"] = quotes["line"].map(titles.block_dates())
    if not {"underlying", "root", "symbol"} & set(first):
        quotes["underlying_text"] = quotes["line"].map(titles.block_underlyings())
    shown = [role for role in ("strike", *price_roles) if role in first]
    names = VOLATILITIES if holds_volatilities else {}
    table.notes.append(
        "Columns read: "
        + listed(f"{names.get(role, role)} from {first[role].header.strip()!r}" for role in shown)
        + "."
    )
    price_columns = [found[role] for found in columns.values() for role in price_roles]
    return Layout(
        quotes, titles, first, price_columns, sides_are_assumed and "kind" not in first, holds_volatilities
    )


def _has_kind(quotes: pd.DataFrame, finders: dict[str, Finder]) -> pd.Series:
    return (quotes["kind"] != "") & ("" in finders)
