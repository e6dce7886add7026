"""The accuracy targets, on tables that other solvers made."""

import jax
import numpy as np
import pytest

import cevjax
from experiments import quantlib
from experiments.accuracy import estimate_coverage, load, scaled_errors, typical_and_worst
from experiments.contracts import everyday, objects


def assert_within(table, column, values, typical, worst):
    errors = scaled_errors(table, column, values)
    found = typical_and_worst(errors)
    assert found[0] <= typical and found[1] <= worst, f"{column}: {found}\n{table.iloc[errors.argmax()]}"


# The figures of docs/performance.md, for 95% of the rows and for the worst.
DOCUMENTED = {
    "price": (3.1e-7, 1.3e-6),
    "delta": (2.4e-6, 6.7e-6),
    "gamma": (1.3e-5, 8.1e-5),
    "theta": (2.4e-6, 1.6e-5),
    "vega": (3.5e-6, 1.3e-5),
    "rho": (2.9e-5, 2.4e-4),
    "dalpha": (9.9e-7, 7.9e-6),
    "boundary": (2.7e-5, 6.5e-4),
}
ROOM = 2  # on another processor, a contract at the edge of a check can take another stage


@pytest.mark.parametrize("column", DOCUMENTED)
def test_everyday_contracts(column):
    table, option, model = load("core")
    bounds = ROOM * np.array(DOCUMENTED[column])
    assert_within(table, column, getattr(cevjax.greeks(option, model), column), *bounds)


@pytest.mark.parametrize("method", ["auto", "fixed-grid"])
@pytest.mark.parametrize(
    ("name", "typical", "worst"),
    [
        ("core", 1e-6, 1e-5),
        ("edge", 5e-6, 2e-5),
        ("steep", 5e-6, 2e-5),
        ("dividends", 5e-6, 2e-5),
        ("published", 1, 1),
    ],
)
def test_prices(method, name, typical, worst):
    table, option, model = load(name)
    assert_within(table, "price", cevjax.price(option, model, method), typical, worst)


@pytest.mark.slow
def test_high_accuracy():
    table, option, model = load("core")
    assert_within(table, "price", cevjax.price(option, model, cevjax.Auto("high")), 1e-7, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["core", "edge", "dividends"])
def test_the_error_estimate_covers_the_error_and_is_not_slack(name):
    table, option, model = load(name)
    solution = cevjax.solve(option, model, error=True)
    assert estimate_coverage(table, solution) >= 0.95
    assert (np.asarray(solution.error) / np.maximum(table.spot, table.strike) < 1e-5).all()


@pytest.mark.parametrize(
    (
        "kind",
        "spot",
        "strike",
        "maturity",
        "rate",
        "dividend_yield",
        "sigma",
        "alpha",
        "dividends",
        "expected",
        "tolerance",
    ),
    [
        ("call", 100, 80, 3, -0.05, 0, 0.03, 0, None, 20, 0),
        ("call", 2900, 2800, 28 / 365, 0, 0, 0.2, 0, [(27 / 365, 40)], 124.3031, 2900e-6),
        ("put", 80, 100, 5, -0.005, -0.05, 0.2, 0, None, 21.89485, 100e-6),
        ("put", 450, 440, 0.016, 0.053, 0.015, 0.094, -34, None, 0.3228105, 450e-6),
    ],
)
def test_cases_that_break_other_pricers(
    kind, spot, strike, maturity, rate, dividend_yield, sigma, alpha, dividends, expected, tolerance
):
    model = cevjax.CEV(spot, sigma, alpha, rate, dividend_yield, dividends=dividends)
    assert abs(cevjax.price(cevjax.Option([strike], maturity, kind), model) - expected) <= tolerance


def test_black_scholes_agrees_with_quantlib():
    book = everyday(40, seed=1).assign(alpha=0.0)
    expected = [quantlib.fixed_point(row, "highPrecisionScheme").NPV() for row in book.itertuples()]
    errors = abs(jax.device_get(cevjax.price(*objects(book))) - expected) / np.maximum(book.spot, book.strike)
    assert (errors < 1e-6).all()


@pytest.mark.slow
def test_derivatives_stay_stable_where_the_grid_reaches_infinity():
    option, sigma = cevjax.Option(87.8, 1.7, "call"), 0.486 + np.array([0, -1e-3, 1e-3])
    result = cevjax.greeks(option, cevjax.CEV(100, sigma, -1.22, 0.00929, 0.0427), "moving-grid")
    assert (result.method == cevjax.MethodUsed.MOVING_GRID).all()
    assert abs(result.vega[0] - (result.price[2] - result.price[1]) / 2e-3) < 100 * 2e-5


def test_a_boundary_far_from_the_strike_is_the_same_under_vmap():
    def boundary(strike):
        return cevjax.solve(
            cevjax.Option(strike, 1.71, "call"), cevjax.CEV(100, 0.189, 0.91, 0.0655, 0.0146)
        ).boundary

    strikes = np.array([139.0, 120.0])
    np.testing.assert_array_equal(jax.vmap(boundary)(strikes), boundary(strikes))
    model = cevjax.CEV(100, 0.189, 0.91, 0.0655, 0.0146)
    expected = cevjax.exercise_boundary(cevjax.Option(strikes, 1.71, "call"), model, 0, "fixed-grid")
    np.testing.assert_allclose(boundary(strikes), expected, rtol=1e-2, equal_nan=False)
