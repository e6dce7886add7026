"""Dividends on the trading calendar: when an implied one falls, and when a rolled fit has paid one."""

import datetime as dt
import math

from cevjax.core.calendars import DAYS_PER_YEAR, TradingCalendar
from cevjax.tables.chains.chain import Chain

_AFTER_THE_CLOSE = 1e-5  # years


def implied_dividend_time(start: float, end: float, chain: Chain) -> float:
    """For a dividend between two expiries, whose ex-date is not known: that of the middle trading day."""
    if chain.date is not None:
        first, last = (chain.date + dt.timedelta(round(time * DAYS_PER_YEAR)) for time in (start, end))
        times = map(chain.dividend_time, chain.calendar.trading_days(first, last))
        if inside := [time for time in times if time and start < time < end]:
            return float(inside[(len(inside) - 1) // 2])
    return float(start + max((end - start - 1 / DAYS_PER_YEAR) / 2, min(_AFTER_THE_CLOSE, (end - start) / 2)))


def last_close(date: dt.date | None, calendar: TradingCalendar | None, days: float) -> float | None:
    """If the market is shut that many days after `date`, the years to the day on which it last traded."""
    if (
        date is None
        or calendar is None
        or calendar.is_trading_day(day := date + dt.timedelta(math.ceil(days)))
    ):
        return None
    return (calendar.previous(day) - date).days / DAYS_PER_YEAR
