"""Dates and times in their usual spellings. The order of day and month is never guessed."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Any, Final

import pandas as pd

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.tables.cells import map_distinct, tidy_text, without_accents
from cevjax.tables.errors import TableError

STAMP: Final = "datetime64[us]"

# English, French, German, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january janvier januar enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, 5, len(name))
    if name[:length] != "jui"
}
_MONTH = rf"(?<![a-z])(?P<name>{'|'.join(sorted(_MONTHS, key=len, reverse=True))})(?![a-z])"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_GAP = r"(?: de |[-/., _']{0,3})"
_YEAR = r"(?P<year>(?:19|2[0-2])\d\d|\d\d(?!:))"
_FULL_YEAR = r"(?P<year>(?:19|2[0-2])\d\d)"
_SPELLINGS = [
    re.compile(rf"(?<!\d){spelling}(?!\d)")
    for spelling in (
        rf"{_FULL_YEAR}(?:[-/._ ]|\. |年)(?P<month>\d\d?)(?:[-/._ ]|\. |月){_DAY}",
        rf"{_FULL_YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>\d\d)",
        rf"{_FULL_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
        rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"{_MONTH}{_GAP}{_DAY}(?!\d){_GAP}{_YEAR}",
        rf"(?P<first>\d\d?)(?P<gap>[-/._]|\. )(?P<second>\d\d?)(?P=gap){_YEAR}",
    )
]
_CLOCK = re.compile(r"(?<![\d:+-])(\d\d?)[:h](\d\d)(?::(\d\d))?(?:[.,]\d+)? ?(?:([ap])\.?m\b)?")
_COUNT = r"\d+([.,]\d*)?(e\+?\d+)?"
# Until then, US monthly options expired on the Saturday after their last trading day.
_LAST_SATURDAY_EXPIRY = pd.Timestamp("2015-02-01")
SATURDAY_NOTE = "Saturday expiries are counted to the Friday before, their last trading day."
_FROM_1900_TO_1904 = dt.timedelta(days=1462)
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_UNIX_EPOCH = dt.datetime(1970, 1, 1)


def fold(text: str) -> str:
    """`text` as the date patterns expect it."""
    return without_accents(tidy_text(text)).lower()


def find_dates(folded: str) -> list[re.Match[str]]:
    """Every date written in a folded text, from left to right."""
    found: list[re.Match[str]] = []
    for spelling in _SPELLINGS:
        for match in spelling.finditer(folded):
            if all(match.end() <= other.start() or other.end() <= match.start() for other in found):
                found.append(match)
    return sorted(found, key=lambda match: match.start())


def find_clock(text: str) -> re.Match[str] | None:
    """Where the first time of day in `text` is."""
    return _CLOCK.search(text.lower())


def parse_clock(text: str) -> dt.timedelta | None:
    """The first time of day in `text`."""
    clock = find_clock(text)
    if not clock:
        return None
    hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
    return (
        dt.timedelta(hours=hours, minutes=int(clock[2]), seconds=int(clock[3] or 0)) if hours < 24 else None
    )


def _calendar_day(year: str, month: str | int, day: str) -> dt.datetime | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 80 else 2000
    try:
        return dt.datetime(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _from_count(count: float) -> dt.datetime | None:
    """An Excel serial date, or Unix time in any unit: the plausible ranges do not overlap."""
    if 25_000 <= count < 110_000:
        return _EXCEL_EPOCH + dt.timedelta(seconds=round(count * 86_400))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 4e8 <= count / per_second < 7e9:
            return _UNIX_EPOCH + dt.timedelta(seconds=count // per_second)
    return None


def _count_in(text: str) -> float:
    return float(text.replace(",", ".")) if re.fullmatch(_COUNT, text.lower()) else 0.0


def is_unix_time(text: str) -> bool:
    """Whether `text` counts seconds, or parts of them, since 1970."""
    return (count := _count_in(text)) > 1e6 and _from_count(count) is not None


def readings(text: str) -> dict[str, dt.datetime]:
    """What `text` can mean, by date order. The key "any" holds a date that needs no order."""
    text = fold(text)
    if count := _count_in(text):
        if stamp := _from_count(count):
            return {"any": stamp}
        text = re.sub(r"^(\d{8})(\d\d)(\d\d)(\d\d)$", r"\1 \2:\3:\4", text)
    found = find_dates(text)
    if len(found) != 1:
        return {}
    parts = found[0].groupdict()
    if "first" in parts:
        first, second, year = parts["first"], parts["second"], parts["year"]
        days = {"dmy": _calendar_day(year, second, first), "mdy": _calendar_day(year, first, second)}
        if len(first) == len(second) == len(year) == 2:
            days["ymd"] = _calendar_day(first, second, year)
    else:
        days = {
            "any": _calendar_day(parts["year"], parts.get("month") or _MONTHS[parts["name"]], parts["day"])
        }
    clock = parse_clock(text[found[0].end() :]) or dt.timedelta()
    return {order: day + clock for order, day in days.items() if day}


def _customary(text: str, orders: set[str]) -> set[str]:
    """Of the possible orders, those in use with this separator."""
    if re.search(r"\d\. ?\d\d?\. ?\d", text) and "dmy" in orders:
        return {"dmy"}
    return orders - {"ymd"} if "/" in text and orders != {"ymd"} else orders


class Calendar:
    """Reads the dates of one file, all in the same order of day and month."""

    def __init__(self, order: str | None = None, *, counts_from_1904: bool = False) -> None:
        self._counts_from_1904 = counts_from_1904
        self._is_given = order is not None
        self._orders = {order} if order else {"dmy", "mdy", "ymd"}

    def learn(self, texts: Iterable[str]) -> None:
        """Rule out the orders in which one of these dates does not exist."""
        for text in () if self._is_given else texts:
            if possible := set(readings(text)) - {"any"}:
                self._narrow(_customary(text, possible), text)

    def learn_column(self, cells: pd.Series) -> None:
        """`learn` for a column, in which few days may have many times."""
        self.learn(cells.str.replace(r"[ T]+\d+:\d\d.*", "", regex=True).unique().tolist())

    def learn_that(self, text: str, day: dt.datetime) -> None:
        """Keep only the orders, if any, in which `text` means `day`."""
        matching = {order for order, stamp in readings(text).items() if stamp.date() == day.date()}
        self._orders = self._orders & matching or self._orders

    def _narrow(self, possible: set[str], text: str) -> None:
        if not self._orders & possible:
            raise TableError(
                f"the date {text!r} has day and month in another order than the file's other dates; "
                "correct it, or pass --date-order dmy or --date-order mdy"
            )
        self._orders &= possible

    def read(self, text: str) -> dt.datetime | None:
        """The date and time that `text` means, as on the writer's clock."""
        meanings = readings(text)
        if "any" in meanings:
            is_shifted = self._counts_from_1904 and 0 < _count_in(text) < 1e6
            return meanings["any"] + is_shifted * _FROM_1900_TO_1904
        possible = {order: meanings[order] for order in sorted(self._orders & set(meanings))}
        if len(set(possible.values())) > 1:
            choices = " or ".join(f"{day:%Y-%m-%d} (--date-order {order})" for order, day in possible.items())
            raise TableError(f"cannot tell whether day or month comes first: the date {text!r} is {choices}")
        return next(iter(possible.values()), None)

    def read_column(self, cells: pd.Series) -> pd.Series:
        """`read` for a column; NaT where there is no date."""
        return map_distinct(cells, self.read, STAMP)


def parse_stamp(given: Any, flag: str = "--date", order: str | None = None) -> dt.datetime:
    """The date and time that the user means by an object or text, as on the user's clock."""
    calendar = Calendar(order)
    calendar.learn([str(given)])
    stamp = calendar.read(str(given))
    if stamp is None:
        raise TableError(f"{flag} is {str(given)!r}, which is not a date; write it as YYYY-MM-DD")
    return stamp


def parse_date(given: Any, flag: str = "--date", order: str | None = None) -> dt.date:
    """The day that the user means by a date object or text."""
    return parse_stamp(given, flag, order).date()


def last_trading_days(expiries: pd.Series) -> pd.Series:
    """The expiries, with the Friday before for those that are a Saturday only by old custom."""
    is_saturday = (expiries.dt.day_of_week == 5) & (expiries < _LAST_SATURDAY_EXPIRY)
    return expiries.mask(is_saturday, expiries - pd.Timedelta(days=1))


def years_between(date: dt.date | pd.Series, expiry: pd.Series) -> pd.Series:
    """ACT/365 from `date` to each expiry, in whole days."""
    start = date.dt.normalize() if isinstance(date, pd.Series) else pd.Timestamp(date)
    return (expiry.dt.normalize() - start).dt.days / DAYS_PER_YEAR
