"""Trading time: how a surface's variance is spread over the days."""

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np

from cevjax.core.calendars import DAYS_PER_YEAR, TradingCalendar

# Each change of rate costs the grid time steps, so single days are resolved only where they move a price.
_FIRST_DAYS, _DAYS_AROUND_AN_EVENT = 21, 3
_SAME_CLOSE = 1.5 / 24 / DAYS_PER_YEAR  # daylight saving moves a close by an hour


@dataclass(frozen=True)
class Event:
    """
    Attributes:
        date: Of the first close that reflects it.
        variance: What it adds to the total variance at the money.
        days: The same, as a number of ordinary trading days.
    """

    date: dt.date
    variance: float
    days: float

    @property
    def implied_move(self) -> float:
        """The standard deviation of the event's return, as a fraction."""
        return math.sqrt(self.variance)


@dataclass(frozen=True)
class Clock:
    """A day runs from the last day's close to its own. The rate is 1 on average over an ordinary week.

    Attributes:
        first_close: Years from the quotes to the close of `date`: 0 unless the hours count.
        quiet_weight: The variance of a day without trading, as a share of a trading day's.
        is_weight_fitted: Whether the expiries showed it, or it was assumed.
    """

    date: dt.date
    calendar: TradingCalendar
    first_close: float
    quiet_weight: float
    is_weight_fitted: bool
    events: tuple[Event, ...] = ()

    def __post_init__(self) -> None:
        sizes = [size for event in self.events for size in (event.variance, event.days)]
        if not (
            0 < self.quiet_weight <= 1 and abs(self.first_close) < 1 and all(0 <= x < np.inf for x in sizes)
        ):
            raise ValueError("the clock has a number that is missing or out of range")

    @property
    def trading_rate(self) -> float:
        """The rate on an ordinary trading day."""
        return 7 / (5 + 2 * self.quiet_weight)

    def facts(self) -> dict[str, str]:
        """Lines for a fit's summary, by label."""
        source = "fitted" if self.is_weight_fitted else "assumed"
        quiet = f"a closed day has {self.quiet_weight:.0%} of an open day's variance ({source})"
        events = "; ".join(f"{event.date}, implied move {event.implied_move:.2%}" for event in self.events)
        return ({"Trading time": quiet} if self.quiet_weight < 1 else {}) | (
            {"Events": events} if events else {}
        )

    def days(self, start: float, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The days from `start` to well past it and `ends`, as days after `date`, and their closes.

        The closes are in years after `start`, as `ends` are, and begin with the one before the first day.
        """
        before = math.floor((start - self.first_close) * DAYS_PER_YEAR + 1e-6)
        days = before + np.arange(math.ceil(ends[-1] * DAYS_PER_YEAR) + _FIRST_DAYS + 3)
        closes = self.first_close + days / DAYS_PER_YEAR - start
        nearest = np.r_[0, ends][abs(closes[:, None] - np.r_[0, ends]).argmin(axis=1)]
        return days[1:], np.where(abs(closes - nearest) < _SAME_CLOSE, nearest, closes)

    def is_trading(self, days: np.ndarray) -> np.ndarray:
        return np.array([self.calendar.is_trading_day(self.date + dt.timedelta(int(day))) for day in days])

    def pieces(self, start: float, expiries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When the rate changes, in years after `start`, and the rate up to each time and after the last.

        The times include `expiries`. Between them, days that are not resolved share their mean rate.
        """
        days, closes = self.days(start, expiries)
        weights, is_resolved = np.where(self.is_trading(days), 1, self.quiet_weight), days < days[_FIRST_DAYS]
        for event in self.events:
            distance = abs(days - (event.date - self.date).days)
            weights = weights + event.days * (distance == 0)
            is_resolved |= distance <= _DAYS_AROUND_AN_EVENT
        is_change = np.diff(np.where(is_resolved, weights, -1)) != 0
        times = np.union1d(closes[1:-1][is_change], expiries)
        times = np.r_[0, times[times > 0]]
        elapsed = np.interp(times, closes, np.r_[0, np.cumsum(weights * np.diff(closes))])
        return times[1:], np.r_[self.trading_rate * np.diff(elapsed) / np.diff(times), 1.0]
