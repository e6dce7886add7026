"""The order that the extrapolation assumes, Greeks that are hard to read, and the shared kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cevjax
from cevjax.methods.array_method import run_in_program
from cevjax.methods.grid import problem
from cevjax.pricing import host
from cevjax.pricing.batch import batch_of
from cevjax.pricing.inputs import Inputs
from cevjax.runtime import kernel


def test_the_scheme_is_of_second_order():
    option = cevjax.Option([100, 110, 95, 100], 1, ["put", "put", "call", "put"], list("aaae"))
    batch = batch_of(option, cevjax.CEV(100, 0.25, -1, 0.05, dividends=[(0.4, 2)]))
    grid = cevjax.FixedGrid()

    @jax.jit
    def on_three_grids(contracts):
        fixed = problem.outline(
            contracts, contracts.model.spot[None], problem.Resolution(640, 24), run_in_program
        )
        survey, with_model, posed = grid.pose(contracts, fixed)
        return grid.read(posed, grid.sample(with_model, grid.mesh(survey)))[0].price[:, 0]

    fine, middle, coarse = on_three_grids(Inputs.of(batch.layout, batch.leaves, batch.shape).contracts)
    np.testing.assert_allclose(np.log2((coarse - middle) / (middle - fine)), 2, atol=0.25)


@pytest.mark.parametrize("hours", [1, 24, pytest.param(1 / 60, marks=pytest.mark.slow)])
def test_gamma_just_before_an_exercise_date(hours):
    wait, dates, strike = hours / 8760, 2.794 * np.arange(1, 7) / 7, 124.6
    total = 0.16 * wait**0.5
    spots, levels = 102.96 * np.exp(total * np.array([-1, 0, 1])), np.linspace(97, 109, 9)

    def bermudan(spot, elapsed, times):
        option = cevjax.Option(strike, 2.794 - elapsed, "put", "bermudan", np.array(times) - elapsed)
        return cevjax.solve(option, cevjax.CEV(spot, 0.16, 0, 0.033, 0.002))

    # The value of holding past the date is smooth. The lognormal density's own gamma does the rest.
    held = np.polynomial.Polynomial.fit(levels, np.asarray(bermudan(levels, wait, dates).price), 4)
    z = np.linspace(-7, 7, 20_001)
    ends = spots[:, None] * np.exp(0.031 * wait - total**2 / 2 + total * z)
    weights = stats.norm.pdf(z) * (z * z - 1 - z * total) / (spots[:, None] * total) ** 2
    expected = np.trapezoid(np.maximum(held(ends) + ends - strike, 0) * weights, z)
    np.testing.assert_allclose(bermudan(spots, 0, [wait, *dates]).gamma, expected, rtol=0.02)


def test_theta_where_its_terms_all_but_cancel():
    # The first put is as good as perpetual. The second's theta is from an independent complementarity grid.
    model = cevjax.CEV([100, 78], [0.028, 0.0956], [-1, -11.3], [0.076, 0.078], reference_spot=100)
    option = cevjax.Option([100.38, 97.5], np.array([1.27, 0.343]))
    theta = cevjax.solve(option, model, "fixed-grid").theta
    assert (theta <= 0).all()
    assert (abs(theta - np.array([0, -0.070])) < np.array([2e-5, 3e-5]) * 100 / option.maturity).all()


def test_theta_beside_the_boundary_matches_the_boundary_integrals():
    option, sigma = cevjax.Option(100, np.array([0.1, 0.5, 1, 2])), np.array([0.45, 0.3, 0.2, 0.35])

    def solved(spot, method=None):
        return cevjax.solve(option, cevjax.CEV(spot, sigma, -0.5, 0.06, reference_spot=100), method)

    totals = np.array([0.005, 0.01, 0.02, 0.04, 0.08])[:, None] * sigma * np.sqrt(option.maturity)
    spots = np.asarray(solved(100).boundary) * (1 + totals)
    errors = abs(solved(spots, "fixed-grid").theta - solved(spots).theta) * option.maturity / 100
    assert errors.max() < 1e-4 and errors[0].max() < 3e-5  # from docs/grid.md


def compiled_by(call):
    before = set(kernel._kept)
    call()
    return {key.kernel._identity[0].__name__ for key in set(kernel._kept) - before}


def test_a_new_function_or_schedule_compiles_only_its_sampling():
    def price(bend, count):
        def volatility(time, level):
            return jnp.where(time < 0.3, 0.2, 0.3) * bend(level / 100)

        volatility.is_piecewise_constant, times = True, np.linspace(0.05, 0.95, count)
        curve, dividends = cevjax.Curve(times, 0.03 + times / 50), cevjax.Dividends(times, 1 / count)
        model = cevjax.LocalVolatility(100, volatility, curve, dividends=dividends, jump_times=[0.3, *times])
        assert np.isfinite(cevjax.price(cevjax.Option(100, 1), model))

    price(lambda x: x**-0.5, 2)
    assert compiled_by(lambda: price(lambda x: 1 + jnp.tanh(1 - x) / 2, 11)) == {"tabulate", "sample"}


def test_a_piecewise_constant_volatility_prices_as_its_mean_variance():
    def volatility(time, level):
        return jnp.where((time > 0.1) & (time < 0.104), 1.5, 0.2)  # an earnings day

    volatility.is_piecewise_constant, volatility.jump_times = True, [0.1, 0.104]
    option, mean = cevjax.Option([90, 100, 110], 0.25, "put", "european"), 0.04 + (2.25 - 0.04) * 0.004 / 0.25
    expected = cevjax.price(option, cevjax.CEV(100, mean**0.5, 0, 0.05))
    np.testing.assert_allclose(
        cevjax.price(option, cevjax.LocalVolatility(100, volatility, 0.05)), expected, atol=5e-4
    )


@pytest.mark.slow
def test_a_rough_gamma_gets_the_last_grid_and_a_price_alone_does_not(monkeypatch):
    option = cevjax.Option(120.97, 1.7545)
    model = cevjax.CEV(100, 0.16856, -1.5213, 0.05507, dividends=[(0.1 + i / 4, 0.6) for i in range(12)])
    stages, solved = [], host._solved
    monkeypatch.setattr(host, "_solved", lambda *given: stages.append(given[1]) or solved(*given))
    last = cevjax.FixedGrid().stages()[-1]
    price = cevjax.price(option, model)
    assert last not in stages
    whole = cevjax.solve(option, model)
    assert last in stages and np.isfinite(whole.gamma)
    assert abs(price - whole.price) < 1e-5 * option.strike
