"""A model's implied volatility, and Greeks under the market's rules for the smile."""

import jax
import numpy as np
import pytest

import cevjax
from cevjax import CEV, Option, Status

STRIKES = np.array([85.0, 100.0, 115.0])
MARKET = {"rate": 0.05, "dividend_yield": 0.02}
SKEWED = CEV(100.0, 0.3, -1.5, **MARKET)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_black_scholes_at_the_implied_volatility_gives_the_models_price(exercise):
    option = Option(STRIKES, [[0.25], [1.0]], "put", exercise)
    found = cevjax.implied_volatility(option, SKEWED)
    again = cevjax.price(option, CEV(100.0, found.sigma, 0.0, **MARKET))
    np.testing.assert_allclose(again, cevjax.price(option, SKEWED), atol=1e-6 * 115, equal_nan=False)
    assert (np.diff(found.sigma) < 0).all()


@pytest.mark.slow
def test_the_implied_volatility_is_differentiable():
    def volatility(sigma):
        return cevjax.implied_volatility(
            Option(90.0, 0.5, "put", "european"), CEV(100.0, sigma, -1.5, 0.05)
        ).sigma

    bumped = (volatility(0.3001) - volatility(0.2999)) / 2e-4
    assert float(jax.grad(volatility)(0.3)) == pytest.approx(float(bumped), rel=1e-5)


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_a_contract_with_no_time_value_has_no_volatility_but_has_greeks(sticky):
    option = Option([200.0, 90.0, 1000.0], [0.5, 0.0, 0.1], ["put", "call", "call"])
    found = cevjax.implied_volatility(option, SKEWED)
    assert (np.asarray(found.status) == Status.AT_INTRINSIC).all() and np.isnan(found.sigma).all()
    greeks = cevjax.greeks(option, SKEWED, sticky=sticky)
    assert (np.asarray(greeks.status) == Status.OK).all()
    expected = [[-1, 1, 0], [0, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose([greeks.delta, greeks.gamma, greeks.vega], expected, atol=1e-9)


def test_sticky_strike_gives_black_scholes_greeks():
    option = Option(STRIKES, 0.5)
    found = cevjax.greeks(option, SKEWED, sticky="strike")
    black = cevjax.greeks(option, CEV(100.0, cevjax.implied_volatility(option, SKEWED).sigma, 0.0, **MARKET))
    for name in ("price", "delta", "gamma", "theta", "vega", "rho"):
        np.testing.assert_allclose(getattr(found, name), getattr(black, name), rtol=1e-5, equal_nan=False)
    assert found.vanna is None and "implied_volatility" in found.to_frame()
    assert "implied_volatility" not in black.to_frame()


@pytest.mark.parametrize("sticky, ratio", [("moneyness", 0.0), (1.5, 1.5)])
@pytest.mark.slow
def test_a_ratio_moves_the_volatility_along_the_smile(sticky, ratio):
    def option(strikes):
        return Option(strikes, 0.5, "put", "european")

    def moved(spot=100.0, years=0.0):
        sigma = cevjax.implied_volatility(option(STRIKES * (100 / spot) ** (1 - ratio)), SKEWED).sigma
        later = Option(STRIKES, 0.5 - years, "put", "european")
        return np.asarray(cevjax.price(later, CEV(spot, sigma, 0.0, **MARKET)))

    def delta(years):
        return (moved(100.1, years) - moved(99.9, years)) / 0.2

    found = cevjax.greeks(option(STRIKES), SKEWED, sticky=sticky, extended=True)
    np.testing.assert_allclose(found.delta, delta(0.0), atol=1e-4, equal_nan=False)
    np.testing.assert_allclose(found.gamma, (moved(100.1) - 2 * moved() + moved(99.9)) / 0.01, rtol=1e-3)
    np.testing.assert_allclose(found.charm, (delta(1e-3) - delta(-1e-3)) / 2e-3, atol=1e-3)


def test_regimes_with_their_own_rates_are_discounted_as_their_bond_is():
    from cevjax.pricing.smile import black_scholes

    # Today's regime is left for good at rate 2, so the bond is known in closed form.
    model = cevjax.RegimeSwitchingCEV(100.0, 0.2, 0.0, [0.1, 0.0], [[-2.0, 2.0], [0.0, 0.0]])
    bond = np.exp(-2.1) + 2 / 2.1 * (1 - np.exp(-2.1))
    assert black_scholes(Option(100.0, 1.0), model, 0.2).rate == pytest.approx(-np.log(bond))


@pytest.mark.parametrize("sticky", ["delta", float("nan"), True, None])
def test_an_unknown_rule_is_refused(sticky):
    with pytest.raises(ValueError, match="skew-stickiness ratio"):
        cevjax.greeks(Option(100.0, 1.0), SKEWED, sticky=sticky)
