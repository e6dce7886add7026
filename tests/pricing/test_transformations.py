import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cevjax
from cevjax import MethodUsed, Status
from cevjax.pricing.batch import batch_of

# One contract for each of the boundary integral, the closed form and the fixed grid.
KINDS, EXERCISES = ["put", "call", "put"], ["american", "european", "american"]
POINT = {
    "strike": 104.0,
    "maturity": 0.8,
    "spot": 100.0,
    "sigma": 0.25,
    "alpha": -0.7,
    "rate": 0.05,
    "dividend_yield": 0.02,
    "amount": 1.5,
    "time": 0.33,
}


def book(strike, maturity, amount, time, **model):
    dividends = cevjax.Dividends(jnp.array([[2.0], [2.0], [1.0]]) ** 3 * time, amount)
    return cevjax.Option(strike, maturity, KINDS, EXERCISES), cevjax.CEV(**model, dividends=dividends)


def prices(point):
    return cevjax.price(*book(**point))


def bumped(function, point, name, step):
    return (function(point | {name: point[name] + step}) - function(point | {name: point[name] - step})) / (
        2 * step
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_every_input_match_bumps(mode):
    assert cevjax.solve(*book(**POINT)).method.tolist() == [
        MethodUsed.BOUNDARY_INTEGRAL,
        MethodUsed.CLOSED_FORM,
        MethodUsed.FIXED_GRID,
    ]
    for name, slope in mode(prices)(POINT).items():
        expected = bumped(prices, POINT, name, 1e-4 * abs(POINT[name]))
        np.testing.assert_allclose(slope, expected, rtol=2e-4, atol=1e-6, err_msg=name, equal_nan=False)


def test_delta_holds_the_reference_spot_and_the_default_moves_it():
    option = cevjax.Option(104, 0.8)
    result = cevjax.greeks(option, cevjax.CEV(100, 0.25, -0.7, 0.05))
    held = jax.grad(
        lambda spot: cevjax.price(option, cevjax.CEV(spot, 0.25, -0.7, 0.05, reference_spot=100))
    )(100.0)
    moved = jax.grad(lambda spot: cevjax.price(option, cevjax.CEV(spot, 0.25, -0.7, 0.05)))(100.0)
    np.testing.assert_allclose(
        [held, moved], [result.delta, result.delta + 0.7 * 0.25 / 100 * result.vega], atol=1e-6
    )


def test_whole_modules_can_be_differentiated():
    option, model = cevjax.Option(104, 0.8), cevjax.CEV(100, 0.25, -0.7, 0.05)
    by_option, by_model = jax.grad(cevjax.price, argnums=(0, 1))(option, model)
    result = cevjax.greeks(option, model)
    np.testing.assert_allclose(
        [by_model.sigma, by_model.rate, -by_option.maturity],
        [result.vega, result.rho, result.theta],
        rtol=1e-4,
    )


@pytest.mark.slow
def test_a_zero_dividend_has_its_one_sided_derivative():
    def put(amount):
        return cevjax.price(
            cevjax.Option(100, 1), cevjax.CEV(100, 0.25, -0.7, 0.05, dividends=[(0.3, amount)]), "fixed-grid"
        )

    assert abs(jax.grad(put)(0.0) - (4 * put(0.01) - put(0.02) - 3 * put(1e-9)) / 0.02) < 2e-3


@pytest.mark.slow
def test_other_outputs_and_second_derivatives():
    def result(point):
        return cevjax.greeks(
            cevjax.Option(104, 0.8, exercise="european"), cevjax.CEV(100, point["sigma"], -0.7, 0.05)
        )

    slopes = jax.jacrev(lambda point: (result(point).delta, result(point).vega))({"sigma": 0.25})
    for name, slope in zip(("delta", "vega"), slopes, strict=True):
        expected = bumped(
            lambda point, name=name: getattr(result(point), name), {"sigma": 0.25}, "sigma", 1e-5
        )
        assert abs(slope["sigma"] - expected) < 1e-5


def test_vmap_equals_broadcasting():
    strikes, sigmas = jnp.array([90.0, 100, 110]), jnp.array([0.1, 0.3])

    def one(strike, sigma):
        return cevjax.price(cevjax.Option(strike, 1), cevjax.CEV(100, sigma, -1, 0.05))

    mapped = jax.vmap(jax.vmap(one, (0, None)), (None, 0))(strikes, sigmas)
    np.testing.assert_allclose(mapped, one(strikes, sigmas[:, None]), rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_failure_reaches_no_other_gradient(mode):
    def both(sigma):
        return cevjax.price(cevjax.Option(100, 1), cevjax.CEV(100, sigma * jnp.array([1, -1]), -1, 0.05))

    vega = cevjax.greeks(cevjax.Option(100, 1), cevjax.CEV(100, 0.2, -1, 0.05)).vega
    np.testing.assert_allclose(mode(both)(0.2), [vega, np.nan], rtol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda sigma: jnp.nansum(both(sigma)))(0.2), vega, rtol=1e-9)


@pytest.mark.slow
def test_under_jit_routing_retries_failures_and_gradients_match_the_plain_call():
    option = cevjax.Option(100, [0, 1, 1, 30, 1], ["put", "call", "put", "put", "put"])

    def total(sigma):
        result = cevjax.solve(option, cevjax.CEV(100, sigma, -2, 0.06))
        return jnp.nansum(result.price), result

    sigmas = jnp.array([[0.2, 0.2, 0.1, 0.45, -1.0], [0.3, 0.3, 0.15, 0.6, np.nan]])
    function = jax.vmap(jax.grad(total, has_aux=True))
    gradient, result = jax.jit(function)(sigmas)
    assert result.method[0].tolist() == [1, 2, 8, 4, 0]
    assert result.status[:, -1].tolist() == [Status.INVALID_INPUT] * 2 and np.isnan(result.price[:, -1]).all()
    plain_gradient, plain = function(sigmas)
    np.testing.assert_allclose(result.price, plain.price, atol=1e-7)
    np.testing.assert_allclose(gradient, plain_gradient, atol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_jit_with_many_directions_and_implied_sigma():
    option, model = cevjax.Option(104, 0.8, exercise="european"), cevjax.CEV(100, 0.25, -0.7, 0.05)

    def implied(model):
        return cevjax.implied_sigma(option, model, 11.0, "closed-form").sigma

    assert eqx.tree_equal(jax.jit(jax.grad(implied))(model), jax.grad(implied)(model), rtol=1e-8, atol=1e-12)


def test_constants_inside_jit_are_priced_while_tracing():
    option, model = cevjax.Option(100, 1), cevjax.CEV(100, 0.2, -1, 0.05)
    assert jax.jit(lambda units: units * cevjax.price(option, model))(2.0) == 2 * cevjax.price(option, model)


def cev(sigma=0.2, rate=0.05, dividends=None):
    return cevjax.CEV(100, sigma, 0, rate, dividends=dividends)


@pytest.mark.parametrize(
    ("exercise", "model", "expected"),
    [
        ("american", cev, "limit boundary_integral"),
        ("european", cev, "limit closed_form"),
        ("american", lambda x: cev(rate=x), "limit closed_form boundary_integral"),
        ("american", lambda x: cev(x, dividends=[(0.5, 1)]), "limit"),
        ("american", lambda x: cev(x, dividends=[(1.5, 1)]), "limit boundary_integral"),
        ("european", lambda x: cev(dividends=[(0.5, x)]), "limit closed_form"),
        ("american", lambda x: cev(x, cevjax.Curve([0.5, 3], [0.04, 0.05])), "limit"),
        ("american", lambda x: cevjax.LocalVolatility(100, lambda t, s: x, 0.05), ""),
        ("american", lambda x: cevjax.LocalVolatility(x, lambda t, s: 0.2, 0.05), "limit"),
    ],
)
def test_jit_compiles_only_the_stages_that_the_constants_allow(exercise, model, expected):
    option = cevjax.Option(100, [1, 2], exercise=exercise)
    (request,) = (
        equation.params["request"]
        for equation in jax.make_jaxpr(lambda x: cevjax.price(option, model(x)))(0.2).eqns
        if "request" in equation.params
    )
    assert {stage.code.name.lower() for stage in request.stages} == {*expected.split(), "fixed_grid"}


def test_a_price_inside_a_compiled_loop():
    def european(sigma):
        option = cevjax.Option(104, 0.8, exercise="european")
        return cevjax.price(option, cevjax.CEV(100, sigma, -0.7, 0.05), "closed-form")

    sigmas = jnp.array([0.2, 0.3])
    looped = jax.jit(lambda sigmas: jax.lax.map(european, sigmas), keep_unused=True)(sigmas)
    np.testing.assert_allclose(looped, european(sigmas), rtol=1e-12, equal_nan=False)


def test_inputs_that_the_compiler_can_fold_to_constants():
    def european():
        option = cevjax.Option(104, 0.8, exercise="european")
        return cevjax.price(option, cevjax.CEV(100, jnp.sqrt(0.04), -0.7, 0.05), "closed-form")

    assert abs(jax.jit(european)() - european()) < 1e-12


def test_a_fresh_closure_shares_its_kernels_and_a_changed_function_does_not():
    def layout(level):
        model = cevjax.LocalVolatility(100, lambda time, spot: level * (spot / 100) ** -0.5, 0.05)
        return batch_of(cevjax.Option(100, 1), model).layout

    assert layout(jnp.array([0.2])) == layout(jnp.array([0.3]))
    assert layout(0.2) == layout(0.2) != layout(0.2 + 1e-16)
