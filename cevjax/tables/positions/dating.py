"""The day on which a statement's positions were marked."""

import datetime as dt
import re
from collections import Counter

from cevjax.tables.dates import DAYS_PER_YEAR, Calendar, find_dates, fold, readings
from cevjax.tables.positions.rows import Entry
from cevjax.tables.positions.sections import Line

# The words before a date, the most telling first. A statement may be made days after its period.
_LABELS = (r"as ?(of|on|at)|period|position|holding|statement for|valuation", r"download|export|generat|date")
_SLACK = 4  # days: a long weekend
_US_CLOCK = r"\b([ecmp][sd]t|[ecp]t)\b"


def statement_date(
    stated: set[str], titles: list[Line], name: str, entries: list[Entry], calendar: Calendar
) -> tuple[dt.date | None, str]:
    """The day and where it stands: a column with one date, a title, the days to expiry, or the name."""
    counted = Counter(
        entry.expiry - dt.timedelta(days=round(entry.maturity * DAYS_PER_YEAR))
        for entry in entries
        if entry.expiry and 0 <= entry.maturity < 200
    )
    by_days = counted.most_common(1)[0][0] if counted else None
    first_expiry = min((entry.expiry for entry in entries if entry.expiry), default=dt.date.max)
    texts = [fold(" ".join(filter(None, line.cells))) for line in titles]
    labelled = (text for label in _LABELS for text in texts if _follows(label, text))
    bare = (text for text in texts[:3] if len(text) < 30)

    def read(text: str, written: str) -> dt.date | None:
        _learn_order(calendar, written, by_days, first_expiry)
        if re.search(_US_CLOCK, text) and (as_in_us := readings(written).get("mdy")):
            calendar.learn_that(written, as_in_us)
        calendar.learn([written])
        stamp = calendar.read(written)
        return stamp and stamp.date()

    if len({text[:10] for text in stated}) == 1 and (day := read(fold(min(stated)), min(stated))):
        return day, "its column"
    for text in (*labelled, *bare, *([] if by_days else [fold(name)])):
        written = [match[0] for match in find_dates(text) if readings(match[0])]
        if written and (day := read(text, written[-1])) and abs((day - (by_days or day)).days) <= _SLACK:
            return day, "the file's name" if text == fold(name) else "a title or footer"
    return by_days, "the days to expiry"


def _follows(label: str, text: str) -> bool:
    dates = find_dates(text[:200])
    return bool(dates and re.search(label, text[: dates[0].start()]))


def _learn_order(calendar: Calendar, written: str, by_days: dt.date | None, first_expiry: dt.date) -> None:
    """The date lies near what the days to expiry count from, and not long after an expiry held."""
    possible = {
        stamp
        for order, stamp in readings(written).items()
        if (abs((stamp.date() - by_days).days) if by_days else (stamp.date() - first_expiry).days) <= _SLACK
        if by_days or order != "ymd"
    }
    if len(possible) == 1:
        calendar.learn_that(written, possible.pop())
