import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cevjax
from cevjax.methods.cev.moving_grid.boundary_call import forward_call
from cevjax.numerics.elementary import scaled_erfc
from experiments.accuracy import load


def european(kind, strike, maturity, model):
    return cevjax.solve(cevjax.Option(strike, maturity, kind, "european"), model)


def test_reference_table():
    table, option, model = load("core")
    result = european(option.kind, option.strike, option.maturity, model)
    assert (result.method == cevjax.MethodUsed.CLOSED_FORM).all()
    np.testing.assert_allclose(result.price, table.ref_european, atol=1e-8, rtol=0)


@pytest.mark.parametrize("alpha", [-60, -8, -1, -0.3, -0.02, 0.02, 0.5, 3, 10])
def test_puts_match_scipy_from_tiny_to_huge_variance(alpha):
    deviation, distance = np.meshgrid(np.geomspace(0.02, 12, 12), np.linspace(-2, 2, 7))
    strike = np.exp(distance * np.minimum(deviation, 1 / (1 + abs(alpha))))
    x, y, n = 1 / (alpha * deviation) ** 2, (strike**-alpha / (alpha * deviation)) ** 2, 1 / abs(alpha)
    at_y, at_x = special.chndtr(y, 2 + n, x), special.chndtr(x, n, y)
    expected = strike * (1 - at_x) - at_y if alpha < 0 else strike * (1 - at_y) - at_x
    result = european("put", strike, 1, cevjax.CEV(1, deviation, alpha, 0))
    np.testing.assert_allclose(result.price, expected, atol=2e-10, rtol=0, equal_nan=False)


def test_alpha_zero_is_black_scholes_with_a_smooth_derivative():
    d = (np.log(100 / 110) + 0.03) / 0.3 + 0.15
    expected = 100 * np.exp(-0.02) * stats.norm.cdf(d) - 110 * np.exp(-0.05) * stats.norm.cdf(d - 0.3)
    option = cevjax.Option(110, 1, "call", "european")
    result = cevjax.greeks(option, cevjax.CEV(100, 0.3, [-1e-4, -1e-13, 0, 1e-13, 1e-4], 0.05, 0.02))
    np.testing.assert_allclose(result.price[1:4], expected, atol=1e-9)
    np.testing.assert_allclose(result.dalpha[1:4], (result.price[4] - result.price[0]) / 2e-4, atol=1e-6)


@pytest.mark.parametrize("alpha", [-2, 1.5])
def test_put_call_parity(alpha):
    put, call = european(["put", "call"], 90, 2, cevjax.CEV(100, 0.5, alpha, 0.05, 0.02)).price
    assert abs(call - put - (100 * np.exp(-0.04) - 90 * np.exp(-0.1))) < 1e-9


def test_the_moving_grids_cheap_call_matches_the_closed_form():
    rng = np.random.default_rng(0)
    alpha, deviation = rng.uniform(-3, 3, 256), rng.uniform(0.02, 1, 256)
    forward = np.exp(rng.uniform(-3, 0.5, 256) * deviation)
    exact = european("call", 1, 1, cevjax.CEV(forward, deviation, alpha, 0, reference_spot=1))
    cheap = jax.jit(forward_call)(np.log(forward), deviation**2, alpha)
    np.testing.assert_allclose(cheap.price, exact.price, atol=1e-7, equal_nan=False)
    np.testing.assert_allclose(cheap.delta, forward * exact.delta, atol=1e-6, equal_nan=False)
    np.testing.assert_allclose(cheap.gamma, forward**2 * exact.gamma, atol=1e-5, equal_nan=False)


def test_scaled_erfc():
    x = np.linspace(0, 12, 200)
    np.testing.assert_allclose(jax.jit(scaled_erfc)(jnp.asarray(x)), special.erfcx(x), atol=1e-10, rtol=0)
