"""Cells that hold several dates: dividends as `time:amount` pairs, and exercise times."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np

from cevjax.core.calendars import Today
from cevjax.core.ranges import RANGES, describe_fault
from cevjax.tables.chains.chain import Chain
from cevjax.tables.dates import readings
from cevjax.tables.errors import TableError
from cevjax.tables.numbers import parse_number, parse_tenor

MAX_DATES = 400
DATE_LIKE = r"\d[-/.]\d\d?[-/.]\d|(?:^|[^\d.])\d{8}\b|[A-Za-z]{3}"


class Dividend(NamedTuple):
    time: float
    amount: float
    fraction: float


def _number(text: str, mark: str, *, percent: bool = False) -> float:
    value = parse_number(text, mark, percent=percent)
    return parse_number(text, "," if mark == "." else ".", percent=percent) if np.isnan(value) else value


def _years(text: str, mark: str) -> float:
    years = _number(text, mark)
    return parse_tenor(text) if np.isnan(years) else years


def _day(text: str, today: Today | Chain | None, what: str) -> dt.date | None:
    """None if `text` is not a date."""
    if not re.search(DATE_LIKE, text) or re.fullmatch(r"\d*,\d+", text):
        return None
    days = {stamp.date() for order, stamp in readings(text).items() if order != "ymd"}
    if len(days) > 1:
        raise TableError(f"{what} on {text} reads in two ways; write it as YYYY-MM-DD")
    if days and (today is None or today.date is None):
        raise TableError(f"{what} on {text} needs today's date; pass --date")
    return days.pop() if days else None


def _items(text: str, name: str) -> list[str]:
    items = [item.strip(",") for item in re.sub(r"[;|\[\]{}'\"]", " ", text).split()]
    if len(items) > MAX_DATES:
        raise TableError(f"{name} has {len(items)} dates, more than the supported {MAX_DATES}")
    return list(filter(None, items))


def _checked(name: str, value: float) -> float:
    if not RANGES[name].holds(value):
        raise TableError(describe_fault(name, value))
    return value


def parse_dividends(text: str, today: Today | Chain | None, mark: str = ".") -> tuple[Dividend, ...]:
    """The dividends in a cell. A time is in years or a date; an amount such as 3% is proportional."""
    if parse_number(text) == 0:
        return ()
    dividends = []
    for pair in _items(re.sub(r"['\"]?\s*:\s*['\"]?", ":", text).replace(" %", "%"), "dividends"):
        when, _, paid = pair.partition(":")
        day = _day(when, today, "the dividend")
        time = today.dividend_time(day) if day and today else _years(when, mark)
        size = _number(paid, mark, percent=True)
        if np.isnan((time or 0) + size):
            raise TableError(
                f"dividends has {pair[:40]!r}; expected time:amount pairs such as 0.25:1.5 0.75:3%"
            )
        is_fraction = paid.endswith("%")
        _checked("dividend fraction" if is_fraction else "dividend amount", size)
        if time is not None:  # From its ex-date on, a dividend is already out of the spot.
            time = _checked("dividend time", time)
            dividends.append(Dividend(time, 0.0, size) if is_fraction else Dividend(time, size, 0.0))
    return tuple(dividends)


def parse_exercise_times(text: str, today: Today | None, mark: str = ".") -> tuple[float, ...]:
    """The times in a cell, in years or as dates. Dates that have passed are left out."""
    times = []
    for item in _items(text if mark == "," else text.replace(",", " "), "exercise_times"):
        if (day := _day(item, today, "the exercise")) is None or today is None:
            if np.isnan(time := _years(item, mark)):
                raise TableError(f"exercise_times has {item[:40]!r}; expected years or dates, as in 0.25 0.5")
            times.append(_checked("exercise time", time))
        elif (time := today.years_to_expiry(day)) >= 0:
            times.append(time)
    if times != sorted(times):
        raise TableError("exercise_times are not in ascending order")
    return tuple(times)
