"""The time of day, in books and in chains."""

import io

import pytest

from cevjax.tables.books.book import read_book
from cevjax.tables.dialect import Dialect
from tests.tables.market import DATE, EXPIRIES, HEADER, PLAIN, ROW, long_rows, read, says

GIVEN = {"kind": "put", "spot": 100, "rate": 0, "sigma": 0.2, "alpha": 0}


def book(row, header="date,expiry", **options):
    return read_book(io.StringIO(f"strike,{header}\n100,{row}"), Dialect(), GIVEN, **options)


def hours(years):
    return round(years * 365 * 24, 9)


@pytest.mark.parametrize(
    ("row", "options", "expected"),
    [
        ("2024-03-15 10:00,2024-03-15 4:00 PM", {}, 6),
        ("2024-03-15T15:00+01:00,2024-03-15 16:00 EDT", {}, 6),
        ("1710511200,2024-03-15T20:00:00Z", {}, 6),
        ("2024-03-09 16:00 ET,2024-03-10 16:00 America/New_York", {}, 23),
        ("2024-03-15 10:00,2024-03-16", {}, 24),
        ("2024-03-15,2024-03-16 09:30", {}, 24),
        ("2024-03-15 10:00,2024-03-16 00:00:00", {}, 24),
        ("2024-03-15 10:00,2024-03-16", {"expiry_time": "4pm"}, 30),
        ("2024-03-15 10:00,2024-03-15 12:00", {"expiry_time": "16:00"}, 2),
        ("2024-03-15T14:00Z,2024-03-15", {"expiry_time": "16:00 America/New_York"}, 6),
        ("2020-01-01,2024-03-15 16:00", {"date": "2024-03-15 15:30"}, 0.5),
        ("2013-08-14,2013-08-17", {}, 48),
    ],
)
def test_hours_in_a_book(row, options, expected):
    read = book(row, **options)
    assert (hours(read.fields["maturity"].iloc[0]), read.warnings) == (expected, ())


def test_times_in_columns_of_their_own():
    fields = book("2024-03-15,10:00,2024-03-15,16:00", "date,time,expiry,expiry time").fields
    assert hours(fields["maturity"].iloc[0]) == 6


def test_what_the_hours_cannot_settle_is_said():
    assert says(book("2024-03-15 10:00,2024-03-15").warnings, "only their payoff", "--expiry-time")
    assert says(book("1710511200,2024-03-15", expiry_time="16:00").warnings, "taken in UTC")
    assert book("2024-03-15 17:00,2024-03-15 16:00").fields["fault"].iloc[0] == "expired on 2024-03-15 16:00"
    assert "time zone" in book("2024-03-15 10:00 XYT,2024-03-15 16:00").fields["fault"].iloc[0]
    with pytest.raises(ValueError, match="--date 'YYYY-MM-DD HH:MM'"):
        book("2024-03-15,2024-03-16", expiry_time="16:00")


def test_dates_in_schedules_follow_the_hours():
    row = "2024-03-14 10:00,2024-03-15 09:30,2024-03-15:1,2024-03-15"
    fields = book(row, "date,expiry,dividends,exercise_times").fields.iloc[0]
    assert (hours(fields["dividends"][0].time), hours(fields["exercise_times"][0])) == pytest.approx(
        (6, 23.5), abs=1e-3
    )
    assert fields["fault"] == ""


EXPIRY_DAY = str(EXPIRIES[0])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN.replace(str(DATE), f"{EXPIRY_DAY} 10:00"), {}),
        (PLAIN, {"date": f"{EXPIRY_DAY} 10:00"}),
        (f"As of {EXPIRY_DAY} 9:00am CST\nsymbol,mid\n" + long_rows("{occ},{mid}"), {}),
        ("lastTradeDate,symbol,mid\n" + long_rows(EXPIRY_DAY + " 15:00:00+00:00,{occ},{mid}"), {}),
    ],
    ids=["column", "given", "title", "last trade"],
)
def test_expiry_time_keeps_a_chains_last_day(text, options):
    assert read(text, **options).dropped_counts() == {"expired": 8}
    chain = read(text, expiry_time="16:00", **options)
    assert (len(chain.quotes), hours(chain.quotes["maturity"].min()), chain.warnings) == (16, 6, ())


def test_a_chain_without_a_time_of_day_needs_one():
    with pytest.raises(ValueError, match=f"--date '{DATE} HH:MM'"):
        read(HEADER + long_rows(ROW), expiry_time="16:00")
