"""A made-up market with a curved smile and cash dividends, and quotes from it."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

import cevjax
from cevjax.core.fields import array_module

SPOT, RATE, DATE = 100.0, 0.05, dt.date(2024, 1, 3)
DIVIDENDS = [(days / 365, 0.5) for days in (30, 121, 212, 303)]


def volatility(time: Any, level: Any) -> Any:
    """A skew with wings that turn up, both steepest at short times."""
    xp = array_module(time, level)
    x = xp.tanh(xp.log(level / SPOT) / (0.45 * xp.sqrt(time + 0.06)))
    return (0.24 - 0.03 * xp.exp(-3 * time)) * xp.exp(-0.6 * x + 0.75 * x**2)


def bid_and_ask(price: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A spread around a mid with a little noise, rounded outwards to whole cents."""
    half_spread = 0.01 + 0.01 * price
    mid = price + half_spread * random.normal(scale=0.4, size=price.shape)
    return np.maximum(np.floor(100 * (mid - half_spread)), 0) / 100, np.ceil(100 * (mid + half_spread)) / 100


def exact_quotes(days: Any, strikes: Any, model: Any = None) -> pd.DataFrame:
    """The price of an American put and call at each expiry and strike, by default in this market."""
    if model is None:
        model = cevjax.LocalVolatility(SPOT, volatility, RATE, dividends=DIVIDENDS)
    days, strike, kind = (x.ravel() for x in np.meshgrid(days, strikes, ["put", "call"], indexing="ij"))
    price = np.asarray(cevjax.price(cevjax.Option(strike, days / 365, kind), model))
    expiry = pd.Timestamp(DATE) + pd.to_timedelta(days, "D")
    return pd.DataFrame({"kind": kind, "strike": strike, "expiry": expiry, "price": price})
