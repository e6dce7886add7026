"""The surface as a function, and the forward equation on it."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from cevjax.calibration.black import Black
from cevjax.calibration.market import Market, flat
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.dupire import Dupire, european_prices
from cevjax.calibration.surface.volatility import Surface, stretched
from cevjax.models.curve import Curve

EXPIRIES = np.array([0.02, 0.25, 1.0])
RATES = Curve([0.1, 1.0], [0.06, 0.04])
MARKET = Market(100.0, 100.0, RATES, flat(0.01)).on_curves()
CENTRES, WIDTHS = np.array([100.0, 101, 103]), 0.3 * np.sqrt(EXPIRIES)
FLAT = Surface(*np.array([0.3, 0, 100]), EXPIRIES, CENTRES, WIDTHS, np.linspace(-2, 2, 9), np.zeros((3, 9)))
BUMPY = replace(FLAT, alpha=np.array(-2.0), coefficients=np.random.default_rng(0).normal(0, 0.2, (3, 9)))


def puts(maturity, strike):
    maturity, strike = (np.ravel(x).astype(float) for x in np.broadcast_arrays(maturity, strike))
    return Quotes(strike < 0, strike < 0, strike, maturity, 0 * strike, 0 * strike)


QUOTES = puts(EXPIRIES[:, None], 100 * np.exp(np.outer(WIDTHS, [-2, -0.7, 0, 1.5])))


def prices(surface, market, quotes, fineness=3):
    return (
        Dupire(surface, market, quotes.maturity, quotes.strike, fineness).time_values(surface.coefficients)
        + Black(quotes, market).lower_bound
    )


def black_put(strike, forward, deviation, discount):
    return QuantLib.blackFormula(QuantLib.Option.Put, strike, forward, deviation, discount)


def test_the_surface_is_positive_and_bounded_everywhere():
    values = BUMPY(np.array([0, 0.02, 0.5, 100])[:, None], [0, 1e-300, 1, 100, 1e4, 1e300, np.inf])
    assert ((values >= 0.015 * (1 - 1e-12)) & (values <= 6 * (1 + 1e-12))).all()


def test_jax_and_numpy_agree_and_each_row_ends_at_its_expiry():
    times, levels = np.array([0.0, 0.02, 0.021, 0.25, 0.3, 5.0]), np.linspace(80, 120, 6)
    assert_allclose(jax.vmap(BUMPY)(times, levels), BUMPY(times, levels), rtol=1e-12)
    stepped = replace(FLAT, coefficients=np.log([[1], [2], [3]]) + FLAT.coefficients)
    assert_allclose(stepped(times, levels), [0.3, 0.3, 0.6, 0.6, 0.9, 0.9])
    assert_allclose(stepped.on(None, 0.1)([0.1, 0.2], 100), [0.6, 0.9])


def test_levels_are_where_the_knots_sit():
    assert_allclose(stretched(np.log(FLAT.levels[1] / 101) / WIDTHS[1]), FLAT.knots, atol=1e-12)


def test_a_term_structure_on_curves_gives_blacks_prices_at_second_order():
    stepped = replace(FLAT, coefficients=np.log([[1], [1.5], [0.8]]) + FLAT.coefficients)
    market = replace(MARKET, proportional_dividends=((0.1, 0.03),))
    deviation = np.sqrt(np.cumsum(np.diff(EXPIRIES, prepend=0) * [0.3**2, 0.45**2, 0.24**2])).repeat(4)
    rate = np.repeat([0.06, (0.006 + 0.15 * 0.034 / 0.9) / 0.25, 0.04], 4)
    forward = 100 * np.exp((rate - 0.01) * QUOTES.maturity) * np.repeat([1, 0.97, 0.97], 4)
    exact = list(map(black_put, QUOTES.strike, forward, deviation, np.exp(-rate * QUOTES.maturity)))
    coarse, fine = (abs(prices(stepped, market, QUOTES, fineness) - exact).max() for fineness in (1, 3))
    assert fine < 1e-3 and 7 < coarse / fine < 11


def test_extrapolated_prices_match_cevs_closed_form_between_and_beyond_the_expiries(exact_prices):
    quotes, market = (
        puts([[0.005], [0.1], [2.0]], [80, 99, 104, 130]),
        replace(MARKET, rate=flat(0.05)),
    )
    exact = exact_prices(quotes.option(), market.model(None, 0.3, -0.7))
    assert_allclose(european_prices(replace(FLAT, alpha=np.array(-0.7)), market, quotes), exact, atol=5e-5)


def test_a_clock_changes_only_the_time():
    clocked = replace(
        FLAT, clock_times=np.array([0.005, 0.1, 0.103]), clock_rates=np.array([0.1, 1.2, 40, 0.9])
    )
    elapsed = np.repeat([0.0185, 0.3668, 1.0418], 4)
    forward, discount = MARKET.forward(QUOTES.maturity), MARKET.discount(QUOTES.maturity)
    exact = list(map(black_put, QUOTES.strike, forward, 0.3 * elapsed**0.5, discount))
    assert_allclose(european_prices(clocked, MARKET, QUOTES), exact, atol=5e-5)


def test_a_cash_dividend_against_an_integral():
    market = Market(100.0, 100.0, flat(0.05), flat(0.0), ((0.5, 4.0),))
    deviation, growth = 0.3 * 0.5**0.5, np.exp(0.025)

    def exact(strike):
        def after(z):
            level = 100 * growth * np.exp(deviation * z - deviation**2 / 2) - 4
            return norm.pdf(z) * black_put(strike, level * growth, deviation, growth**-2)

        return quad(after, -8, 8)[0]

    assert_allclose(prices(FLAT, market, puts(1.0, [70, 100, 140])), [*map(exact, [70, 100, 140])], atol=1e-3)


def test_slopes_match_bumps():
    dupire = Dupire(BUMPY, replace(MARKET, dividends=((0.1, 2.0),)), QUOTES.maturity, QUOTES.strike)
    direction = np.random.default_rng(1).normal(size=(3, 9))
    up, down = (BUMPY.coefficients + h * direction for h in (1e-6, -1e-6))
    bumped = (dupire.time_values(up) - dupire.time_values(down)) / 2e-6
    found = np.full(len(bumped), np.nan)
    for rows, block in dupire.slopes(BUMPY.coefficients):
        found[rows] = block @ direction.ravel()[: block.shape[1]]
    assert_allclose(found, bumped, atol=1e-6)


def test_densities_are_positive_and_have_the_forward_as_their_mean():
    surface, market = replace(BUMPY, alpha=np.array(0.0)), replace(MARKET, dividends=((0.1, 2.0),))
    curves = Dupire(surface, market, EXPIRIES, CENTRES, 3).densities(surface.coefficients)
    for (levels, density), forward in zip(curves, market.forward(EXPIRIES), strict=True):
        assert (density > -1e-9).all()
        assert np.trapezoid(density, levels) == pytest.approx(1, abs=1e-4)
        assert np.trapezoid(levels * density, levels) == pytest.approx(forward, rel=1e-4)
