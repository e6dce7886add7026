"""Made-up numbers in the layouts of public files. The chains are European prices with alpha = 0."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import cevjax
from cevjax.tables.books.book import read_book
from cevjax.tables.dialect import Dialect

FILES = Path(__file__).parent / "files"


def assert_black_scholes(chain, *, sigma, rate, dividend_yield=0.0, within):
    """The prices, strikes, maturities and spot as read are those of one volatility."""
    quotes = chain.quotes
    sign, years = np.where(quotes["kind"] == "call", 1, -1), quotes["maturity"]
    forward, deviation = chain.spot * np.exp((rate - dividend_yield) * years), sigma * np.sqrt(years)
    d1 = np.log(forward / quotes["strike"]) / deviation + deviation / 2
    undiscounted = sign * (
        forward * norm.cdf(sign * d1) - quotes["strike"] * norm.cdf(sign * (d1 - deviation))
    )
    np.testing.assert_allclose(
        quotes["price"], np.exp(-rate * years) * undiscounted, atol=within, equal_nan=False
    )


def test_a_volume_is_not_the_spot_and_a_future_is_not_an_option():
    chain = cevjax.read_chain(FILES / "bhavcopy.csv")
    assert chain.spot == pytest.approx(500, abs=0.1)
    assert (len(chain.quotes), chain.dropped_counts(), chain.warnings) == (36, {"future": 1}, ())
    assert chain.exercise == "european"
    assert_black_scholes(chain, sigma=0.3, rate=0.07, within=0.1)


def test_settlement_prices_outrank_premiums_per_contract():
    chain = cevjax.read_chain(FILES / "xyu23-options-exp-09_15_23-side-by-side-07-11-2023.csv")
    assert (len(chain.quotes), chain.spot, chain.dropped_counts()) == (26, 2000, {})
    assert not any("stale" in warning for warning in chain.warnings)
    assert_black_scholes(chain, sigma=0.25, rate=0.02, dividend_yield=0.02, within=0.13)


def test_listing_times_are_not_snapshots():
    with pytest.raises(ValueError, match=r"creation_timestamp.*--date"):
        cevjax.read_chain(FILES / "listing_times.csv")
    chain = cevjax.read_chain(FILES / "listing_times.csv", date="2024-06-03")
    assert (len(chain.quotes), chain.spot, chain.exercise) == (36, 3000, "european")
    assert_black_scholes(chain, sigma=0.6, rate=0, within=0.2)


def test_a_brokers_json():
    chain = cevjax.read_chain(FILES / "broker_chain.json")
    assert (len(chain.quotes), chain.spot, chain.date) == (28, 100, dt.date(2024, 3, 13))
    assert (chain.underlying, chain.warnings) == ("XYZ", ())
    assert_black_scholes(chain, sigma=0.3, rate=0.05, within=0.011)


def test_a_percent_format_under_a_percent_header_counts_once():
    book = read_book(FILES / "percent_cells.xlsx", Dialect(), {})
    assert book.fields[["rate", "sigma", "fault"]].iloc[0].tolist() == [0.05, 0.2, ""]
    assert book.warnings == ()


def test_times_of_day_count():
    fields = read_book(FILES / "book_intraday.csv", Dialect(), {}).fields
    assert list(fields["maturity"] * 365 * 24) == pytest.approx([6, 15.5])


@pytest.mark.parametrize(("underlying", "spot"), [("QQA", 20), ("QQB", 80), ("QQC", 400)])
def test_series_codes_name_their_underlying(underlying, spot):
    chain = cevjax.read_chain(FILES / "asx_three_underlyings.csv", date="2024-03-05", underlying=underlying)
    assert (chain.underlying, len(chain.quotes), chain.spot) == (
        underlying,
        12,
        pytest.approx(spot, rel=1e-3),
    )


def test_a_sheet_for_each_kind_with_settlements_beside_stale_trades():
    chain = cevjax.read_chain(FILES / "eurex_sheets.xlsx", date="2024-03-05", expiry="2024-04-19")
    assert (len(chain.quotes), chain.spot) == (18, pytest.approx(8000, abs=1))
    assert_black_scholes(chain, sigma=0.25, rate=0.03, within=1)


def test_dated_by_its_trades_and_american_despite_its_kinds():
    chain = cevjax.read_chain(FILES / "alpaca_trade_timestamp.csv")
    assert (chain.date, chain.exercise, len(chain.quotes)) == (dt.date(2024, 3, 5), None, 20)
