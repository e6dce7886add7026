"""Trading days, and where they put a dated dividend."""

import datetime as dt
import io
import subprocess
import sys

import numpy as np
import pytest

from cevjax.core.calendars import DAILY, NYSE, WEEKDAYS, Today, calendar_named
from cevjax.tables.books.book import read_book
from cevjax.tables.dialect import Dialect
from tests.tables.market import PLAIN, long_rows, read, says

FRIDAY, HOLIDAY, TUESDAY = (dt.date(2024, 1, day) for day in (12, 15, 16))
HOUR = 1 / 24 / 365


def test_trading_days():
    assert (NYSE.is_trading_day(HOLIDAY), WEEKDAYS.is_trading_day(HOLIDAY)) == (False, True)
    assert (NYSE.previous(TUESDAY), NYSE.next(FRIDAY), WEEKDAYS.next(FRIDAY)) == (FRIDAY, TUESDAY, HOLIDAY)
    assert [len(c.trading_days(FRIDAY, TUESDAY)) for c in (NYSE, WEEKDAYS, DAILY)] == [2, 3, 5]
    assert len(NYSE.trading_days(dt.date(2023, 1, 1), dt.date(2023, 12, 31))) == 250


def test_calendars_by_name():
    assert {calendar_named(name) for name in ("nyse", "XNYS", "Cboe", NYSE)} == {NYSE}
    assert not calendar_named("XLON").is_trading_day(dt.date(2024, 4, 1))
    with pytest.raises(ValueError, match=r"--calendar is 'Mars'.*XNYS"):
        calendar_named("Mars")


def test_the_holidays_are_loaded_only_when_asked_for():
    code = "import sys, cevjax.core.calendars; print('holidays' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("days", [0, 1, 400, 9000])
def test_a_dividend_follows_the_close_in_float32_too(days):
    time = Today(FRIDAY, DAILY).dividend_time(FRIDAY + dt.timedelta(days + 1))
    assert np.float32(days / 365) < np.float32(time) < days / 365 + HOUR / 10


def test_the_spot_keeps_a_dividend_over_a_weekend_and_loses_it_on_the_day():
    assert 0 < Today(dt.date(2024, 1, 13), NYSE).dividend_time(TUESDAY) < HOUR / 3600
    assert Today(TUESDAY, NYSE).dividend_time(TUESDAY) is None


@pytest.mark.parametrize(
    ("root", "options", "days"), [("XYZ", {}, 9), ("XYZ", {"calendar": "weekdays"}, 12), ("", {}, 12)]
)
def test_a_chain_knows_its_calendar(root, options, days):
    text = "date,symbol,bid,ask\n" + long_rows("{d},{occ},{bid},{ask}") if root else PLAIN
    assert read(text, **options).dividend_time(TUESDAY) == pytest.approx(days / 365)


def test_a_snapshot_on_a_holiday_is_of_the_last_close():
    text = "date,symbol,bid,ask\n" + long_rows("2024-01-15,{occ},{bid},{ask}")
    chain = read(text)
    assert (chain.date, says(chain.notes, "holiday", "Friday 2024-01-12")) == (FRIDAY, True)
    assert read(text, calendar="XLON").date == HOLIDAY


@pytest.mark.parametrize("now", ["2024-01-03 10:00", "2024-01-03 16:31", "2024-01-03 21:31 UTC"])
@pytest.mark.parametrize("ending", ["16:00", "16:15", "09:30"])
def test_with_hours_only_the_contracts_of_the_ex_date_see_a_dividend(now, ending):
    chain = read("symbol,bid,ask\n" + long_rows("{occ},{bid},{ask}"), date=now, expiry_time=ending)
    last = chain.quotes["maturity"].max()  # Friday 7 June, after the clocks have changed
    assert chain.dividend_time(dt.date(2024, 6, 7)) < last < chain.dividend_time(dt.date(2024, 6, 10))

    text = "symbol\nXYZ240606C00100000\nXYZ240607C00100000"
    given = {"spot": 100, "rate": 0, "sigma": 0.2, "alpha": 0, "dividends": "2024-06-07:1 2024-01-04:1"}
    fields = read_book(io.StringIO(text), Dialect(), given, date=now, expiry_time=ending).fields
    (later, tonight), (eve, day) = fields["dividends"].iloc[0], fields["maturity"]
    assert eve < later.time == chain.dividend_time(dt.date(2024, 6, 7)) < day
    hours = {"16:00": 6, "16:15": 6.25, "09:30": 6}[ending] * now.endswith("10:00")
    assert tonight.time == pytest.approx(hours * HOUR, abs=HOUR / 3600)
