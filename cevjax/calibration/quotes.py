"""Quotes as plain arrays, which are quicker to slice in a loop than a DataFrame."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cevjax.option import Option


@dataclass(frozen=True, eq=False)
class Quotes:
    """One entry per quote. `half_spread` is zero where there is a single price."""

    is_call: np.ndarray
    is_american: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    price: np.ndarray
    half_spread: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """From a chain's quotes with an `exercise` column."""
        return cls(
            (table["kind"] == "call").to_numpy(),
            (table["exercise"] == "american").to_numpy(),
            table["strike"].to_numpy(),
            table["maturity"].to_numpy(),
            table["price"].to_numpy(),
            np.nan_to_num(table["ask"].to_numpy() - table["bid"].to_numpy()) / 2,
        )

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: np.r_[values, vars(other)[name]] for name, values in vars(self).items()})

    @property
    def sign(self) -> np.ndarray:
        """1 for a call and -1 for a put."""
        return np.where(self.is_call, 1.0, -1.0)

    def as_european(self) -> Self:
        return replace(self, is_american=np.zeros_like(self.is_american))

    def option(self) -> Option:
        exercise = np.where(self.is_american, "american", "european")
        return Option(self.strike, self.maturity, np.where(self.is_call, "call", "put"), exercise)
