from functools import partial

import jax
import numpy as np
import pytest
from scipy import special

import cevjax
from cevjax import MethodUsed, Status
from cevjax.methods.cev.boundary_integral.kernel import forward_put
from cevjax.methods.method import PRICE_JUMP
from experiments.accuracy import load, scaled_errors
from experiments.contracts import everyday, objects, steep

NAME = "boundary-integral"
kernel = jax.jit(partial(forward_put, terms=4, is_wide=True))


def european_put(forward, level, deviation, alpha):
    x = 1 / (alpha * deviation) ** 2
    y, n = x * (forward / level) ** (2 * alpha), 1 / abs(alpha)
    if alpha < 0:
        return level * (1 - special.chndtr(x, n, y)) - forward * special.chndtr(y, 2 + n, x)
    return level * (1 - special.chndtr(y, 2 + n, x)) - forward * special.chndtr(x, n, y)


@pytest.mark.parametrize("alpha", [-20, -2, -0.6, 0.5, 6])
def test_the_kernel_and_its_derivatives_match_scipy_across_both_series(alpha):
    volatility, distance = (
        x.reshape(-1, 1) for x in np.meshgrid(np.geomspace(0.1, 3, 15) / abs(alpha), [-1, 0.1, 1])
    )
    width = np.minimum(volatility, 1 / abs(alpha))
    forward, level = np.exp(distance * width), np.exp(0 * distance - 0.1 / abs(alpha))
    df, dl = 1e-3 * width * forward, 1e-3 * width * level

    def exact(i, j):
        moved = forward + i * df
        return european_put(moved, level + j * dl, volatility * (moved / forward) ** alpha, alpha)

    ours = kernel(np.log(forward), np.log(level), volatility, np.full((1, 1), float(alpha)))
    mixed = (exact(1, -1) + exact(-1, 1) - exact(1, 1) - exact(-1, -1)) / (4 * df * dl)
    gamma, density = (exact(*step) - 2 * exact(0, 0) + exact(*-step) for step in np.eye(2))
    # In natural units, to the accuracy of a price, a delta and a gamma.
    for name, expected, bound in [
        ("put", exact(0, 0), 2e-6 * level),
        ("below", (exact(0, 1) - exact(0, -1)) / (2 * dl), 1e-4),
        ("delta", 1 + (exact(1, 0) - exact(-1, 0)) / (2 * df), 1e-4),
        ("mixed", mixed, 1e-3 / (width * forward)),
        ("gamma", gamma / df**2 * forward / level, 1e-3 / (width * level)),
        ("density", density / dl**2 * level / forward, 1e-3 / (width * forward)),
    ]:
        assert (abs(getattr(ours, name) - expected) < bound).all(), name


def test_the_moving_grid_confirms_it():
    book = everyday(300, seed=5)
    ours, theirs = (cevjax.solve(*objects(book), method) for method in (NAME, "moving-grid"))
    both = (ours.status == Status.OK) & (theirs.status == Status.OK)
    assert both.mean() > 0.5  # enough to compare
    assert (abs(ours.price - theirs.price) / np.maximum(book.spot, book.strike).to_numpy())[both].max() < 1e-5
    assert abs(ours.boundary / theirs.boundary - 1)[both & (ours.boundary > 30)].max() < 1e-2


def test_a_false_boundary_is_refused():
    table, *_ = load("steep")
    result = cevjax.solve(*objects(table), NAME)
    errors = scaled_errors(table, "price", result.price)
    assert ((errors < 1e-5) | (result.status == Status.NOT_CONVERGED)).all()


def test_on_its_reported_boundary_a_steep_put_is_worth_its_payoff():
    book = steep(600, seed=3).assign(reference_spot=100.0)
    book["spot"] = np.asarray(cevjax.solve(*objects(book), NAME).boundary)
    book = book[book.spot > 0]
    time_value = cevjax.price(*objects(book), "fixed-grid") - (book.strike - book.spot).to_numpy()
    assert len(book) > 100 and (time_value < PRICE_JUMP * book.strike.to_numpy()).all()


def test_theta_beside_a_steep_puts_boundary():
    model = cevjax.CEV(78, 0.0956, -11.3, 0.078, reference_spot=100)
    theta = cevjax.solve(cevjax.Option([97.5], 0.343), model).theta
    assert theta < 0 and abs(theta + 0.070) < 1e-4 * 97.5 / 0.343  # from docs/grid.md


def test_rho_and_vega_on_a_boundary_about_to_reach_zero_vanish_or_are_refused():
    option = cevjax.Option([87.3766], 0.367776)
    model = partial(cevjax.CEV, sigma=0.314882, alpha=-1.51537, rate=0.0357393, reference_spot=120.117)
    result = cevjax.greeks(option, model(cevjax.solve(option, model(100.0), NAME).boundary * 1.0005), NAME)
    assert result.status == Status.NOT_CONVERGED or (abs(result.rho) < 87e-3 and abs(result.vega) < 87 * 3e-4)


def test_index_calls_have_the_european_price_and_a_boundary():
    option, model = cevjax.Option([90, 100, 110], 0.5, "call"), cevjax.CEV(100, 0.125, -6, 0.053, 0.015)
    default, named, grid = (cevjax.solve(option, model, method) for method in (None, NAME, "fixed-grid"))
    assert (default.method == MethodUsed.CLOSED_FORM).all()
    assert (named.method == MethodUsed.BOUNDARY_INTEGRAL).all() and (named.price == default.price).all()
    np.testing.assert_allclose(default.price, grid.price, atol=100 * 5e-6, equal_nan=False)
    # The volatility is all but zero up there, so the boundary stays where it starts.
    np.testing.assert_allclose(default.boundary, option.strike * 0.053 / 0.015, rtol=5e-4, equal_nan=False)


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


def test_a_curve_that_is_flat_over_the_life_gives_what_a_number_does():
    option = cevjax.Option([90, 110], [[1.5], [2.5]])
    curved, plain = (
        cevjax.solve(option, cevjax.CEV(100, 0.2, -0.5, rate), NAME)
        for rate in (cevjax.Curve([1, 2, 3], [0.05, 0.05, 0.08]), 0.05)
    )
    np.testing.assert_allclose(curved.price[0], plain.price[0], rtol=1e-10, equal_nan=False)
    assert (curved.status[1] == Status.OUTSIDE_DOMAIN).all()


def test_first_derivatives_match_bumps():
    """They have formulas of their own. The lanes: mild, starting at r / q, wide, reaching zero, at zero."""
    terms = {
        "sigma": np.array([0.25, 0.25, 0.3, 0.5, 0.2]),
        "alpha": np.array([-0.7, 0.5, 3.0, -1.8, -6.0]),
        "rate": np.array([0.05, 0.02, 0.05, 0.05, 0.005]),
        "dividend_yield": np.array([-0.01, 0.03, 0.02, 0.06, 0.03]),
    }

    def price(terms):
        return cevjax.price(cevjax.Option(110, 1), cevjax.CEV(100, **terms), NAME)

    for name, slopes in jax.grad(lambda terms: price(terms).sum())(terms).items():
        up, down = (price(terms | {name: terms[name] + step}) for step in (1e-5, -1e-5))
        np.testing.assert_allclose(slopes, (up - down) / 2e-5, atol=100 * 1e-5, equal_nan=False, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "alpha", "income"), [(0.2, 0, 0), (0.25, -0.7, 0.02), (0.3, 2.5, 0.03)])
def test_extended_greeks_within_a_tenth_of_a_standard_deviation_of_the_boundary(sigma, alpha, income):
    def greeks(spot, maturity=1.0, sigma=sigma, **options):
        model = cevjax.CEV(np.atleast_1d(spot), sigma, alpha, 0.05, income, reference_spot=100)
        return cevjax.greeks(cevjax.Option(100, maturity), model, NAME, **options)

    def slope(of, spot, **point):
        ((name, value),) = point.items()
        up, down = (getattr(greeks(spot, **{name: value + step}), of) for step in (1e-5, -1e-5))
        return (up - down) / 2e-5

    edge = float(greeks(100.0).boundary[0])
    spots = edge * np.exp(sigma * (edge / 100) ** alpha * np.array([1e-6, 5e-4, 2e-3, 0.008, 0.03, 0.1]))
    result = greeks(spots, extended=True)
    # Delta stays -1 and vega 0 along the boundary, which ties each Greek there to the boundary's own motion.
    by_sigma, by_maturity = slope("boundary", 100.0, sigma=sigma), slope("boundary", 100.0, maturity=1.0)
    gamma = 2 * (5 - income * edge) / (sigma * (edge / 100) ** alpha * edge) ** 2
    for name, on_boundary, bumped in [
        ("charm", gamma * by_maturity, -slope("delta", spots[2:], maturity=1.0)),
        ("vanna", -gamma * by_sigma, slope("delta", spots[2:], sigma=sigma)),
        ("volga", gamma * by_sigma**2, slope("vega", spots[2:], sigma=sigma)),
    ]:
        expected = np.r_[on_boundary, on_boundary, bumped]
        bound = 1e-2 if name == "charm" else 1e-2 * abs(expected)  # as docs/methods.md has them
        assert (abs(getattr(result, name) - expected) < bound).all(), name
    assert abs(result.dividend_rho[0]) < 100 * 1e-4
    if alpha == 0:
        np.testing.assert_allclose(greeks([80.9, 81.0], extended=True).charm, -0.169, atol=1e-3)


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
