import io

import numpy as np
import pytest

from cevjax.tables.rates import parse_rate, read_rates


@pytest.mark.parametrize(
    ("text", "rate"), [("0.053", 0.053), ("5.3%", 0.053), ("5,3 %", 0.053), ("-0.5%", -0.005)]
)
def test_rate_as_fraction_or_percentage(text, rate):
    assert parse_rate(text) == rate


@pytest.mark.parametrize(
    ("text", "advice"), [("5.3", "5.3% or 0.053"), ("1", "1% or 0.01"), ("nan", "not a rate")]
)
def test_bare_percentage_is_refused(text, advice):
    with pytest.raises(ValueError, match=advice):
        parse_rate(text)


@pytest.mark.parametrize(
    "text",
    [
        "expiry,rate\n2025-01-02,0.04\n2024-03-16,5%\n2023-01-01,0.01",
        "maturity,rate\n0.2,0.05\n1,0.04",
        "Days;Rate (%)\n73;5,0\n365;4",
        "tenor,yield\n73D,5%\n1Y,4%",
    ],
)
def test_table_of_rates(text):
    assert read_rates(io.StringIO(text), "2024-01-03").to_dict("list") == {
        "maturity": [0.2, 1],
        "rate": [0.05, 0.04],
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("maturity,rate\n1,5.3", r"line 2.*5\.3%"),
        ("maturity,rate\n1,0.05\n2,high", "line 3"),
        ("maturity,rate\n1,0.05\n1,0.06", "second rate"),
        ("expiry,rate\n2025-01-02,0.05", "--date"),
        ("maturity,rate\n30,0.05\n90,0.05\n365,0.04", "days"),
    ],
)
def test_bad_table_of_rates(text, cause):
    with pytest.raises(ValueError, match=cause):
        read_rates(io.StringIO(text), None)


@pytest.mark.parametrize(
    "text",
    [
        "date,rate\n2024-01-02,0.053\n2024-01-03,0.053\n2024-01-04,0.054\n2024-03-01,0.053",
        "date,rate\n2024-01-03,0.053",
        "Effective Date,Rate (%)\n" + "".join(f"2024-0{month}-15,5.3\n" for month in range(2, 8)),
        "observation_date,SOFR\n2024-01-02,5.4\n2024-01-03,5.39",
    ],
)
def test_a_history_of_fixings_is_refused_by_name(text):
    with pytest.raises(ValueError, match="history of fixings"):
        read_rates(io.StringIO(text), "2024-01-03")


def test_of_many_days_curves_the_quote_dates_counts():
    text = "date,tenor,rate\n2024-01-02,1Y,1%\n2024-01-03,1Y,2%\n2024-01-04,1Y,3%"
    assert read_rates(io.StringIO(text), "2024-01-03").to_dict("list") == {"maturity": [1], "rate": [0.02]}


TREASURY = """Date,"1 Mo","1.5 Month","6 Mo","1 Yr","2 Yr","5 Yr","30 Yr"
01/08/2024,1,1,1,1,1,1,1
01/05/2024,5.50,,5.20,4.80,4.40,4.00,4.20
01/04/2024,4,4,4,4,4,4,4
"""


def test_a_flat_par_curve_is_a_flat_zero_curve():
    np.testing.assert_allclose(read_rates(io.StringIO(TREASURY), "2024-01-04")["rate"], 2 * np.log(1.02))


def test_the_treasurys_bonds_are_worth_par_on_its_zero_rates():
    rates = read_rates(io.StringIO(TREASURY), "2024-01-07")  # a Sunday
    assert list(rates["maturity"]) == [1 / 12, 0.5, 1, 2, 5, 30]
    for years, coupon in [(0.5, 0.052), (1, 0.048), (2, 0.044), (5, 0.04), (30, 0.042)]:
        dates = np.arange(0.5, years + 0.1, 0.5)
        discounts = np.exp(-np.interp(dates, rates["maturity"], rates["maturity"] * rates["rate"]))
        assert coupon / 2 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("date", "cause"), [(None, "--date"), ("2024-01-03", "no curve"), ("2024-02-01", "no curve")]
)
def test_the_treasurys_file_must_cover_the_date(date, cause):
    with pytest.raises(ValueError, match=cause):
        read_rates(io.StringIO(TREASURY), date)
