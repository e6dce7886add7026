"""Price, Greeks and boundary from today's values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.coefficients import Instants
from cevjax.methods.grid.march import Equation
from cevjax.methods.grid.nodes import Nodes
from cevjax.numerics.elementary import larger
from cevjax.numerics.free_boundary import boundary_level, theta_clear_of_boundary
from cevjax.numerics.richardson import STRIDES, as_rows, by_lane, extents
from cevjax.numerics.switching import State, inflow
from cevjax.numerics.tables import at_rows, polynomial_through

_AROUND = np.arange(-3, 4, dtype=np.int32)[:, None, None, None]  # five nodes, and a neighbour at each end


class Reading(NamedTuple):
    """In the nodes' units, by grid, spot and lane."""

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    is_exercised: Array
    is_beside_boundary: Array
    boundary: Array  # of the fine grid, by lane; 0 if there is none


def read(
    nodes: Nodes, equation: Equation, state: State, spots: Array, regime: Array, is_date: Array
) -> Reading:
    """`is_date` is true where today is an event, before which the holder may exercise."""

    def in_regime(values: Array) -> Array:
        is_own = np.arange(state.values.shape[2], dtype=np.int32)[None, :, None] == regime[None, None]
        rows = as_rows(jnp.broadcast_to(values, state.values.shape))
        return rows[:, 0] if equation.generator is None else jnp.where(is_own, rows, 0.0).sum(axis=1)

    block, zero = jax.tree.map(lambda x: x[0], equation.blocks), jnp.zeros_like(spots[:1])
    sampled = equation.sampled(nodes, block, Instants(zero, zero, zero.astype(np.int32)))
    level, rate = in_regime(nodes.level), in_regime(by_lane(block.rate))
    variance, drift = (in_regime(x[0]) for x in sampled)
    (constant, slope), is_date = (x[0, 0] for x in nodes.payoff()), is_date[None]
    payoff, first_and_last = constant + slope * level, extents(len(level))
    held = in_regime(state.values)
    excess = (held if state.unmixed is None else jnp.where(is_date, held, in_regime(state.unmixed))) - payoff
    # Where exercise earns nothing, only rounding can make it seem right.
    earns = equation.is_american[None] & (rate * payoff - drift * slope * level > 1e-13 * abs(drift * level))
    rounding = 1e-14 * (level + payoff)
    is_exercised = (payoff > 0) & jnp.where(is_date, excess < -10 * rounding, earns & (excess <= rounding))

    (first, last), fine = (x[:, None, None] for x in first_and_last), first_and_last[0][1]
    edge = jnp.where(is_exercised[: fine - 3], np.arange(fine - 3, dtype=np.int32)[:, None], 0).max(axis=0)
    rows = edge[None] + np.arange(4, dtype=np.int32)[:, None]
    boundary = jnp.where(edge > 0, boundary_level(at_rows(level, rows), at_rows(excess, rows), is_date), 0.0)

    is_passed = slope[None] * (level[:fine, None] - (spots * (1 - 1e-12 * slope))[None]) >= 0
    passed = is_passed.sum(axis=0, dtype=np.int32)
    nearest = (passed[None] - 1 + STRIDES[:, None, None] // 2) // STRIDES[:, None, None]
    around = jnp.clip(first + nearest, first + 3, last - 3)[None] + _AROUND
    is_near_exercised = at_rows(is_exercised, around)
    # Gamma jumps at a boundary, so the stencil keeps clear of it.
    near = (is_near_exercised & ~is_date[None, None]).astype(np.int32)
    around += (larger(near[1], 2 * near[2]) - larger(near[5], 2 * near[4]))[None]
    around = jnp.clip(around, first[None], last[None])
    x, v = at_rows(level, around), at_rows(held, around)

    # Theta is -L V in the grid's own differences. From delta and gamma, its terms would cancel less exactly.
    gaps = jnp.where(x[1:] == x[:-1], 1.0, x[1:] - x[:-1])
    slopes, x, v, stencil = (v[1:] - v[:-1]) / gaps, x[1:-1], v[1:-1], around[1:-1]
    bend = (slopes[1:] - slopes[:-1]) / (gaps[1:] + gaps[:-1])
    rate, variance, drift = (at_rows(table, stencil) for table in (rate, variance, drift))
    theta = rate * v - drift * x * (slopes[:-1] + bend * gaps[:-1]) - variance * x**2 * bend
    if equation.generator is not None:
        theta -= at_rows(in_regime(inflow(equation.generator, state.values)), stencil)
    theta = polynomial_through(x, theta_clear_of_boundary(x, theta, near, boundary), spots[None])[0]
    base = lax.stop_gradient(v[2])  # taken out, to keep the differences' digits
    price, delta, gamma = polynomial_through(x, v - base[None], spots[None])

    is_beside = is_near_exercised[2] != is_near_exercised[4]
    return Reading(base + price, delta, gamma, theta, is_near_exercised[3], is_beside, boundary)
