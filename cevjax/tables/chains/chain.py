"""An option chain as read from a file."""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cevjax.core.calendars import WEEKDAYS, Today, TradingCalendar, just_after

QUOTE_COLUMNS = ["line", "kind", "strike", "expiry", "maturity", "bid", "ask", "price"]


@dataclass(frozen=True, eq=False)
class Chain:
    """The quotes on one underlying at one time. Each quote of the file is in `quotes` or in `dropped`.

    Attributes:
        quotes: One row per usable quote: line (in the file), kind ("put" or "call"), strike, expiry (NaT
            if the file has only maturities), maturity (years), bid and ask (NaN if the file has a single
            price), and price (the mid, or that single price). A file without prices leaves those three NaN,
            and adds bid_volatility, ask_volatility and implied_volatility.
        dropped: The other quotes, with the same columns and a reason.
        spot: The price of the underlying.
        spot_source: Where the spot came from, in words.
        date: The quote date, if known.
        underlying: The ticker, if known.
        day_count: How maturities were measured, in words.
        notes: What the reader decided.
        warnings: What the user should check.
        exercise: "european" or "american", if the user, the file or the underlying tells.
        calendar: The days on which the underlying trades.
        now: The moment of the quotes, if the hours count.
        expiry_time: When the last contracts of a day expire, if the hours count.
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
    calendar: TradingCalendar = WEEKDAYS
    now: dt.datetime | None = None
    expiry_time: dt.time | None = None

    def years_to_close(self, day: dt.date) -> float:
        """The time of that day's close, measured as the maturities are."""
        if self.date is None:
            raise ValueError(f"the chain has no quote date from which to count to {day}; pass --date")
        close = Today(self.date, self.calendar, self.now, self.expiry_time).years_to_close(day)
        # A file may give its expiries times of their own.
        return max([close, *self.quotes["maturity"][self.quotes["expiry"] == pd.Timestamp(day)].nlargest(1)])

    def dividend_time(self, ex_date: dt.date) -> float | None:
        """Years to just after the last close before `ex_date`; None once that date has come."""
        if self.date is not None and ex_date <= self.date:
            return None
        return just_after(self.years_to_close(self.calendar.previous(ex_date)))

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
