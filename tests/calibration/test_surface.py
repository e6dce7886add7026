"""Fitting a surface to American quotes."""

import dataclasses
import datetime as dt
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cevjax
from cevjax.calibration.market import Market, flat
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.result import FitWarning
from cevjax.calibration.surface.premiums import premiums
from experiments import smile

pytestmark = pytest.mark.filterwarnings("error::cevjax.calibration.result.FitWarning")

DAYS = [16, 44, 72, 107, 198, 380]


def fitted(chain, **settings):
    return cevjax.calibrate(chain, rate=0.05, surface=True, **settings)


def option_of(quotes):
    return cevjax.Option(quotes["strike"], quotes["maturity"], quotes["kind"], quotes.get("exercise", "a"))


def share_inside(quotes, model):
    price = np.asarray(cevjax.price(option_of(quotes), model))
    return np.mean((quotes["bid"] <= price) & (price <= quotes["ask"]))


def near_the_money(fit):
    """The middle of each interval, and levels within 1.3 standard deviations of the spot by then."""
    ends = fit.expiries["maturity"].to_numpy()
    times = (ends - np.diff(ends, prepend=0) / 2)[:, None]
    return times, 100 * np.exp(0.22 * np.sqrt(times) * np.linspace(-1.3, 1.3, 9))


def moved(chain, shifts):
    quotes = chain.quotes
    return dataclasses.replace(
        chain, quotes=quotes.assign(**{x: quotes[x] + shifts for x in ("bid", "ask", "price")})
    )


def test_the_reported_prices_are_the_models_and_inside_the_spread(smile_fit):
    quotes, model = smile_fit.quotes, smile_fit.model()
    assert isinstance(model, cevjax.LocalVolatility) and smile_fit.converged
    assert_allclose(cevjax.price(option_of(quotes), model), quotes["model_price"], atol=1e-3, rtol=0)
    assert (
        share_inside(quotes, model) == smile_fit.inside_spread > 0.98 > 0.3 > smile_fit.fits[0].inside_spread
    )
    left_out = smile_fit.dropped[smile_fit.dropped["reason"] == "in the money"]
    assert smile_fit.surface.in_the_money_quotes == len(left_out) > 100
    assert smile_fit.surface.in_the_money_inside_spread == share_inside(left_out, model) > 0.9
    assert f"of {len(left_out)} that were not fitted" in str(smile_fit)


def test_sigma_and_alpha_are_the_plain_fits_whose_summary_names_the_surface(smile_chain, smile_fit):
    plain = cevjax.calibrate(smile_chain, rate=0.05)
    assert (smile_fit.sigma, smile_fit.alpha, plain.surface) == (plain.sigma, plain.alpha, None)
    assert "--surface" in str(plain) and "--surface" not in str(smile_fit)


def test_a_step_in_the_forwards_is_a_dividend(smile_fit):
    ((time, amount),) = smile_fit.surface.implied_dividends
    assert 16 / 365 < time < 44 / 365 and abs(amount - 0.5) < 0.05
    assert "between 2024-01-19 and 2024-02-16; took that as a dividend" in smile_fit.notes[-1]
    times = smile_fit.expiries["maturity"].to_numpy()
    paid = sum(amount * np.exp(-0.05 * time) * (time <= times) for time, amount in smile.DIVIDENDS)
    assert_allclose(smile_fit.expiries["forward"], (100 - paid) * np.exp(0.05 * times), rtol=1.5e-3)


def test_withheld_strikes_are_inside_the_spread(smile_chain, smile_fit):
    def is_third(quotes):
        return (quotes["strike"] / np.where(quotes["maturity"] < 0.1, 1, 2.5)).round() % 3 == 0

    fit = fitted(smile_chain.drop(is_third(smile_chain.quotes), "withheld"))
    assert share_inside(smile_fit.quotes[is_third(smile_fit.quotes)], fit.model()) >= 0.9


def test_stale_quotes_are_listed_and_do_not_bend_the_surface(smile_chain, smile_fit):
    stale = {("put", 92.5, 44): 0.6, ("call", 115.0, 198): -0.7, ("put", 70.0, 380): 1.5}
    quotes = smile_chain.quotes
    keys = list(zip(quotes["kind"], quotes["strike"], (365 * quotes["maturity"]).round(), strict=True))
    fit = fitted(moved(smile_chain, np.array([stale.get(key, 0.0) for key in keys])))
    assert set(fit.unreached["strike"][:3]) == {92.5, 115.0, 70.0} and len(fit.unreached) <= 5
    assert "Not reached" in str(fit)
    points = near_the_money(fit)
    assert abs(fit.surface.volatility(*points) - smile_fit.surface.volatility(*points)).max() < 0.006


def test_an_expiry_that_allows_calendar_arbitrage_leaves_the_others_alone(smile_chain):
    quotes = smile_chain.quotes
    is_stale = (365 * quotes["maturity"]).round() == 107
    time_value = quotes.groupby(["maturity", "strike"])["price"].transform("min")
    fit = fitted(moved(smile_chain, -0.6 * time_value * is_stale))
    shares = fit.expiries["inside_spread"].to_numpy()
    assert shares[3] < 0.5 and (np.delete(shares, 3) > 0.9).all()


def test_more_smoothing_gives_a_smoother_surface(smile_chain, smile_fit):
    stiff = fitted(smile_chain, smoothing=100)
    bends = [np.square(np.diff(fit.surface.volatility.coefficients, 2)).sum() for fit in (stiff, smile_fit)]
    assert bends[0] < 0.7 * bends[1] and stiff.price_rmse > smile_fit.price_rmse


def test_another_spot_and_another_day(smile_fit):
    today, later = smile_fit.model(), smile_fit.model(spot=97, date=dt.date(2024, 2, 20))
    assert (later.spot, later.dividends.times.size) == (97, 0)
    assert_allclose(later.volatility([0.01, 0.2], 95), today.volatility(np.add([0.01, 0.2], 48 / 365), 95))
    carry = today.dividend_yield.discount([48 / 365, 48 / 365 + 0.5])
    assert later.dividend_yield.discount(0.5) == pytest.approx(carry[1] / carry[0])


def test_yesterdays_fit_is_a_start_but_another_underlyings_is_not(smile_chain, smile_fit):
    today = dataclasses.replace(moved(smile_chain, 0.01 * smile_chain.quotes["price"]), underlying="XYZ")
    fit = fitted(today, start=dataclasses.replace(smile_fit, underlying="xyz"))
    assert fit.converged and fit.inside_spread > 0.95 and fit.surface.steps < smile_fit.surface.steps
    with pytest.raises(ValueError, match="start is a fit of ABC, but the chain is of XYZ"):
        fitted(today, start=dataclasses.replace(smile_fit, underlying="ABC"))


def test_stopping_early_is_not_convergence(smile_chain):
    with pytest.warns(FitWarning) as caught:
        fit = fitted(smile_chain, max_steps=1)
    assert not fit.converged and any("surface did not converge" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"per_expiry": True}, "either surface or per_expiry"),
        ({"smoothing": 0}, "smoothing is 0"),
        ({"smoothing": np.nan}, "smoothing is nan"),
        ({"surface": False, "smoothing": 2}, "pass surface=True"),
        ({"method": "dcsl"}, "cannot price a surface"),
        ({"maturity": (5, 6)}, "too few quotes"),
    ],
)
def test_bad_settings_are_refused(smile_chain, settings, message):
    with pytest.raises(ValueError, match=message):
        cevjax.calibrate(smile_chain, **{"rate": 0.05, "surface": True} | settings)


def test_premiums_are_checked_near_the_money_however_long_the_wing(smile_fit):
    strike = np.arange(40.0, 101)
    quotes = Quotes(strike < 0, strike > 0, strike, 0 * strike + 1, 0 * strike, 0 * strike)
    european = 8 * np.exp((strike - 100) / 4)
    exact, solved = european * 0.05 * np.exp((strike - 100) / 10), []

    def prices(option, model):
        rows = np.searchsorted(strike, option.strike)
        solved.extend(rows[option.is_american])
        return european[rows] + exact[rows] * option.is_american

    market, pricer = Market(100.0, 100.0, *[flat(0.0)] * 2), SimpleNamespace(prices=prices)
    found = premiums(
        smile_fit.surface.volatility, market, quotes, european, 0 * exact, 0 * exact + 1e-3, pricer
    )
    assert abs(found - exact).max() < 1e-3 and len(solved) < 20


def exact_chain(model=None):
    return cevjax.read_chain(
        smile.exact_quotes(DAYS, np.arange(60, 142, 2.5), model), spot=100, date=smile.DATE
    )


@pytest.mark.slow
def test_a_known_volatility_comes_back_from_quotes_with_cash_dividends():
    fit = fitted(exact_chain(), dividends=smile.DIVIDENDS)
    assert fit.market.dividends == tuple(smile.DIVIDENDS) and fit.surface.implied_dividends == ()
    assert (abs(fit.expiries["dividend_yield"]) < 2e-4).all() and fit.volatility_rmse < 0.03
    points = near_the_money(fit)
    assert abs(fit.surface.volatility(*points) - smile.volatility(*points)).max() < 0.01


@pytest.mark.slow
def test_quotes_made_by_cev_need_no_correction():
    fit = fitted(exact_chain(cevjax.CEV(100, 0.25, -2, 0.05, 0.02)))
    surface = fit.surface.volatility
    assert abs(surface.correction(fit.quotes["maturity"], fit.quotes["strike"]) - 1).max() < 0.005
    assert abs(surface.correction(surface.expiries[:, None], surface.levels) - 1).max() < 0.05
    assert fit.surface.implied_dividends == () and (abs(fit.expiries["dividend_yield"] - 0.02) < 1e-4).all()


@pytest.mark.slow
def test_noise_within_the_spreads_hardly_moves_the_deltas(smile_chain, smile_fit):
    quotes = smile_chain.quotes
    mids = np.random.default_rng(0).uniform(quotes["bid"], quotes["ask"])
    shaken = fitted(dataclasses.replace(smile_chain, quotes=quotes.assign(price=mids)))
    deltas = [cevjax.solve(option_of(smile_fit.quotes), fit.model()).delta for fit in (smile_fit, shaken)]
    assert np.median(abs(deltas[0] - deltas[1])) < 0.01


@pytest.mark.slow
def test_vega_by_bucket_matches_a_bump_and_ends_at_the_maturity(smile_fit):
    model, option = smile_fit.model(), cevjax.Option([90, 105], 0.15, ["put", "call"])

    def value(coefficients):
        return cevjax.price(
            option, eqx.tree_at(lambda m: m.volatility.coefficients, model, coefficients)
        ).sum()

    coefficients, bump = model.volatility.coefficients, 0.01 * (np.arange(6) == 1)[:, None]
    buckets = np.asarray(jax.grad(value)(coefficients))
    assert (buckets[3:] == 0).all()
    assert buckets[1].sum() == pytest.approx(
        float(value(coefficients + bump) - value(coefficients - bump)) / 0.02, rel=0.01
    )


@pytest.mark.slow
def test_one_european_expiry_and_a_handful_of_quotes():
    strike = np.arange(80.0, 121, 2.5)
    implied = 0.2 - 0.3 * np.log(strike / 100) + 0.6 * np.log(strike / 100) ** 2
    option = cevjax.Option(strike, 0.5, np.where(strike < 100, "put", "call"), "european")
    price = np.asarray(cevjax.price(option, cevjax.CEV(100, implied, 0, 0.05, 0.01)))
    table = pd.DataFrame({"kind": option.kind, "strike": strike, "maturity": 0.5})
    table = table.assign(bid=price - 0.01, ask=price + 0.01, spot=100.0)
    fit = fitted(table, exercise="european", dividend_yield=0.01)
    assert fit.inside_spread == 1 and abs(fit.quotes["model_volatility"] - implied).max() < 1e-3

    few = fitted(table[2::5], exercise="european", dividend_yield=0.01)
    assert few.inside_spread == 1 and "mostly from CEV" in few.warnings[-1]
    assert share_inside(table.assign(bid=price - 0.1, ask=price + 0.1, exercise="e"), few.model()) > 0.9


@pytest.mark.slow
def test_a_spot_too_low_for_any_yield_is_taken_from_parity(smile_chain):
    fit = fitted(dataclasses.replace(smile_chain, spot=97.0))
    assert abs(fit.spot - 100) < 0.05 and fit.spot_source == "put-call parity" and fit.inside_spread > 0.95
    assert any("The spot, 97," in warning for warning in fit.warnings)
