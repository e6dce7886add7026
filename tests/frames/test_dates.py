"""Dated dividends, and a fit or a chain as the source of a book's market."""

import dataclasses
import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cevjax
from cevjax.core.calendars import NYSE, Today
from cevjax.frames.dividends import on_the_books_clock
from cevjax.frames.verbs import pricing_job

SURFACE = Path(__file__).parents[1] / "calibration" / "version_2.json"
HOUR = 1 / 24 / 365


@pytest.mark.slow
def test_prices_agree_with_a_fine_lattice():
    """The references come from an independent grid, with the dividend at the close of the Friday before."""
    monday, after_a_holiday = "2024-01-08:2", "2024-01-16:2"
    rows = [
        ("XYZ240216C00095000", monday, 5.661016),
        ("XYZ240216P00105000", monday, 7.706864),
        ("XYZ240108C00095000", monday, 5.051843),
        ("XYZ240216C00095000", after_a_holiday, 5.904769),
        ("XYZ240216P00105000", after_a_holiday, 7.703275),
        ("XYZ240116C00099000", after_a_holiday, 2.323001),
    ]
    book = pd.DataFrame(rows, columns=["symbol", "dividends", "expected"])
    market = {"spot": 100, "rate": 0.05, "sigma": 0.25, "alpha": -1}
    for clock in ({"date": "2024-01-02"}, {"date": "2024-01-02 16:00", "expiry_time": "16:00"}):
        np.testing.assert_allclose(
            cevjax.price_table(book, **market, **clock)["price"], book["expected"], atol=1e-3
        )

    at_that_close = pd.DataFrame({"symbol": "XYZ240112P00105000", "dividends": [after_a_holiday, "0"]})
    assert np.ptp(cevjax.price_table(at_that_close, date="2024-01-02", **market)["price"].to_numpy()) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "clock", [{"date": "2023-09-14"}, {"date": "2023-09-14 16:31", "expiry_time": "16:00"}]
)
def test_a_call_on_the_eve_of_an_ex_date_is_exercised(clock):
    book = {"symbol": ["SPY230915C00450000", "SPY230915C00440000"]}
    market = {"spot": 450.81, "rate": 0.053, "sigma": 0.115, "alpha": 0, "dividends": "2023-09-15:1.583"}
    result = cevjax.price_table(book, True, **market, **clock)
    np.testing.assert_allclose(result["price"], [0.81, 10.81], atol=4.5e-3)
    assert (result["boundary"] < 450.81).all()
    assert list(result["theta"]) == [0, 0]


def job(table, **keywords):
    return pricing_job(
        table, None, None, **{"greeks": False, "extended_greeks": False, "error": False} | keywords
    )


def test_a_fit_refuses_another_ticker_and_warns_of_an_earlier_date():
    result = cevjax.price_table({"symbol": ["AMD240419C00105000"]}, model=SURFACE)
    assert np.isnan(result["price"][0])
    assert result["status"][0] == "other underlying: the row is on AMD, and the fit is for XYZ"
    book = {"symbol": ["XYZ240419C00105000"]}
    assert "before the fit's" in job(book, model=SURFACE, date="2024-01-02").book.warnings[0]
    assert job(book, model=SURFACE, date="2024-01-03").book.warnings == ()


def test_a_surfaces_greeks_name_their_rule_unless_it_was_chosen():
    def names_rule(**choices):
        notes = job({"symbol": ["XYZ240419C00105000"]}, model=SURFACE, **choices).book.notes
        return any("--sticky local" in note for note in notes)

    assert [names_rule(greeks=True), names_rule(greeks=True, sticky="local"), names_rule()] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("of_fit", [0, 6, -0.5])
def test_a_fits_dated_dividend_stays_after_the_close_on_another_clock(of_fit):
    fit = cevjax.load_calibration(SURFACE)
    fit = dataclasses.replace(
        fit, expiries=fit.expiries.assign(maturity=fit.expiries["maturity"] + of_fit * HOUR)
    )
    dated = Today(fit.date, NYSE).dividend_time(dt.date(2024, 1, 16)) + of_fit * HOUR
    hours = np.array([0, 5, -1, np.nan]) * HOUR
    times = on_the_books_clock(cevjax.Dividends([dated, 0.3001], 1.0), fit, hours).times
    delays = times[:3, 0] - (9 / 365 + hours[:3])
    assert ((delays > 0) & (delays < HOUR / 60)).all()
    assert (times[3, 0], set(times[:, 1])) == (dated, {0.3001})


def european_chain(column):
    strikes, kinds = np.array([90.0, 95, 100, 110] * 2), ["put"] * 4 + ["call"] * 4
    option, model = cevjax.Option(strikes, 0.2, kinds, "european"), cevjax.CEV(100, 0.25, 0, 0.05)
    values = np.asarray(cevjax.price(option, model)) if column == "price" else 0.25
    frame = pd.DataFrame({"strike": strikes, "kind": kinds, "expiry": "2024-03-16", column: values})
    return cevjax.read_chain(frame, spot=100, date="2024-01-03", exercise="european"), option, model


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("column", ["price", "iv"])
def test_a_chain_to_volatilities_and_greeks(column):
    chain, option, model = european_chain(column)
    result = cevjax.implied_table(chain, greeks=True, rate=0.05)
    pd.testing.assert_frame_equal(result[chain.quotes.columns], chain.quotes)
    np.testing.assert_allclose(result["implied_sigma"], 0.25, atol=1e-7)
    np.testing.assert_allclose(result["delta"], cevjax.greeks(option, model).delta, atol=1e-6)
    with pytest.raises(TypeError, match="pass date to read_chain"):
        cevjax.implied_table(chain, rate=0.05, date="2024-01-04")


@pytest.mark.slow
def test_a_row_without_a_sigma_has_no_greeks():
    book = {"kind": ["put"] * 2, "strike": [95, 150], "price": [2, 1]}
    result = cevjax.implied_table(book, True, spot=100, maturity=0.2, rate=0.05, alpha=0, exercise="european")
    assert (list(result["delta"].isna()), result["status"][1][:5]) == ([False, True], "below")


@pytest.mark.slow
def test_a_chain_of_volatilities_calibrates():
    fit = cevjax.calibrate(european_chain("iv")[0], rate=0.05)
    assert (fit.sigma, fit.alpha) == pytest.approx((0.25, 0), abs=1e-4)


def test_what_is_typed_or_was_read_before_is_not_guessed_again():
    flags = {"spot": 100, "rate": 0, "sigma": 0.2, "alpha": 0, "date": "2024-01-03", "expiry": "2024-03-15"}
    assert job(None, strike=100_000, **flags).book.fields["strike"].iloc[0] == 100_000
    chain = cevjax.read_chain(
        {"strike": [95], "kind": ["put"], "days": [30], "price": [1]}, spot=100, underlying="2330"
    )
    assert job(chain, rate=0, sigma=0.2, alpha=0).book.fields["spot"].iloc[0] == 100
