"""Trading days, and the times at which closes and dated dividends fall. No JAX import."""

import datetime as dt
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

DAYS_PER_YEAR = 365
_DAY = dt.timedelta(days=1)
_WEEKENDS = {"weekdays": (5, 6), "daily": ()}
# Other exchanges, under the one whose holidays they keep.
_SAME_DAYS = {"NASDAQ": "XNYS", "CBOE": "XNYS", "XCBO": "XNYS", "EUREX": "XETR", "XEUR": "XETR"}
# How long after the close a dividend falls: more than rounding, in years and as a share in float32.
_INSTANT, _FLOAT32_INSTANT = 1e-8, 2.0**-22


@dataclass(frozen=True)
class TradingCalendar:
    """The days on which a market trades. Make one with `calendar_named`; `name` is all that it holds."""

    name: str

    def __str__(self) -> str:
        return self.name

    def is_trading_day(self, day: dt.date) -> bool:
        if self.name in _WEEKENDS:
            return day.weekday() not in _WEEKENDS[self.name]
        return day.toordinal() in _open_days(self.name, day.year)

    def previous(self, day: dt.date) -> dt.date:
        """The last trading day before `day`."""
        return self._first_open(day, -_DAY)

    def next(self, day: dt.date) -> dt.date:
        """The first trading day after `day`."""
        return self._first_open(day, _DAY)

    def trading_days(self, first: dt.date, last: dt.date) -> list[dt.date]:
        """Those from `first` to `last`, both included."""
        return list(filter(self.is_trading_day, (first + n * _DAY for n in range((last - first).days + 1))))

    def _first_open(self, day: dt.date, step: dt.timedelta) -> dt.date:
        day += step
        while not self.is_trading_day(day):
            day += step
        return day


WEEKDAYS, DAILY, NYSE = TradingCalendar("weekdays"), TradingCalendar("daily"), TradingCalendar("XNYS")


@cache
def _open_days(market: str, year: int) -> frozenset[int]:
    """As ordinals. In a year that the library does not cover, only the weekends are closed."""
    import holidays  # Late, so that a command without dates does not wait for it.

    closed = holidays.financial_holidays(market, years=year, expand=False)
    days = DAILY.trading_days(dt.date(year, 1, 1), dt.date(year, 12, 31))
    return frozenset(
        day.toordinal() for day in days if day.weekday() not in closed.weekend and day not in closed
    )


def calendar_named(name: str | TradingCalendar) -> TradingCalendar:
    """From "weekdays", "daily", or an exchange's code or short name, such as "XLON" or "NYSE"."""
    text = str(name).strip()
    if text.lower() in _WEEKENDS:
        return TradingCalendar(text.lower())
    import holidays

    code = _SAME_DAYS.get(text.upper(), text.upper())
    if code not in holidays.list_supported_financial():
        codes = ", ".join(sorted(holidays.list_supported_financial(include_aliases=False)))
        raise ValueError(f"--calendar is {text!r}; expected weekdays, daily, or an exchange: {codes}")
    return TradingCalendar(holidays.financial_holidays(code).market)


class Today(NamedTuple):
    """What dates count from. In whole days it stands for today's close.

    Where the hours count, `now` is the moment and `expiry_time` is when contracts end, both with a zone.
    """

    date: dt.date
    calendar: TradingCalendar = WEEKDAYS
    now: dt.datetime | None = None
    expiry_time: dt.time | None = None

    def years_to_expiry(self, day: dt.date) -> float:
        """ACT/365 to the end of the contracts that expire on `day`."""
        if self.now is None or self.expiry_time is None:
            return (day - self.date).days / DAYS_PER_YEAR
        end = dt.datetime.combine(day, self.expiry_time)
        return (end.astimezone(dt.UTC) - self.now.astimezone(dt.UTC)) / (DAYS_PER_YEAR * _DAY)

    def years_to_close(self, day: dt.date) -> float:
        """Likewise to that day's close: the expiry time, or 16:00 if contracts end in the morning."""
        if self.expiry_time is not None and self.expiry_time.hour < 12:
            return self._replace(expiry_time=dt.time(16, tzinfo=self.expiry_time.tzinfo)).years_to_expiry(day)
        return self.years_to_expiry(day)

    def dividend_time(self, ex_date: dt.date) -> float | None:
        """Years to just after the last close before `ex_date`; None once that date has come."""
        if ex_date <= self.date:
            return None
        return just_after(self.years_to_close(self.calendar.previous(ex_date)))


def just_after(close: float) -> float:
    """The time of a dividend that a contract expiring at `close` does not see. A past close counts as now."""
    return max(close, 0.0) + max(_INSTANT, close * _FLOAT32_INSTANT)


def is_due(wait: Any, close: Any = 0.0) -> Any:
    """Elementwise, whether `wait` years after `close` is no later than `just_after` puts a dividend."""
    return wait < 2 * (_INSTANT + close * _FLOAT32_INSTANT)
