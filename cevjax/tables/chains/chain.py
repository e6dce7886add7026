"""An option chain as read from a file."""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

QUOTE_COLUMNS = ["line", "kind", "strike", "expiry", "maturity", "bid", "ask", "price"]


@dataclass(frozen=True, eq=False)
class Chain:
    """The quotes on one underlying at one time. Each quote of the file is in `quotes` or in `dropped`.

    Attributes:
        quotes: One row per usable quote: line (in the file), kind ("put" or "call"), strike, expiry (NaT
            if the file has only maturities), maturity (years), bid and ask (NaN if the file has a single
            price), and price (the mid, or that single price).
        dropped: The other quotes, with the same columns and a reason.
        spot: The price of the underlying.
        spot_source: Where the spot came from, in words.
        date: The quote date, if known.
        underlying: The ticker, if known.
        day_count: How maturities were measured, in words.
        notes: What the reader decided.
        warnings: What the user should check.
        exercise: "european" or "american", if the user, the file or the underlying tells.
    """

    quotes: pd.DataFrame = field(repr=False)
    dropped: pd.DataFrame = field(repr=False)
    spot: float
    spot_source: str
    date: dt.date | None
    underlying: str | None
    day_count: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    exercise: str | None = None

    def drop(self, mask: ArrayLike, reason: str) -> Self:
        """A chain in which the quotes where `mask` is true have moved to `dropped`."""
        chosen = np.asarray(mask, dtype=bool)
        if chosen.shape != (len(self.quotes),):
            raise ValueError(f"mask has shape {chosen.shape}, but there are {len(self.quotes)} quotes")
        if not chosen.any():
            return self
        dropped = pd.concat([self.dropped, self.quotes[chosen].assign(reason=reason)], ignore_index=True)
        return replace(self, quotes=self.quotes[~chosen].reset_index(drop=True), dropped=dropped)

    def dropped_counts(self) -> dict[str, int]:
        """The number of dropped quotes under each reason, largest first."""
        return {str(reason): int(count) for reason, count in self.dropped["reason"].value_counts().items()}
