"""Says which contract each quote is on."""

import pandas as pd

from cevjax.tables.cells import KINDS
from cevjax.tables.chains import expiries
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.chains.screening import drop, drop_unreadable
from cevjax.tables.chains.units import THOUSANDTHS_NOTE
from cevjax.tables.chains.volatilities import EITHER
from cevjax.tables.errors import TableError
from cevjax.tables.symbols import contradiction, scaled_strikes
from cevjax.tables.table import Table

# A cell that marks a future: FUTSTK, XYZ24MARFUT, the kind XX, or a symbol that ends at its date.
_FUTURE = r"(?i)fut[a-z ]*|\w*\dfut|\w+\d[a-z]{3}fut|[is][dt]f|xx|ff?|.*perpetual|\w+-\d\d?[a-z]{3}\d\d"


def identify_contracts(layout: Layout, table: Table, kind: str | None, strike_scale: float | None) -> None:
    """Fill in kind, strike and expiry. A contract symbol outranks a column that contradicts it."""
    quotes = layout.quotes
    if kind is not None and kind.lower() not in KINDS:
        raise TableError(f"--kind is {kind!r}; expected 'put' or 'call'")
    quotes["strike"], by_symbol, are_thousandths = scaled_strikes(
        quotes["strike"], quotes["symbol_strike"], quotes["symbol_is_occ"], strike_scale
    )
    table.notes += [THOUSANDTHS_NOTE] * are_thousandths
    occ_strike = by_symbol.where(quotes["symbol_is_occ"])
    contradictions = {
        "strike": (quotes["strike"] - occ_strike).abs() > 0.006,
        "kind": (quotes["symbol_kind"] != "")
        & (quotes["kind"] != "")
        & (quotes["kind"] != quotes["symbol_kind"]),
    }
    for role, differs in contradictions.items():
        if differs.any() and (role in layout.columns):
            table.warnings.append(contradiction(role, quotes.loc[differs, "line"]))
    quotes["strike"] = occ_strike.fillna(quotes["strike"]).fillna(by_symbol)
    quotes["kind"] = quotes["symbol_kind"].mask(quotes["symbol_kind"] == "", quotes["kind"])
    if (quotes["kind"] == "").all():
        _supply_kinds(layout, table, kind)
    elif kind is not None:
        table.warnings.append("--kind is ignored, because the file tells puts from calls.")
    expiries.learn_date_order(layout, table)
    quotes["expiry"] = expiries.read_expiries(layout, table)
    _drop_futures(quotes, table)
    drop_unreadable(quotes, quotes["kind"] == "", "it is neither a put nor a call")
    drop_unreadable(quotes, ~(quotes["strike"] > 0), "it has no strike")


def _supply_kinds(layout: Layout, table: Table, kind: str | None) -> None:
    quotes = layout.quotes
    if kind is not None:
        quotes["kind"] = KINDS[kind.lower()]
        return
    quotes["kind"] = quotes["line"].map(layout.titles.kinds())
    if (quotes["kind"] == "").all() and layout.holds_volatilities:
        quotes["kind"] = EITHER
        return
    if (quotes["kind"] == "").all():
        raise TableError(
            f"cannot tell puts from calls: none of {table.listed_headers} holds put/call or P/C. Pass "
            "--column kind=HEADER, or --kind put or --kind call if the file holds only one kind"
        )
    table.notes.append("Told puts from calls by the titles or the file name.")


def _drop_futures(quotes: pd.DataFrame, table: Table) -> None:
    lines = quotes.loc[~(quotes["strike"] > 0), "line"]
    if lines.empty:
        return
    rows = table.rows.loc[lines.unique()]
    is_future = pd.DataFrame({p: rows[p].str.strip().str.fullmatch(_FUTURE) for p in rows}).any(axis=1)
    drop(quotes, lines.isin(rows.index[is_future]), "future")
