"""Times of day and their zones, for counting the hours to an expiry."""

import datetime as dt
import re
import zoneinfo
from typing import Any, NamedTuple

from cevjax.tables.cells import tidy_text
from cevjax.tables.dates import DAYS_PER_YEAR, find_clock, is_unix_time, parse_clock, parse_stamp
from cevjax.tables.errors import TableError

NEW_YORK = "America/New_York"
_PLACES = {"ET": NEW_YORK, "CT": "America/Chicago", "MT": "America/Denver", "PT": "America/Los_Angeles"}
_HOURS_AHEAD = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"IST": 5.5, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
}


def _zone_named(text: str) -> dt.tzinfo | None:
    """The zone that `text` starts with: an offset, an abbreviation or a name such as Europe/Paris."""
    text = text.strip(" .([")
    if offset := re.match(r"(?i)(?:utc|gmt)? ?([-+])([01]?\d)(?::?([0-5]\d))?(?!\d)", text):
        ahead = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return dt.timezone(ahead if offset[1] == "+" else -ahead)
    if not (name := re.match(r"[A-Za-z][\w/]*", text)):
        return None
    if (word := name[0].upper()) in _HOURS_AHEAD:
        return dt.timezone(dt.timedelta(hours=_HOURS_AHEAD[word]))
    try:
        return zoneinfo.ZoneInfo(_PLACES.get(word, name[0]))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise TableError(
            f"{name[0]!r} is not a known time zone; write an offset such as -05:00, or {NEW_YORK}"
        ) from None


def zone_in(text: str) -> dt.tzinfo | None:
    """The zone of the time that `text` holds, if it says. Unix time is UTC."""
    if is_unix_time(text):
        return dt.UTC
    text = tidy_text(text)
    clock = find_clock(text)
    return _zone_named(text[clock.end() :]) if clock else None


def parse_time_of_day(given: Any, flag: str = "--expiry-time") -> dt.time:
    """A time such as 16:00, 4pm or "16:00 America/New_York"."""
    if isinstance(given, dt.time):
        return given
    text = re.sub(r"(?i)^(\d\d?)( ?[ap]m)", r"\1:00\2", str(given).strip())
    if (clock := parse_clock(text)) is None or not re.match(r"\d\d?[:h][0-5]\d", text):
        raise TableError(f"{flag} is {str(given)!r}; write a time such as 16:00 or '16:00 {NEW_YORK}'")
    return (dt.datetime.min + clock).time().replace(tzinfo=zone_in(text))


def parse_moment(given: Any, order: str | None = None) -> dt.datetime | None:
    """The user's date with its time and zone; None if it has no time. Only in text is midnight a time."""
    stamp = parse_stamp(given, "--date", order)
    if stamp.time() == dt.time() and not (isinstance(given, str) and find_clock(given)):
        return None
    return stamp.replace(tzinfo=getattr(given, "tzinfo", None) or zone_in(str(given)))


def is_midnight(stamp: dt.datetime, text: str) -> bool:
    """Whether the time is only the way a program writes a plain date."""
    if is_unix_time(text) and stamp.time() in (dt.time(4), dt.time(5)):
        stamp = stamp.replace(tzinfo=dt.UTC).astimezone(zoneinfo.ZoneInfo(NEW_YORK))
    return stamp.time() == dt.time()


class Span(NamedTuple):
    now: dt.datetime
    end: dt.datetime

    @property
    def years(self) -> float:
        """ACT/365 to the second."""
        return (self.end.astimezone(dt.UTC) - self.now.astimezone(dt.UTC)) / dt.timedelta(days=DAYS_PER_YEAR)


class HourCounter:
    """Counts the time to expiries, and remembers whether it had to assume a zone."""

    def __init__(self, expiry_time: dt.time | None, home_zone: str | None = None) -> None:
        """`home_zone` is the exchange's, if known."""
        self._expiry_time = expiry_time
        self._home = expiry_time.tzinfo if expiry_time else None
        if self._home is None and home_zone:
            self._home = zoneinfo.ZoneInfo(home_zone)
        self._assumed: dt.tzinfo | None = None

    def span(self, now: dt.datetime, expiry: dt.datetime, own_text: str) -> Span | None:
        """Both moments with zones. `own_text` is the expiry as written. None if it has no time of day."""
        if not is_midnight(expiry, own_text):
            end = expiry.replace(tzinfo=zone_in(own_text))
        elif self._expiry_time is not None:
            end = dt.datetime.combine(expiry.date(), self._expiry_time)
        else:
            return None
        zone = now.tzinfo or end.tzinfo
        if zone and not (now.tzinfo and end.tzinfo):
            self._assumed = self._assumed if self._home else zone
            zone = self._home or zone
        return Span(*(t.replace(tzinfo=t.tzinfo or zone or dt.UTC) for t in (now, end)))

    def years(self, now: dt.datetime, expiry: dt.datetime, own_text: str) -> float | None:
        span = self.span(now, expiry, own_text)
        return None if span is None else span.years

    def warnings(self) -> list[str]:
        """What the user should check."""
        if self._assumed is None:
            return []
        return [
            f"Only one of the date and the expiry has a time zone, so both were taken in {self._assumed}. "
            f"To name the other, write it as in --expiry-time '16:00 {NEW_YORK}'."
        ]
