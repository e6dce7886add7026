"""The pure loss, and the volatilities behind the weights."""

import jax
import numpy as np
import pytest
import QuantLib

import cevjax
from cevjax.calibration.black import Black
from cevjax.calibration.market import Market, flat
from cevjax.calibration.quotes import Quotes

OPTION = cevjax.Option([90, 100, 110], 1.0, exercise="european")
MODEL = cevjax.CEV(100, 0.3, -1.5, 0.05)


def test_the_loss_is_the_mean_penalty_of_weighted_errors():
    prices = cevjax.price(OPTION, MODEL) + np.array([0.0, 1.0, -2.0])
    assert cevjax.calibration_loss(OPTION, MODEL, prices, [1, 3, 2]) == pytest.approx(25 / 3)
    robust = cevjax.calibration_loss(OPTION, MODEL, prices, [1, 3, 2], robust=True)
    assert robust == pytest.approx(2 * (10**0.5 + 17**0.5 - 2) / 3)


def test_prices_may_not_widen_the_batch():
    with pytest.raises(ValueError, match=r"contracts have shape \(3,\)"):
        cevjax.calibration_loss(OPTION, MODEL, np.ones((3, 1)))


def test_the_gradient_matches_bumps_and_vanishes_at_the_fit(example_fit):
    value_and_gradient = jax.value_and_grad(lambda x: example_fit.loss(x[0], x[1]))
    point, bumps = np.array([0.33, -1.0]), np.diag([1e-3, 1e-2])
    gradient = value_and_gradient(point)[1]
    rises = [value_and_gradient(point + bump)[0] - value_and_gradient(point - bump)[0] for bump in bumps]
    assert (abs(np.array(rises) / (2 * bumps.diagonal()) / gradient - 1) < 1e-3).all()

    least, slope = value_and_gradient(np.array([example_fit.sigma, example_fit.alpha]))
    assert (abs(slope) < 1e-3 * abs(gradient)).all()
    assert least == pytest.approx(
        ((example_fit.quotes["weight"] * example_fit.quotes["price_error"]) ** 2).mean()
    )


def test_the_loss_takes_parameters_for_each_expiry(example_by_expiry):
    sigma, alpha = np.transpose([(fit.sigma, fit.alpha) for fit in example_by_expiry.fits])
    bumped = sigma + np.array([0, 0.01, 0, 0])
    slopes = jax.grad(example_by_expiry.loss, argnums=(0, 1))(bumped, alpha)[0]
    assert (abs(slopes) > 1).tolist() == [False, True, False, False]
    with pytest.raises(ValueError, match="4 for the fits"):
        example_by_expiry.loss(sigma[:2], alpha)


def test_black_volatilities_invert_quantlib_far_into_the_tails():
    axes = [20.0, 80, 103, 130, 400], [0.01, 1.0, 10.0], [0.1, 0.4, 1.5]
    strike, maturity, volatility = (x.ravel() for x in np.meshgrid(*axes))
    market = Market(100.0, 100.0, flat(0.05), flat(0.02))
    forward, discount = 100 * np.exp(0.03 * maturity), np.exp(-0.05 * maturity)
    is_call, deviation = strike > forward, volatility * np.sqrt(maturity)
    kinds = np.where(is_call, QuantLib.Option.Call, QuantLib.Option.Put).tolist()
    price = np.array(list(map(QuantLib.blackFormula, kinds, strike, forward, deviation, discount)))
    black = Black(Quotes(is_call, np.zeros_like(is_call), strike, maturity, price, 0 * price), market)
    is_resolved = price > 1e-8
    assert is_resolved.sum() > 30
    assert (abs(black.volatility(price) / volatility - 1)[is_resolved] < 1e-6).all()
    assert np.isnan(black.volatility(0 * price)).all() and np.isnan(black.volatility(price + 500)).all()
    assert (black.rough_volatility(0 * price) > 0).all()


def test_reported_volatilities_allow_for_early_exercise(make_chain):
    chain = make_chain(cevjax.CEV(100, 0.25, 0, 0.08, 0.04), days=[730], exercise="american")
    quotes = cevjax.calibrate(chain, rate=0.08, dividend_yield=0.04, alpha=0).quotes
    assert (abs(quotes[["volatility", "model_volatility"]].to_numpy() - 0.25) < 1e-5).all()
