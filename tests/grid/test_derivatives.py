"""Derivatives against bumps of a much finer solve."""

import jax
import numpy as np
import pytest

import cevjax

pytestmark = pytest.mark.slow

KINDS = np.array(["put", "call"])
POINT = {"spot": 100, "strike": 100, "maturity": 0.8, "sigma": 0.25, "rate": 0.05, "time": 0.3, "amount": 1}
BUMPS = {
    "spot": 0.2,
    "strike": 0.2,
    "maturity": 2e-3,
    "sigma": 2e-3,
    "rate": 5e-4,
    "time": 2e-3,
    "amount": 0.02,
}
POINT = {name: np.full(2, float(value)) for name, value in POINT.items()}


def objects(spot, strike, maturity, sigma, rate, time, amount):
    dividends = cevjax.Dividends(time[:, None], amount[:, None])
    model = cevjax.CEV(spot, sigma, -0.7, rate, 0.02, reference_spot=100, dividends=dividends)
    return cevjax.Option(strike, maturity, KINDS), model


def fine(point, name, bump):
    return cevjax.solve(*objects(**point | {name: point[name] + bump}), cevjax.FixedGrid("high"))


def slopes(point):
    return jax.grad(lambda point: cevjax.price(*objects(**point), "fixed-grid").sum())(point)


def test_every_first_derivative():
    for name, slope in slopes(POINT).items():
        bumped = (fine(POINT, name, BUMPS[name]).price - fine(POINT, name, -BUMPS[name]).price) / (
            2 * BUMPS[name]
        )
        np.testing.assert_allclose(
            slope, bumped, rtol=3e-4, atol=2e-3 if name == "time" else 1e-4, err_msg=name
        )


@pytest.mark.parametrize("distance", [0.003, 0.01, 0.03])
def test_vega_and_rho_near_the_boundary(distance):
    point = POINT | {"time": np.full(2, 0.7), "amount": np.full(2, 0.2)}
    point["spot"] = np.full(2, fine(point, "spot", 0).boundary[0] * (1 + distance))
    found = slopes(point)
    for name, bump in (("sigma", distance / 10), ("rate", distance / 50)):
        bumped = (fine(point, name, bump).price - fine(point, name, -bump).price) / (2 * bump)
        assert abs(found[name][0] - bumped[0]) < 100 * 5e-4, name


def test_second_derivatives_with_a_dividend():
    found = cevjax.greeks(*objects(**POINT), "fixed-grid", extended=True)
    up, middle, down = (fine(POINT, "sigma", bump) for bump in (5e-3, 0, -5e-3))
    np.testing.assert_allclose(
        found.volga, (up.price - 2 * middle.price + down.price) / 25e-6, rtol=0.02, atol=0.3
    )
    np.testing.assert_allclose(found.vanna, (up.delta - down.delta) / 1e-2, atol=2e-3)
    charm = (fine(POINT, "spot", 0.5).theta - fine(POINT, "spot", -0.5).theta) / 1.0
    np.testing.assert_allclose(found.charm, charm, atol=1e-3)
