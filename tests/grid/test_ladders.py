"""Contracts that differ only in the spot share a solve."""

import jax.numpy as jnp
import numpy as np
import pytest

import cevjax
from cevjax import MethodUsed
from cevjax.methods.method import PRICE_JUMP

SPOTS = np.linspace(70, 130, 31)[:, None]
STRIKES = np.array([100, 85, 120, 100, 95, 100])
OPTION = cevjax.Option(STRIKES, [1, 2, 0.5, 0.01, 0.3, 0.6], ["put"] * 4 + ["call"] * 2)
ALONE, SIZE = cevjax.Auto(share_solves=False), np.maximum(SPOTS, STRIKES)
DIVIDENDS = [(0.005, 0.01), (0.45, 1.5)]


def test_every_spot_is_as_good_as_its_own_solve():
    model = cevjax.CEV(SPOTS, 0.25, -1.5, 0.06, reference_spot=100, dividends=DIVIDENDS)
    shared, alone = cevjax.solve(OPTION, model), cevjax.solve(OPTION, model, ALONE)
    assert (shared.method == MethodUsed.SHARED).mean() > 0.9
    assert (abs(shared.price - alone.price) < PRICE_JUMP * SIZE).all()
    assert (abs(shared.delta - alone.delta) < 1e-3).all()
    is_exercised = np.asarray(alone.price == STRIKES - SPOTS)
    assert is_exercised.any() and (shared.price == alone.price)[is_exercised].all()


def test_a_volatility_that_moves_with_the_spot_shares_nothing():
    solution = cevjax.solve(OPTION, cevjax.CEV(SPOTS, 0.25, -1.5, 0.06, dividends=DIVIDENDS))
    assert (solution.method == MethodUsed.FIXED_GRID).all()


def test_a_long_ladder_in_any_order_with_repeats_and_a_zero():
    spots = np.random.default_rng(0).permutation(np.r_[0, 100, 100, np.geomspace(20, 400, 90)])
    option = cevjax.Option(100, 1)
    model = cevjax.CEV(spots, 0.25, -0.5, 0.06, reference_spot=100, dividends=DIVIDENDS)
    errors = abs(cevjax.price(option, model) - cevjax.price(option, model, ALONE))
    assert (errors < PRICE_JUMP * np.maximum(spots, 100)).all()


@pytest.mark.slow
def test_every_spot_gets_its_greeks_with_dalpha_about_its_own_level():
    model = cevjax.LocalVolatility(SPOTS, lambda t, s: 0.25 + 0.05 * jnp.tanh((100 - s) / 30), 0.06, 0.03)
    shared, alone = cevjax.greeks(OPTION, model), cevjax.greeks(OPTION, model, ALONE)
    assert (shared.method == MethodUsed.SHARED).mean() > 0.9
    for name, bound in (("price", PRICE_JUMP), ("vega", 1e-3), ("rho", 3e-3), ("dalpha", 1e-4)):
        assert (abs(getattr(shared, name) - getattr(alone, name)) < bound * SIZE).all(), name
