"""Containers, encodings and the spellings of numbers and dates."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cevjax
from cevjax.tables.dates import Calendar
from cevjax.tables.formats import sources
from cevjax.tables.numbers import parse_numbers
from tests.tables.market import DATE, HEADER, PLAIN, ROW, SPOT, assert_is_market, long_rows, quotes, read


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return stream.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    assert_is_market(read(f"Société\r\n{PLAIN}".replace(",", "\t").encode(encoding)))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: zipped(a=data),
        lambda data: bz2.compress(data, 1),
    ],
)
def test_compressed(pack):
    assert_is_market(read(pack(PLAIN.encode())))


def test_archive_of_several_files_needs_a_choice():
    archive = zipped(notes="none", chain=PLAIN)
    assert_is_market(read(archive, sheet="chain"))
    with pytest.raises(ValueError, match=r"notes, chain.*--sheet"):
        read(archive)


def test_path_text_stream_and_parquet(tmp_path):
    pd.read_csv(io.StringIO(PLAIN), parse_dates=["date", "expiry"]).to_parquet(tmp_path / "chain")
    assert_is_market(cevjax.read_chain(tmp_path / "chain"))
    assert_is_market(cevjax.read_chain(io.StringIO(PLAIN)))


def test_workbook_with_a_cover_sheet_and_a_title():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Quotes")
    for row in [["Spot", SPOT], ["Date", DATE], [], [None, "Type", "Strike", "Expiry", "Mid"]]:
        sheet.append(row)
    for q in quotes():
        sheet.append([None, q.kind, q.k, q.e, q.mid])
    book.save(stream := io.BytesIO())
    chain = read(stream.getvalue())
    assert_is_market(chain)
    assert chain.quotes["line"].iloc[0] == 5
    with pytest.raises(ValueError, match="Sheet, Quotes"):
        read(stream.getvalue(), sheet="Other")


def test_decimal_commas_with_thousands_points():
    rows = long_rows("{d};{e};{kind};{k:,g};{bid};{ask};{s:,}").translate(str.maketrans(".,", ",."))
    assert_is_market(read(HEADER.replace(",", ";") + rows))


def test_number_that_reads_two_ways_needs_the_decimal_mark():
    text = "kind;strike;days;price\nput;1.100;30;90\nput;1.200;30;180\n"
    with pytest.raises(ValueError, match=r"line 2.*'1\.100'.*--decimal"):
        read(text, spot=1050)
    assert list(read(text, spot=1050, decimal=",").quotes["strike"]) == [1100, 1200]


def test_spellings_of_numbers():
    spellings = {
        "1,234.5": 1234.5,
        "1'234.5": 1234.5,
        "1 234": 1234,
        "1,23,456": 123456,
        "$.5": 0.5,
        "(2)": -2,
    }
    spellings |= {"2-": -2, "+1e-3": 1e-3, "5.3%": 0.053, "-1/4": -0.25, "3 EUR": 3}
    spellings |= dict.fromkeys(["1,23", "1.2.3", "0,123", "1 x 2", "inf", "", "%"], np.nan)
    values = parse_numbers(pd.Series(list(spellings)), ".", percent=True)
    np.testing.assert_array_equal(values, list(spellings.values()))


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2024-03-15",
            "2024/3/15",
            "2024-03-15:72",
            "20240315",
            "20240315.0",
            "2024-03-15T23:30:00-05:00",
            "2024年3月15日",
        ),
        *("15.03.2024", "15/03/24", "3/15/2024 4:00 PM", "15MAR24", "15-Mar-2024", "Fri Mar 15 2024"),
        *("March 15th, 2024", "Mar 15 '24", "15. März 2024", "15 de marzo de 2024", "2024-Mar-15"),
        *("45366", "45366.5", "1710532800", "1710532800000", "1.7105328e+18"),
    ],
)
def test_spellings_of_dates(text):
    calendar = Calendar()
    calendar.learn([text])
    assert calendar.read(text).date() == dt.date(2024, 3, 15)


@pytest.mark.parametrize(
    "text", ["Mar 15", "Mar 15 16:00", "March 2024", "Mar-24", "2024-02-30", "0.5", "30", "202403"]
)
def test_what_is_not_a_whole_date(text):
    assert Calendar().read(text) is None


def test_day_and_month_are_never_guessed():
    text = "kind,strike,expiry,price\nput,100,06/07/2024,5\n"
    with pytest.raises(
        ValueError, match=r"2024-07-06 \(--date-order dmy\) or 2024-06-07 \(--date-order mdy\)"
    ):
        read(text, spot=100, date=DATE)
    assert read(text, spot=100, date=DATE, date_order="dmy").quotes["expiry"][0] == pd.Timestamp("2024-07-06")
    settled = read(text + "put,100,06/21/2024,6\n", spot=100, date=DATE)
    assert settled.quotes["expiry"][0] == pd.Timestamp("2024-06-07")


def test_titles_footers_totals_and_repeated_headers_are_not_quotes():
    text = f"sep=,\n# my chain\n\n{PLAIN},,,,,,\n{HEADER}Total,,,16390,900,910,\nSource: a vendor, page 1\n"
    chain = read(text)
    assert_is_market(chain)
    assert chain.dropped.empty


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (HEADER, "no quotes"),
        ("hello\nworld\n", "no header.*--column"),
        ('[{"strike": 1}', "not valid JSON"),
        ("<!DOCTYPE html><p>", "web page"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0", "xlsx or CSV"),
        (gzip.compress(PLAIN.encode())[:-20], "cut short"),
        (HEADER + long_rows(f"7,{ROW}"), "more cells than the header"),
        (b"PAR1 and no more", "Parquet"),
        (HEADER + '"' + long_rows(ROW), "line 2.*quotation mark"),
    ],
)
def test_what_is_no_table_is_refused_with_its_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_size_limit_holds_after_unpacking(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="past the limit"):
        read(gzip.compress(PLAIN.encode() * 100))


def test_row_limit(monkeypatch):
    monkeypatch.setattr(sources, "MAX_ROWS", 1000)
    with pytest.raises(ValueError, match="1,000 rows"):
        read(PLAIN * 100)
