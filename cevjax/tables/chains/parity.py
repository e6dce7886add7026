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


def _pairs(quotes: pd.DataFrame) -> pd.DataFrame:
    calls, puts = (quotes.loc[quotes["kind"] == kind, _COLUMNS] for kind in ("call", "put"))
    pairs = calls.merge(puts, on=["maturity", "strike"], suffixes=("", "_put"))
    spread = (pairs["ask"] - pairs["bid"] + pairs["ask_put"] - pairs["bid_put"]).fillna(0)
    return pairs[["maturity", "strike"]].assign(gap=pairs["price"] - pairs["price_put"], spread=spread)


def parity_slope(quotes: pd.DataFrame) -> float | None:
    """How fast call - put falls as the strike rises: near 1 if prices and strikes share a unit."""
    pairs = _pairs(quotes).sort_values(["maturity", "strike"])
    steps = pairs.groupby("maturity")[["gap", "strike"]].diff().dropna()
    return float(-(steps["gap"] / steps["strike"]).median()) if len(steps) else None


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
    return Parity(float(forwards.median()), maturity, float(near["spread"].median() / 4 + scatter))
