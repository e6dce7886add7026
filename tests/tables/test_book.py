import datetime as dt
import io
import json

import pytest

from cevjax.tables.books.book import read_book
from cevjax.tables.books.given import parse_given
from cevjax.tables.dialect import Dialect

HEADER = "kind,spot,strike,maturity,rate,sigma,alpha"
ROW = "put,100,95,0.5,0.05,0.2,-1"
VALUES = ["put", 100, 95, 0.5, 0.05, 0.2, -1]
TODAY = dt.date(2024, 1, 3)


def read(text, given=None, **options):
    return read_book(io.StringIO(text), Dialect(), given or {}, **options)


@pytest.mark.parametrize(
    "text",
    [
        f"My book\n\n{HEADER}\n{ROW}\n,,,,,,\n{HEADER}\nTotal,,95,,,,\n# made on Monday, by me\n",
        "Type;S;K;T;r;Vol;Alpha\nP;100,0;95;0,5;5%;20 %;\u22121",
        "Option Type,Spot Price,Strike,Maturity (days),Rate (%),Sigma (%),alpha\nPUT,$100,95,182.5,5,20,(1)",
        f"{HEADER}\nput,100,95,6M,5e-2,.2,-2/2",
    ],
)
def test_spellings_of_one_contract(text):
    book = read(text)
    assert book.fields[[*HEADER.split(","), "fault"]].to_numpy().tolist() == [[*VALUES, ""]]
    assert book.warnings == ()


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("pot,100,95,0.5,0.05,0.2,-1,,", "kind is 'pot'"),
        ("put,,95,0.5,0.05,0.2,-1,,", "spot is missing"),
        ("put,100,abc,0.5,0.05,0.2,-1,,", "strike is 'abc'"),
        ("put,100,95,-1,0.05,0.2,-1,,", "maturity is -1, outside"),
        ("put,100,95,0.5,5,0.2,-1,,", "if that is a percentage, write 0.05"),
        ("put,100,95,50,-0.1,0.2,-1,,", "their product"),
        ("put,100,95,0.5,0.05,inf,-1,,", "sigma is 'inf'"),
        ("put,100,95,0.5,0.05,0.2,-1,nan,", "dividend_yield is 'nan'"),
        ("put,100,95,0.5,0.05,0.2,-1,,2.5", "time:amount"),
        ("put,100,95,0.5,0.05,0.2,-1,,0.1:-2", "dividend amount is -2"),
        ("put,1,100,95,0.5,0.05,0.2,-1,0,0.1:1", "more cells than the header"),
        ("put,100,95,0.5,0.05,0.2,-1,,0.1:120%", "dividend fraction is 1.2"),
        ("put,100,95,0.5,0.05,0.2,-1,,2024-03-01:1", "pass --date"),
        ("put,100,95,0.5,0.05,0.2,-1,,#N/A", "dividends has '#N/A'"),
        ("put", "spot is missing"),
    ],
)
def test_a_bad_row_keeps_its_place_and_says_why(row, fault):
    book = read(f"{HEADER},dividend_yield,dividends\n{ROW},,\n{row}\n{ROW},0,0.1:1\n")
    first, bad, last = book.fields["fault"]
    assert (first, last) == ("", "")
    assert fault in bad


def test_expiry_dates_need_today():
    text = f"{HEADER},trade date\nput,100,95,2024-03-16,0.05,0.2,-1,2023-05-05\n"
    text += "put,100,95,2024-01-02,0.05,0.2,-1,"
    fields = read(text, date=TODAY).fields
    assert fields["maturity"].iloc[0] == 0.2
    assert list(fields["fault"]) == ["", "expired on 2024-01-02"]
    with pytest.raises(ValueError, match="--date"):
        read(text)


def test_a_symbol_stands_for_kind_strike_and_expiry():
    given = {"spot": 100, "rate": 0.05, "sigma": 0.2, "alpha": -1}
    fields = read("symbol,quantity\nXYZ240316C00095500,3", given, date=TODAY).fields
    assert fields[["kind", "strike", "maturity", "fault"]].to_numpy().tolist() == [["call", 95.5, 0.2, ""]]


def test_a_flag_fills_blanks_and_outranks_a_doubtful_header():
    book = read(
        "kind,spot,strike,maturity,rate,vol\nput,100,95,1,,1500\nput,100,95,1,0.01,7",
        {"rate": 0.05, "sigma": 0.2, "alpha": 0},
    )
    assert book.fields[["rate", "sigma", "fault"]].to_numpy().tolist() == [[0.05, 0.2, ""], [0.01, 0.2, ""]]
    assert book.warnings == ("The table has its own rate, so --rate fills blank cells only.",)


def test_a_missing_column_names_its_flag():
    with pytest.raises(ValueError, match=r"no alpha.*--alpha"):
        read(f"{HEADER.replace('alpha', 'beta')}\n{ROW}")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{HEADER}\nput,100,95,0.5,1.5,0.2,-1", "rate looks like a percentage"),
        (f"{HEADER}\nput,100,95,0.5,0.05,12,-1", "sigma looks like a percentage"),
        (f"{HEADER}\nput,100,95,90,0.05,0.2,-1", "days=maturity"),
        (f"{HEADER},dividend_yeild\n{ROW},0.02", "'dividend_yeild' is not used"),
    ],
)
def test_likely_mistakes_get_a_warning(text, warning):
    (only,) = read(text).warnings
    assert warning in only


def test_cash_and_proportional_dividends():
    cells = ["0.1:1 2024-03-16:2.5", "", "6M:3%; 2024-01-03:9", "0"]
    book = read(f"{HEADER},dividends\n" + "".join(f"{ROW},{cell}\n" for cell in cells), date=TODAY)
    assert book.fields["dividends"].dropna().to_dict() == {
        2: ((0.1, 1, 0), (pytest.approx(72 / 365), 2.5, 0)),
        4: ((0.5, 0, 0.03),),
        5: (),
    }


@pytest.mark.parametrize(
    ("style", "cell", "times", "fault"),
    [
        ("bermudan", "0.1 0.2", (0.1, 0.2), ""),
        ("", '"[0.1, 3M]"', (0.1, 0.25), ""),
        ("B", "2023-12-01;2024-03-16", (0.2,), ""),
        ("bermudan", "", None, "exercise_times is missing"),
        ("bermudan", "0.2 0.1", None, "ascending"),
        ("bermudan", "0.2 0.6", None, "past the maturity"),
        ("bermudan", "soon", None, "'soon'"),
        ("bermudan", "03/04/2024", None, "two ways"),
        ("american", "0.1", None, "for Bermudan options"),
    ],
)
def test_exercise_times(style, cell, times, fault):
    row = read(f"{HEADER},exercise,exercise_times\n{ROW},{style},{cell}", date=TODAY).fields.iloc[0]
    assert fault in row["fault"]
    if not fault:
        assert (row["exercise"], row["exercise_times"], row["fault"]) == ("bermudan", times, "")


def test_given_exercise_times_are_not_for_rows_of_another_style():
    fields = read(f"{HEADER},exercise\n{ROW},american\n{ROW},bermudan", {"exercise_times": "0.1"}).fields
    assert (list(fields["fault"]), list(fields["exercise_times"].notna())) == (["", ""], [False, True])


def test_json_carries_the_enclosing_fields_down_and_keeps_a_faulty_record():
    dividends = [{"amount": 1.5, "time": 0.25}]
    contracts = [{"strike": 95}, {"id": 7}, {"strike": 90, "spot": 101, "dividends": [[0.1, "3%"]]}]
    shared = {"kind": "put", "spot": 100, "maturity": 0.5, "dividends": dividends}
    model = {"rate": 0.05, "sigma": 0.2, "alpha": -1}
    fields = read(json.dumps(shared | {"model": model, "contracts": contracts})).fields
    assert fields[HEADER.split(",")].iloc[0].tolist() == VALUES
    assert list(fields["fault"]) == ["", "strike is missing", ""]
    assert fields.loc[1, "dividends"] == ((0.25, 1.5, 0),)
    assert (fields.loc[3, "spot"], fields.loc[3, "dividends"]) == (101, ((0.1, 0, 0.03),))


@pytest.mark.parametrize(
    "dividends",
    [
        [(0.1, 1), (0.2, "3%")],
        ([0.1, 0.2], [1, "3%"]),
        {0.1: 1, dt.date(2024, 3, 17): "3%"},
        [{"time": 0.1, "amount": 1}, {"fraction": 0.03, "ex_date": "2024-03-17"}],
    ],
)
def test_dividends_as_python_has_them(dividends):
    fields = read(
        f"{HEADER}\n{ROW}", parse_given({"dividends": dividends}), date=TODAY, calendar="daily"
    ).fields
    assert fields["dividends"].iloc[0] == ((0.1, 1, 0), (pytest.approx(0.2), 0, 0.03))


def test_json_of_contracts_by_name():
    contract = dict(zip(HEADER.split(","), VALUES, strict=True))
    book = read(json.dumps({"desk": "A", "first": contract, "second": contract | {"strike": 90}}))
    assert (list(book.cells["key"]), list(book.fields["strike"])) == (["first", "second"], [95, 90])


def test_a_list_for_some_fields_and_one_value_for_the_others():
    contract = dict(zip(HEADER.split(","), VALUES, strict=True))
    fields = read_book(contract | {"spot": [100, 101]}, Dialect(), {}).fields
    assert fields[["spot", "strike"]].to_numpy().tolist() == [[100, 95], [101, 95]]
    assert "spot is" in read_book([contract | {"spot": [100, 101]}], Dialect(), {}).fields["fault"].iloc[0]
    with pytest.raises(ValueError, match="differ in length"):
        read_book(contract | {"strike": [90, 95, 100], "q": [0.01, 0.02]}, Dialect(), {})


def test_a_letter_on_the_strike_is_the_kind():
    fields = read(
        "strike\n95P\n105C", {"spot": 100, "maturity": 1, "rate": 0, "sigma": 0.2, "alpha": 0}
    ).fields
    assert fields[["kind", "strike"]].to_numpy().tolist() == [["put", 95], ["call", 105]]


def test_market_price_is_the_mid_without_a_price_column():
    book = read("kind,spot,strike,maturity,rate,alpha,bid,ask,last\nput,100,95,1,0,0,3,4,9", with_prices=True)
    assert list(book.fields["price"]) == [3.5]


def test_a_row_of_units_is_applied():
    book = read(f"{HEADER},note\n,USD,USD,days,%,[%],-,\nPut.,100,95,182.5,5,20,-1,padded\x00")
    assert book.fields[[*HEADER.split(","), "fault"]].to_numpy().tolist() == [[*VALUES, ""]]
    assert list(book.cells) == [*HEADER.split(","), "note"]
