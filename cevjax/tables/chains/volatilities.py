"""A chain of implied volatilities. They pass through the reader in the place of the prices."""

import numpy as np
import pandas as pd

from cevjax.core.ranges import RANGES
from cevjax.tables.table import Table

# The role that stands in for each price's.
VOLATILITIES = {"bid": "bid_volatility", "ask": "ask_volatility", "price": "implied_volatility"}
EITHER = "either"  # the kind of a volatility that has none, until the spot is known
_PLACEHOLDER = 1e-3  # Vendors write 0 or 0.00001 where they found no volatility.


def as_fractions(quotes: pd.DataFrame, table: Table, scale: float | None) -> None:
    """Divide volatilities that are bare percentages, and blank the placeholders."""
    names = list(VOLATILITIES)
    quotes[names] /= scale or 1
    if scale is None and quotes["price"][quotes["price"] > _PLACEHOLDER].median() > 3:
        quotes[names] /= 100
        table.notes.append("The volatilities are read as percentages; --price-scale 1 keeps them.")
    quotes[names] = quotes[names].mask(
        (quotes[names] < _PLACEHOLDER) | (quotes[names] > RANGES["sigma"].high), 0.0
    )
    table.notes.append("The file has implied volatilities and no prices. They are taken as Black-Scholes's.")


def move_from_prices(quotes: pd.DataFrame) -> None:
    for price, volatility in VOLATILITIES.items():
        quotes[volatility], quotes[price] = quotes[price], np.nan


def supply_kinds(quotes: pd.DataFrame, spot: float, table: Table) -> None:
    if (is_open := quotes["kind"] == EITHER).any():
        quotes.loc[is_open, "kind"] = np.where(quotes["strike"][is_open] < spot, "put", "call")
        table.notes.append("The file names no kinds, so each volatility is the out-of-the-money option's.")
