"""The schemes' derivatives against bumps, also where stability holds the steps down."""

import jax
import numpy as np
import pytest

import cevjax
from cevjax import CEV, DCSL, Option

SCHEME = DCSL(h=0.06)
# At the money, next to the boundary, stiff (4,000 steps), and in a large currency.
OPTION = Option(strike=[10, 11.5, 11.25, 5000], maturity=[0.5, 0.5, 3, 0.5])
MARKET = {
    "spot": np.array([10.0, 10, 10, 5000]),
    "sigma": np.array([0.2, 0.2, 0.3, 0.2]),
    "alpha": np.array([-1 / 3, -1 / 3, -1, -1 / 3]),
    "rate": np.full(4, 0.05),
}


def bumped(verb, field, result, step):
    up, down = (verb(CEV(**MARKET | {field: MARKET[field] + sign * step})) for sign in (1, -1))
    return np.asarray(getattr(up, result) - getattr(down, result)) / (2 * step)


@pytest.mark.parametrize(("greek", "field"), [("vega", "sigma"), ("rho", "rate"), ("dalpha", "alpha")])
def test_greeks_match_bumps(greek, field):
    expected = bumped(lambda model: cevjax.solve(OPTION, model, SCHEME), field, "price", 2e-3)
    found = getattr(cevjax.greeks(OPTION, CEV(**MARKET), SCHEME), greek)
    assert np.asarray(found) == pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_the_price_beside_the_greeks_is_within_the_tolerance_of_the_plain_one():
    plain, beside = (verb(OPTION, CEV(**MARKET), SCHEME).price for verb in (cevjax.solve, cevjax.greeks))
    assert (abs(np.asarray(plain - beside)) < SCHEME.tol * MARKET["spot"]).all()


def test_derivatives_do_not_depend_on_the_currency():
    greeks = cevjax.greeks(OPTION, CEV(**MARKET), SCHEME)
    assert float(greeks.vega[3]) == pytest.approx(500 * float(greeks.vega[0]), rel=1e-9)


@pytest.mark.slow
def test_second_derivatives_match_bumps():
    def extended(model):
        return cevjax.greeks(OPTION, model, SCHEME, extended=True)

    greeks = extended(CEV(**MARKET))
    assert np.asarray(greeks.vanna) == pytest.approx(bumped(extended, "sigma", "delta", 1e-3), rel=2e-3)
    assert np.asarray(greeks.volga) == pytest.approx(bumped(extended, "sigma", "vega", 1e-3), rel=3e-3)


@pytest.mark.slow
def test_the_derivative_in_a_yield_of_zero_is_the_true_one():
    found = cevjax.greeks(OPTION, CEV(**MARKET), SCHEME, extended=True).dividend_rho
    up, down = (cevjax.price(OPTION, CEV(**MARKET, dividend_yield=q), "moving-grid") for q in (1e-3, -1e-3))
    assert np.asarray(found) == pytest.approx(np.asarray(up - down) / 2e-3, rel=3e-3)


@pytest.mark.slow
def test_gradient_and_hessian_match_bumps_in_every_field():
    def priced(fields):
        spot, strike, maturity, sigma, alpha, rate = fields
        return cevjax.price(Option(strike, maturity), CEV(spot, sigma, alpha, rate, reference_spot=1), SCHEME)

    fields, steps = np.array([1.0, 1.05, 0.5, 0.25, -0.5, 0.05]), 5e-4 * np.eye(6)

    def slopes(function):
        return np.array([function(fields + step) - function(fields - step) for step in steps]) / 1e-3

    assert np.asarray(jax.grad(priced)(fields)) == pytest.approx(slopes(priced), rel=1e-3, abs=2e-5)
    assert np.asarray(jax.hessian(priced)(fields)) == pytest.approx(
        slopes(jax.grad(priced)), rel=5e-3, abs=1e-3
    )


@pytest.mark.slow
def test_implied_sigma_inverts_the_price():
    prices = cevjax.price(OPTION, CEV(**MARKET), SCHEME)
    implied = cevjax.implied_sigma(OPTION, CEV(**MARKET | {"sigma": 0.5}), prices, SCHEME)
    assert np.asarray(implied.sigma) == pytest.approx(MARKET["sigma"], abs=1e-5)


@pytest.mark.slow
def test_jit_under_strict_promotion_gives_what_a_plain_call_does():
    def vega(sigma):
        return cevjax.greeks(OPTION, CEV(**MARKET | {"sigma": sigma}), SCHEME).vega

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        compiled = jax.jit(vega)(MARKET["sigma"])
    assert np.asarray(compiled) == pytest.approx(np.asarray(vega(MARKET["sigma"])), rel=1e-7)
