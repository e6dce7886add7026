import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import cevjax
from cevjax import MethodUsed, Status
from cevjax.methods.cev.boundary_integral.kernel import Series, kernel
from experiments.contracts import everyday, objects


def european_put(forward, level, deviation, alpha):
    x = 1 / (alpha * deviation) ** 2
    y, n = x * (forward / level) ** (2 * alpha), 1 / abs(alpha)
    if alpha < 0:
        return level * (1 - special.chndtr(x, n, y)) - forward * special.chndtr(y, 2 + n, x)
    return level * (1 - special.chndtr(y, 2 + n, x)) - forward * special.chndtr(x, n, y)


@pytest.mark.parametrize("alpha", [-20, -2, -0.6, 0.5, 6])
def test_the_kernel_and_its_derivatives_match_scipy_across_both_series(alpha):
    deviation, distance = (
        x.reshape(-1, 1) for x in np.meshgrid(np.geomspace(0.1, 3, 15) / abs(alpha), [-1, 0.1, 1])
    )
    point = np.stack(
        [distance * np.minimum(deviation, 1 / abs(alpha)), 0 * distance - 0.1 / abs(alpha), deviation]
    )

    def exact(shift):
        return european_put(*np.exp(point[:2] + shift[:2]), deviation + shift[2], alpha)

    def ours(point):
        return kernel(*point, jnp.full((1, 1), float(alpha)), Series(4, True))

    step, scale = 1e-5 / abs(alpha), np.exp(point[1])
    np.testing.assert_allclose(
        ours(point).put / scale, exact(np.zeros((3, 1, 1))) / scale, atol=2e-6, equal_nan=False
    )
    for unit in np.eye(3)[..., None, None]:
        slopes = jax.jvp(ours, (point,), (unit + 0 * point,))[1]
        np.testing.assert_allclose(
            slopes.put, (exact(step * unit) - exact(-step * unit)) / (2 * step), atol=3e-5
        )
        for name in ("below", "delta", "mixed"):
            bumped = (getattr(ours(point + step * unit), name) - getattr(ours(point - step * unit), name)) / (
                2 * step
            )
            np.testing.assert_allclose(
                getattr(slopes, name), bumped, atol=1e-4 * abs(bumped).max(), equal_nan=False
            )


def test_the_moving_grid_confirms_it():
    book = everyday(300, seed=5)
    ours, theirs = (cevjax.solve(*objects(book), method) for method in ("boundary-integral", "moving-grid"))
    both = (ours.status == Status.OK) & (theirs.status == Status.OK)
    assert both.mean() > 0.8
    assert (abs(ours.price - theirs.price) / np.maximum(book.spot, book.strike).to_numpy())[both].max() < 1e-5
    assert abs(ours.boundary / theirs.boundary - 1)[both & (ours.boundary > 30)].max() < 1e-2


def test_a_book_and_an_index_chain_seldom_need_the_grid():
    maturity, distance = np.geomspace(0.02, 1.5, 20)[:, None, None], np.linspace(-2, 2, 25)[:, None]
    chain = cevjax.Option(450 * np.exp(distance * 0.125 * maturity**0.5), maturity, ["put", "call"])
    for contracts in (objects(everyday(2000)), (chain, cevjax.CEV(450, 0.125, -5.9, 0.053, 0.015))):
        assert (cevjax.solve(*contracts, "boundary-integral").status != Status.OK).mean() < 0.02


def test_index_puts_at_a_rate_near_zero_stay_off_the_grid():
    # The boundary starts at r / q, where this skew makes the volatility millions.
    option, model = cevjax.Option([90, 100, 110], [[0.1], [2]]), cevjax.CEV(100, 0.2, -6, 0.001, 0.018)
    result = cevjax.solve(option, model)
    assert (result.method == MethodUsed.BOUNDARY_INTEGRAL).all() and (result.boundary == 0).all()
    np.testing.assert_allclose(result.price, cevjax.price(option, model, "fixed-grid"), atol=100 * 5e-6)


def test_a_boundary_that_runs_into_zero():
    option, model = cevjax.Option([80, 100, 130], 3), cevjax.CEV(100, 0.6, -1.5, 0.03)
    result = cevjax.solve(option, model)
    assert (result.method == MethodUsed.BOUNDARY_INTEGRAL).all() and (result.boundary == 0).all()
    np.testing.assert_allclose(result.price, cevjax.price(option, model, "fixed-grid"), atol=100 * 5e-6)
    boundary = cevjax.exercise_boundary(option, model, [2.9, 2.98, 2.99])
    assert (np.diff(boundary) > 0).all()


def test_gamma_and_vega_right_up_to_the_boundary():
    """There the value is the payoff, so the pricing equation gives gamma, and vega vanishes."""
    option = cevjax.Option([100], 1)
    edge = float(cevjax.solve(option, cevjax.CEV(100, 0.25, -0.7, 0.05, 0.02)).boundary[0])
    model = cevjax.CEV(edge * (1 + np.array([1e-9, 1e-6, 1e-4])), 0.25, -0.7, 0.05, 0.02, reference_spot=100)
    result = cevjax.greeks(option, model)
    expected = 2 * (0.05 * 100 - 0.02 * edge) / (model.local_volatility(edge) * edge) ** 2
    np.testing.assert_allclose(result.gamma, expected, rtol=2e-3)
    np.testing.assert_allclose(result.delta, -1, atol=2e-4)
    assert abs(result.vega[0]) < 100 * 2e-5


def test_a_flat_curve_gives_what_a_number_does():
    option = cevjax.Option([90, 110], 1.5)
    flat, plain = (
        cevjax.solve(option, cevjax.CEV(100, 0.2, -1, rate))
        for rate in (cevjax.Curve([1, 2], [0.05] * 2), 0.05)
    )
    assert flat.price.tolist() == plain.price.tolist() and flat.method.tolist() == plain.method.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "alpha"), [(0.25, -0.7), (0.5, -1.8)], ids=["mild", "reaching zero"])
def test_extended_greeks_match_bumps(sigma, alpha):
    def greeks(maturity=1.0, sigma=sigma, dividend_yield=0.02, **options):
        model = cevjax.CEV(100, sigma, alpha, 0.05, dividend_yield)
        return cevjax.greeks(cevjax.Option([90, 110], maturity), model, "boundary-integral", **options)

    def slope(of, **point):
        ((name, value),) = point.items()
        return (
            getattr(greeks(**{name: value + 1e-3}), of) - getattr(greeks(**{name: value - 1e-3}), of)
        ) / 2e-3

    result = greeks(extended=True)
    np.testing.assert_allclose(result.vega, slope("price", sigma=sigma), rtol=1e-4, equal_nan=False)
    np.testing.assert_allclose(result.dividend_rho, slope("price", dividend_yield=0.02), rtol=1e-4)
    np.testing.assert_allclose(result.vanna, slope("delta", sigma=sigma), atol=5e-4)
    np.testing.assert_allclose(result.volga, slope("vega", sigma=sigma), atol=3e-2)
    np.testing.assert_allclose(result.charm, -slope("delta", maturity=1.0), atol=2e-4)
