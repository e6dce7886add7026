"""Fitted orders of the compact operators, their closures and the boundary's one-sided tools."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cevjax.numerics.closures import combined_curvature, one_sided_curvature, robin_curvature
from cevjax.numerics.compact import CompactOperator, cyclic_reduction, interior_rows
from cevjax.numerics.rk4 import RK4
from cevjax.numerics.stepping import march
from cevjax.numerics.taylor import taylor_stencil

CELLS = np.array([40, 80, 160])
GRIDS = {
    "uniform": lambda cells: np.linspace(0, 1, cells + 1),
    "stretched": lambda cells: np.sinh(2 * np.linspace(0, 1, cells + 1)) / np.sinh(2),
}


def fitted_order(errors, counts=CELLS):
    return -np.polyfit(np.log(counts), np.log(np.abs(errors)), 1)[0]


def wave(x, derivative=0):
    return 3.0**derivative * np.sin(3 * x + 0.4 + derivative * np.pi / 2)


def decay(x, derivative=0):
    """exp(-x), which with its derivatives is nothing at the far end of `long_grid`."""
    return (-1.0) ** derivative * np.exp(-x)


def long_grid(h, equal_cells=8):
    widths = np.minimum(h * 1.02 ** np.maximum(np.arange(2000) - equal_cells + 1, 0), 0.5)
    nodes = np.append(0, widths.cumsum())
    return nodes[nodes < 40]


def with_exact_ends(nodes, derivative):
    left, right = interior_rows(nodes, derivative)
    identity = [0, 1, 0]
    operator = CompactOperator(np.vstack([identity, left, identity]), np.pad(right, ((1, 1), (0, 0))))
    source = np.zeros_like(nodes)
    source[[0, -1]] = wave(nodes[[0, -1]], derivative)
    return operator, source


@pytest.mark.parametrize("derivative", [1, 2])
def test_rows_are_exact_for_quartics_on_any_grid(derivative):
    nodes = np.random.default_rng(0).uniform(0.02, 0.3, 12).cumsum()
    quartic = np.polynomial.Polynomial([1, -2, 3, 1, -0.5])
    triples = np.lib.stride_tricks.sliding_window_view(nodes, 3)
    left, right = interior_rows(nodes, derivative)
    residual = (left * quartic.deriv(derivative)(triples) - right * quartic(triples)).sum(axis=1)
    assert np.abs(residual).max() < 1e-10


def test_uniform_rows_are_the_classical_ones():
    nodes = np.array([0.0, 0.5, 1.0])
    np.testing.assert_allclose(np.vstack(interior_rows(nodes, 1)) * 4, [[1, 4, 1], [-6, 0, 6]])
    np.testing.assert_allclose(np.vstack(interior_rows(nodes, 2)) * 10, [[1, 10, 1], [48, -96, 48]])


def test_other_derivatives_are_refused():
    with pytest.raises(ValueError, match="1 or 2"):
        interior_rows(np.arange(5.0), 3)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("derivative", [1, 2])
def test_interior_is_fourth_order(grid, derivative):
    errors = []
    for nodes in map(GRIDS[grid], CELLS):
        operator, source = with_exact_ends(nodes, derivative)
        found = np.asarray(jax.jit(operator)(wave(nodes), source))
        errors.append((found - wave(nodes, derivative))[len(nodes) // 4])
    assert fitted_order(errors) == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("size", [1, 2, 7, 16, 200])
def test_operator_matches_a_dense_solve_on_several_columns(size):
    rng = np.random.default_rng(1)
    left, right = rng.uniform(-1, 1, size=(2, size, 3))
    left[:, 1] += 3
    values, source = rng.normal(size=(2, size, 2))

    def dense(rows):
        return np.diag(rows[1:, 0], -1) + np.diag(rows[:, 1]) + np.diag(rows[:-1, 2], 1)

    expected = np.linalg.solve(dense(left), dense(right) @ values + source)
    found = jax.jit(CompactOperator(left, right))(values, source)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14, equal_nan=False)


def test_the_rounds_of_a_solve_do_not_grow_with_the_grid():
    assert len(cyclic_reduction(np.tile([1.0, 10.0, 1.0], (10_000, 1)))) == 4


def test_a_zero_pivot_is_refused():
    with pytest.raises(ValueError, match="zero pivot"):
        cyclic_reduction(np.array([[0.0, 0.0, 1.0], [1.0, 10.0, 0.0]]))


def test_reverse_mode_applies_the_transpose():
    nodes = GRIDS["stretched"](20)
    operator, _ = with_exact_ends(nodes, 2)
    values, weights = np.random.default_rng(2).normal(size=(2, len(nodes)))
    pulled = jax.jit(jax.grad(lambda values: weights @ operator(values)))(values)
    assert np.asarray(pulled) @ values == pytest.approx(weights @ np.asarray(jax.jit(operator)(values)))


def closed_curvature(closure, nodes):
    """f'' of `decay` from node 0 on; the closures that skip that node get its exact value."""
    x = nodes[:-1]
    if closure == "robin":
        return np.asarray(jax.jit(lambda f: robin_curvature(nodes, f, -f[0]))(decay(x)))
    solve = {
        "combined": lambda f: combined_curvature(nodes, f, -f),
        "one_sided": lambda f: one_sided_curvature(nodes, f),
    }[closure]
    return np.append(1.0, jax.jit(solve)(decay(x)))


@pytest.mark.parametrize(
    ("closure", "node", "order"), [("robin", 0, 3), ("combined", 1, 4), ("one_sided", 1, 4)]
)
def test_closure_order(closure, node, order):
    counts = np.array([15, 30, 60])
    grids = [long_grid(1 / count) for count in counts]
    errors = [closed_curvature(closure, nodes)[node] - decay(nodes[node], 2) for nodes in grids]
    assert fitted_order(errors, counts) == pytest.approx(order, abs=0.15)


def test_reduced_closures_satisfy_the_rows_as_stated():
    h = 0.25
    nodes = long_grid(h)
    f = decay(nodes)
    robin, one_sided = (closed_curvature(closure, nodes) for closure in ("robin", "one_sided"))
    assert robin[:3] @ [5, 2, -1] == pytest.approx(f[:3] @ [-21, 24, -3] / h**2 + 18 / h, abs=1e-11)
    assert one_sided[1:5] @ [14, -5, 4, -1] == pytest.approx(f[:3] @ [12, -24, 12] / h**2, abs=1e-11)


def test_uniform_taylor_stencil_has_the_published_weights():
    weights, first, second = taylor_stencil(np.arange(1.0, 5.0))
    np.testing.assert_allclose(np.append(weights, [first, second]) / -8, [8, -3, 8 / 9, -1 / 8, 25 / 6, 1])


@pytest.mark.parametrize("gammas", [(1, 2, 3, 4), (0.25, 1, 1.5, 3)])
def test_taylor_stencil_gives_the_curvature_to_fourth_order(gammas):
    errors = []
    for offsets in np.outer(1 / CELLS, gammas):
        weights, first, second = taylor_stencil(offsets)
        errors.append((weights @ np.expm1(offsets) - first) / second - 1)
    assert fitted_order(errors) == pytest.approx(4, abs=0.05)


def test_rk4_is_fourth_order():
    def error(steps):
        solution = march(
            lambda t, y, _: -2 * t * y**2,
            jnp.array(1.0),
            0.0,
            1.0,
            first_step=1 / steps,
            controller=diffrax.ConstantStepSize(),
            max_steps=steps,
            solver=RK4(),
        )
        return float(solution.ys[0]) - 0.5

    assert fitted_order([error(40), error(80)], [40, 80]) == pytest.approx(4, abs=0.05)
