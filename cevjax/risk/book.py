"""A book once it is marked: what every measure of its risk starts from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.core.calendars import Today
from cevjax.methods.registry import MethodChoice
from cevjax.risk.contracts import Contracts
from cevjax.risk.market import Market

OK = "ok"


class Group(NamedTuple):
    """Options that one batch can price, in order of underlying, maturity, kind and strike.

    `market` is that of the model that marks them, and None if their own prices do.
    """

    contracts: Contracts
    market: Market | None


@dataclass(frozen=True, eq=False)
class Book:
    """`positions` counts its rows from 0. Besides the columns that users see, it has these:

    size: The shares that it stands for, quantity x multiplier.
    weight: The same times the exchange rate, which turns a price into the book's money.
    base: The price from which profits count: an option's at its volatility, which is its mark unless
        that has no time value.
    """

    positions: pd.DataFrame
    groups: list[Group]
    markets: dict[str, Market]
    today: Today | None
    method: MethodChoice

    def column(self, name: str) -> np.ndarray:
        return self.positions[name].to_numpy()

    @property
    def is_valued(self) -> np.ndarray:
        return self.column("status") == OK

    @property
    def linear_rows(self) -> np.ndarray:
        """The shares and futures that have a value."""
        return np.flatnonzero(self.is_valued & self.positions["kind"].isin(["share", "future"]).to_numpy())
