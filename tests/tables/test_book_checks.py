"""A book gets the checks that a chain gets."""

import datetime as dt
import io

import pytest

from cevjax.tables.books.book import read_book
from cevjax.tables.books.listings import Fitted
from cevjax.tables.dialect import Dialect
from tests.tables.market import DATE, SPOT, long_rows, quotes, says

MARKET = {"spot": 80.0, "rate": 0.03, "sigma": 0.25, "alpha": 0.0}
TWO = "Symbol,Quantity\nQQC 04/19/2024 390.00 P,1\nQQB 04/19/2024 78.00 P,-3\n"


def book(text, given=MARKET, **options):
    return read_book(io.StringIO(text), Dialect(), given, **{"date": DATE} | options)


def quoted(header, template, **options):
    given = {"spot": SPOT, "rate": 0.0, "alpha": 0.0}
    return book(f"{header}\n{long_rows(template)}", given, with_prices=True, **options)


def faults(read):
    return [fault.partition(":")[0] for fault in read.fields["fault"]]


def test_one_spot_serves_one_underlying():
    assert faults(read := book(TWO)) == ["other underlying", ""]
    assert says(read.warnings, "--spot is for QQB")
    assert faults(book(TWO, underlying="qqc")) == ["", "other underlying"]
    assert all("pass --underlying" in fault for fault in book(TWO.replace("390", "85")).fields["fault"])
    assert "" not in faults(book(TWO.replace("78", "5000")))
    own = "ticker,kind,strike,maturity,spot\nQQB,put,78,1,\nQQC,put,390,1,400"
    assert faults(book(own)) == ["", ""]


@pytest.mark.parametrize(
    ("fitted", "row", "fault"),
    [
        ("SPY", "AMD240419C00105000,", "other underlying"),
        ("SPY", "SPY240419C00105000,", ""),
        ("SPY", "SPY1240419C00105000,", "SPY1 is an adjusted contract"),
        ("SPY", "SPY7240419C00105000,", ""),
        ("SPX", "SPXW240419C00105000,^GSPC", ""),
        ("BRK.B", "BRKB240419C00105000,", ""),
        ("GOOGL", "GOOG240419C00105000,GOOGL US Equity", ""),
    ],
)
def test_a_fit_serves_its_own_underlying(fitted, row, fault):
    found = book(f"symbol,underlying\n{row}", fit=Fitted(100, fitted, None)).fields["fault"].iloc[0]
    assert found.startswith(fault) if fault else found == ""


def test_a_fit_is_not_lent_to_another_underlying():
    with pytest.raises(ValueError, match="the fit is of SPY"):
        book(TWO, fit=Fitted(100, "SPY", None), underlying="QQB")


@pytest.mark.parametrize(
    ("header", "template", "options"),
    [
        ("exdate,cp_flag,strike_price,best_bid,best_offer", "{e},{cp},{milli},{bid},{ask}", {}),
        ("symbol,strike,price", "{occ},{milli},{mid}", {}),
        ("symbol,price", "XYZ {e:%y%m%d}{cp}{milli},{mid}", {}),
        ("expiry,kind,strike,price", "{e},{cp},{milli}0,{mid}e2", {"strike_scale": 1e4, "price_scale": 100}),
    ],
)
def test_units(header, template, options):
    fields = quoted(header, template, **options).fields
    assert fields[["strike", "price", "fault"]].to_numpy().tolist() == [[q.k, q.mid, ""] for q in quotes()]


def test_prices_that_parity_belies_are_refused():
    with pytest.raises(ValueError, match="--price-scale"):
        quoted("expiry,kind,strike,price", "{e},{cp},{k},{mid}e2")
    assert says(
        quoted("expiry,kind,strike,price", "{e},{cp},{milli},{mid}", strike_scale=1).warnings, "parity"
    )
    with pytest.raises(ValueError, match="--chain"):
        quoted("expiry,call bid,call ask,strike,put bid,put ask", "{e},1,2,{k},1,2")
    swapped = long_rows("{e},{cp},{k},{mid}").translate(str.maketrans("CP", "PC"))
    with pytest.raises(ValueError, match="swapped"):
        book("expiry,kind,strike,price\n" + swapped, MARKET | {"spot": SPOT}, with_prices=True)


def test_a_made_up_contract_keeps_its_far_strike():
    read = book("kind,strike,maturity\nput,80000,1")
    assert (read.fields["strike"].iloc[0], says(read.warnings, "--strike-scale")) == (80000, True)


@pytest.mark.parametrize(
    ("symbol", "style"),
    [
        ("SPXW240419P00080000", "european"),
        ("NANOS240419P00080000", "european"),
        ("TXO240419P00080000", "american"),
        ("BTC240419P00080000", "american"),
        ("PAXG_USDC-19APR24-80-P", "european"),
        ("AVAX-USD-240419-80-P", "european"),
    ],
)
def test_the_style_follows_the_symbol_unless_it_is_stated(symbol, style):
    fields = book(f"symbol,exercise\n{symbol},\n{symbol},american").fields
    assert list(fields["exercise"]) == [style, "american"]
    assert (
        book(f"symbol\n{symbol}", MARKET | {"exercise": "american"}).fields["exercise"].iloc[0] == "american"
    )


def test_a_symbol_outranks_a_column_and_fills_its_blanks():
    read = book("symbol,kind,strike,expiry\nQQB240419P00078000,call,87,2024-04-18\nQQB240419P00078000,,,")
    assert read.fields[["kind", "strike", "maturity"]].to_numpy().tolist() == [["put", 78, 107 / 365]] * 2
    assert all(says(read.warnings, f"{role} column contradicts") for role in ("kind", "strike", "expiry"))


def test_one_option_among_many_shares():
    rows = ["QQA,100"] * 500
    rows[123] = "QQB240419P00078000,-3"
    fields = book("\n".join(["Symbol,Quantity", *rows])).fields
    assert fields.loc[fields["fault"] == "", "strike"].to_dict() == {125: 78}
    assert (len(fields), fields["fault"].iloc[0]) == (500, "'QQA' is not an option's symbol")


def test_hours_by_the_symbol():
    def hours(symbol, now, **options):
        return book(f"symbol\n{symbol}", date=now, **options).fields["maturity"].iloc[0] * 365 * 24

    assert hours("XRP_USDC-7JAN24-80d5-C", dt.datetime(2024, 1, 6, 20, tzinfo=dt.UTC)) == pytest.approx(12)
    assert hours("SPXW240119C00080000", "2024-01-18 15:00 UTC", expiry_time="16:00") == pytest.approx(30)
    assert hours("SPX240119C00080000", "2024-01-18 15:00 UTC", expiry_time="16:00") == pytest.approx(23.5)


def test_prices_in_coins():
    read = book("symbol,price\nETH-19APR24-3000-C,0.05", MARKET | {"spot": 3000.0}, with_prices=True)
    assert (read.fields["price"].iloc[0], says(read.warnings, "fractions")) == (150, True)
