"""The grid and the surface's fit from end to end, small enough to repeat on other versions of JAX."""

import io
from importlib import resources

import numpy as np

import cevjax
from experiments.accuracy import load, scaled_errors


def test_cash_dividends_match_the_reference_table():
    table, option, model = load("dividends")
    assert scaled_errors(table, "price", cevjax.price(option, model)).max() < 2e-5


def test_a_small_surface_prices_its_quotes_inside_their_spreads():
    text = resources.files("cevjax").joinpath("examples/smile.csv").read_text("utf-8")
    fit = cevjax.calibrate(cevjax.read_chain(io.StringIO(text)), rate=0.05, surface=True)
    quotes = fit.quotes
    prices = np.asarray(cevjax.price(cevjax.Option(quotes.strike, quotes.maturity, quotes.kind), fit.model()))
    assert fit.converged and np.mean((quotes.bid <= prices) & (prices <= quotes.ask)) > 0.9
