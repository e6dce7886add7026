import numpy as np
import pytest

import cevjax


def priced(
    kind,
    spot=100,
    strike=100,
    maturity=1,
    sigma=0.2,
    rate=0.05,
    dividend_yield=0.02,
    exercise="american",
    verb=cevjax.greeks,
    **model,
):
    option = cevjax.Option([strike], maturity, kind, exercise)
    return verb(option, cevjax.CEV(spot, sigma, -0.5, rate, dividend_yield, **model))


@pytest.mark.parametrize(
    ("contract", "price", "delta"),
    [
        ({"kind": "put", "spot": 90, "maturity": 0}, 10, -1),
        ({"kind": "call", "spot": 90, "maturity": 0}, 0, 0),
        ({"kind": "call", "spot": 110, "maturity": 0, "dividends": [(0, 5)]}, 10, 1),
        ({"kind": "put", "spot": 0}, 100, -1),
        ({"kind": "put", "spot": 0, "exercise": "european"}, 100 * np.exp(-0.05), -np.exp(-0.02)),
        ({"kind": "put", "spot": 0, "rate": -0.01}, 100 * np.exp(0.01), -np.exp(-0.02)),
        ({"kind": "call", "spot": 0}, 0, 0),
        ({"kind": "put", "strike": 0}, 0, 0),
        ({"kind": "call", "strike": 0}, 100, 1),
        ({"kind": "call", "strike": 0, "exercise": "european"}, 100 * np.exp(-0.02), np.exp(-0.02)),
        ({"kind": "call", "sigma": 0}, 100 * (np.exp(-0.02) - np.exp(-0.05)), np.exp(-0.02)),
        # The best time is where r K = q S, ln(2) / 0.05 years away.
        ({"kind": "put", "sigma": 0, "maturity": 30, "dividend_yield": 0.1}, 25, -0.25),
        (
            {"kind": "put", "sigma": 0, "dividend_yield": 0, "dividends": [(0.5, 10)]},
            110 * np.exp(-0.025) - 100,
            -1,
        ),
        (
            {"kind": "call", "sigma": 0, "dividend_yield": 0, "dividends": [(0.5, 10)]},
            100 - 100 * np.exp(-0.025),
            1,
        ),
    ],
)
def test_limit(contract, price, delta):
    result = priced(**contract)
    assert result.method == cevjax.MethodUsed.LIMIT
    np.testing.assert_allclose([result.price, result.delta], [[price], [delta]], atol=1e-10)
    assert np.isfinite([result.gamma, result.theta, result.vega, result.rho, result.dalpha]).all()


@pytest.mark.parametrize(
    "contract",
    [
        {"kind": "put", "maturity": 30, "dividend_yield": 0.1},
        {"kind": "put", "strike": 120, "maturity": 40, "rate": 0.01, "dividend_yield": 0.5},
        {"kind": "put", "dividend_yield": 0, "dividends": [(0.5, 10)]},
        {"kind": "call", "dividend_yield": 0, "dividends": [(0.3, 1), (0.5, 10)]},
        {"kind": "put", "strike": 115, "rate": 0.3, "exercise": "european", "dividends": [(0.9, 30)]},
    ],
)
@pytest.mark.slow
def test_a_tiny_sigma_approaches_the_deterministic_price(contract):
    result = priced(verb=cevjax.solve, sigma=[0, 1e-6, 1e-4], **contract)
    assert (result.method[1:] == cevjax.MethodUsed.FIXED_GRID).all()
    np.testing.assert_allclose(result.price[1:], result.price[0], atol=100 * 5e-6, equal_nan=False)


def test_an_empty_batch():
    result = cevjax.greeks(cevjax.Option([], 1, []), cevjax.CEV(100, 0.2, 0, 0.05), error=True)
    assert result.price.shape == result.vega.shape == result.status.shape == result.error.shape == (0,)


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("sigma", [0, 1e-5])
def test_rho_of_a_call_that_is_sure_to_pay(exercise, sigma):
    result = priced("call", 111.205, 111, 1 / 365, sigma, 0, 0, exercise)
    # At a rate of exactly zero an American call has two one-sided derivatives.
    assert abs(result.rho - 111 / 365) < 1e-6 or (exercise, sigma, result.rho) == ("american", 0, 0)


@pytest.mark.parametrize(
    "contract",
    [
        {"kind": "put", "strike": 120, "exercise": "european"},
        {"kind": "call", "strike": 90, "exercise": "european"},
        {"kind": "call", "strike": 90},
        {"kind": "put", "maturity": 30, "dividend_yield": 0.1},
        {"kind": "put", "spot": 1e-9, "exercise": "european", "reference_spot": 100},
        {"kind": "call", "strike": 0, "exercise": "european"},
    ],
)
def test_every_greek_without_volatility_matches_a_bump(contract):
    terms = {"spot": 100, "maturity": 1, "rate": 0.05, "dividend_yield": 0.02, "sigma": 0} | contract

    def slope(of, field, step=1e-6):
        low, high = (priced(**terms | {field: terms[field] + bump}) for bump in (0, step))
        return (getattr(high, of) - getattr(low, of)) / step

    result = priced(**terms)
    expected = [
        slope("price", "spot", 1e-7),
        slope("delta", "spot", 1e-7),
        -slope("price", "maturity"),
        slope("price", "rate"),
    ]
    np.testing.assert_allclose(
        [result.delta, result.gamma, result.theta, result.rho], expected, rtol=1e-4, atol=1e-5
    )
    assert result.vega == result.dalpha == 0


def test_at_the_money_with_no_volatility_delta_and_vega_are_their_limits():
    result = priced("put", sigma=[0, 1e-6], dividend_yield=0.05, exercise="european")
    np.testing.assert_allclose(
        [result.delta[0], result.vega[0]], [result.delta[1], result.vega[1]], rtol=1e-5
    )


def test_the_path_follows_curves_dates_and_proportional_dividends():
    option = cevjax.Option(110, 2, "put", "bermudan", [0.5, 1.5])
    model = cevjax.CEV(100, [0], 0, cevjax.Curve([1, 2], [0.01, 0.05]), dividends=[(1.2, "10%")])
    assert abs(cevjax.price(option, model) - (110 * np.exp(-0.01 - 0.045) - 90)) < 1e-12
