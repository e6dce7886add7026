"""Splits the change in a book's value between two markets among its Greeks."""

import numpy as np
import pandas as pd

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.core.ranges import SAME_TIME
from cevjax.risk.book import OK, Book
from cevjax.risk.exposure import CONTRACT

PARTS = ["change", "delta", "gamma", "vega", "theta", "remainder"]
_MINUTES_PER_YEAR = DAYS_PER_YEAR * 24 * 60


def explained(book: Book, later: Book, unit: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """The parts for each position of `book`, whose Greeks are `unit`, and whether both hold the same."""
    old, new = book.positions, later.positions
    elapsed = _elapsed(book, later)
    if elapsed < 0:
        raise ValueError("the other book is the earlier; call earlier.explain(later)")
    old_keys, new_keys = _keys(old, elapsed), _keys(new, 0.0)
    marked = new.set_axis(new_keys)[later.is_valued]
    then = marked[~marked.index.duplicated()].reindex(old_keys).set_axis(old.index)
    spot = old["underlying"].map({name: market.spot for name, market in later.markets.items()}).astype(float)
    has_expired = then["price"].isna() & (old["maturity"] <= elapsed + SAME_TIME)
    payoff = np.maximum((spot - old["strike"]) * np.where(old["kind"] == "call", 1, -1), 0)
    price = then["price"].mask(has_expired, payoff).mask(old["kind"].isin(["share", "future"]), spot)

    # An option's price foresees a dividend, so that the drop is no move to it.
    move = spot - old["spot"]
    for contracts, _ in book.groups:
        amounts, fractions = contracts.carry.paid_by(np.minimum(elapsed, contracts.maturity))
        move[contracts.row] += (amounts + fractions * contracts.spot[:, None]).sum(axis=1) * (elapsed > 0)
    # A mark with a note has no time value, and its volatility is only a stand-in.
    is_implied = (old["note"] == "") & (then["note"] == "")
    shift = (then["implied_volatility"] - old["implied_volatility"]).where(is_implied).fillna(0)
    parts = pd.DataFrame(
        {
            "change": price - old["price"],
            "delta": unit["delta"] * move,
            "gamma": unit["gamma"] * move**2 / 2,
            "vega": unit["vega"] * shift,
            "theta": unit["theta"] * np.minimum(elapsed, old["maturity"].fillna(0)),
        }
    ).mul(old["weight"], axis=0)
    # A change in the exchange rate is in the remainder.
    rates = (new["weight"] / new["size"]).groupby(new["currency"]).first()
    revalued = old["currency"].map(rates).astype(float) * old["size"] - old["weight"]
    parts["change"] += (price * revalued).where(old["kind"] != "future").fillna(0)
    parts["remainder"] = parts["change"] - parts[PARTS[1:-1]].sum(axis=1)
    status = unit["status"].mask((unit["status"] == OK) & price.isna(), "the later book does not value it")
    frame = pd.concat([old[CONTRACT], parts.where(status == OK) + 0.0], axis=1).assign(status=status)
    held = old["size"][~has_expired].groupby(old_keys[~has_expired]).sum()
    is_live = new["maturity"].fillna(0) >= 0
    return frame, not held.sub(new["size"][is_live].groupby(new_keys[is_live]).sum(), fill_value=0).any()


def _elapsed(book: Book, later: Book) -> float:
    """In years: by the maturities of the last expiry that both hold, or else by the dates."""
    old, new = (each.positions.groupby("expiry")["maturity"].first() for each in (book, later))
    if len(shared := (old - new).dropna()):
        return float(shared.iloc[-1])
    by_years = book.positions["maturity"].max() - later.positions["maturity"].max()
    if book.today and later.today and (len(old) or np.isnan(by_years)):
        return (later.today.date - book.today.date).days / DAYS_PER_YEAR
    return float(np.nan_to_num(by_years))


def _keys(positions: pd.DataFrame, elapsed: float) -> pd.Series:
    """What names a contract in both books."""
    minutes = ((positions["maturity"] - elapsed) * _MINUTES_PER_YEAR).round() + 0.0
    ends = positions["expiry"].astype(object).where(positions["expiry"].notna(), minutes)
    terms = (positions["underlying"], positions["kind"], positions["strike"], positions["exercise"], ends)
    return pd.Series([repr(key) for key in zip(*terms, strict=True)], positions.index)
