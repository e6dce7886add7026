"""What put-call parity says about a chain: call - put is close to spot - strike."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_NEAR_THE_MONEY = 5
_COLUMNS = ["maturity", "strike", "bid", "ask", "price"]


class Parity(NamedTuple):
    """The forward at one expiry, and how far the quotes' spreads and scatter leave it open."""

    forward: float
    maturity: float
    uncertainty: float
    pairs: int


def _pairs(quotes: pd.DataFrame) -> pd.DataFrame:
    """Call - put and the sum of their spreads, wherever there are both. No contract may repeat."""
    maturity, strike, bid, ask, price = (quotes[name].to_numpy() for name in _COLUMNS)
    is_call = (quotes["kind"] == "call").to_numpy()
    order = np.lexsort((~is_call, strike, maturity))
    calls, puts = order[:-1], order[1:]
    is_pair = (maturity[calls] == maturity[puts]) & (strike[calls] == strike[puts])
    is_pair &= ~np.isnan(price[calls] + price[puts])
    calls, puts = calls[is_pair], puts[is_pair]
    spread = np.nan_to_num((ask - bid)[calls] + (ask - bid)[puts])
    gap = price[calls] - price[puts]
    return pd.DataFrame({"maturity": maturity[calls], "strike": strike[calls], "gap": gap, "spread": spread})


def _slopes(rows: pd.DataFrame, value: str, groups: list[str]) -> pd.Series:
    """The change in a value per unit of strike, over half a group's strikes so that noise hardly matters."""
    slopes = [np.zeros(0)]
    for _, group in rows.sort_values("strike").groupby(groups):
        strikes, values, step = group["strike"].to_numpy(), group[value].to_numpy(), max(len(group) // 2, 1)
        slopes.append((values[step:] - values[:-step]) / (strikes[step:] - strikes[:-step]))
    return pd.Series(np.concatenate(slopes))


def parity_slope(quotes: pd.DataFrame) -> float | None:
    """How fast call - put falls as the strike rises: near 1 if prices and strikes share a unit."""
    slopes = _slopes(_pairs(quotes), "gap", ["maturity"])
    return float(-slopes.median()) if len(slopes) else None


def price_slope(quotes: pd.DataFrame) -> float | None:
    """How fast puts gain and calls lose as the strike rises, which is between 0 and 1. It needs no pairs."""
    signed = quotes.assign(price=quotes["price"].where(quotes["kind"] == "put", -quotes["price"]))
    slopes = _slopes(signed, "price", ["maturity", "kind"])
    return float(slopes.median()) if len(slopes) > 1 else None


def parity_forward(quotes: pd.DataFrame) -> Parity | None:
    """The forward at the first expiry that has a few pairs, or failing that any pair."""
    pairs = _pairs(quotes)
    if pairs.empty:
        return None
    counts = pairs.groupby("maturity").size().clip(upper=3)
    maturity = float(counts.index[int(counts.argmax())])
    front = pairs[pairs["maturity"] == maturity]
    near = front.iloc[np.argsort(front["gap"].abs().to_numpy())[:_NEAR_THE_MONEY]]
    forwards = near["strike"] + near["gap"]
    scatter = (forwards - forwards.median()).abs().median()
    return Parity(float(forwards.median()), maturity, float(near["spread"].median() / 4 + scatter), len(near))


def parity_intercept(quotes: pd.DataFrame, maturity: float) -> float | None:
    """Call - put at a strike of zero, which is the spot less its dividends, if the pairs lie on a line.

    Only European settlement prices are that exact.
    """
    pairs = _pairs(quotes[quotes["maturity"] == maturity])
    if len(pairs) < _NEAR_THE_MONEY:
        return None
    line = np.polynomial.Polynomial.fit(pairs["strike"], pairs["gap"], 1)
    intercept, slope = float(line(0.0)), float(line.deriv()(0.0))
    error = abs(line(pairs["strike"]) - pairs["gap"]).max() * intercept / np.ptp(pairs["strike"])
    return intercept if 0 <= 10 * error < (1 + slope) * intercept and not pairs["spread"].any() else None
