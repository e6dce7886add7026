"""The boundary's equation, and Newton's method on it. With the kernel at S = B(tau):

    exp(-q tau) delta(1, tau) + q integral of exp(-q u) (delta + L G) = r integral of exp(-q u) G

It is smooth pasting: the put's delta is -1 at the boundary. The residual is the logarithm of the ratio of its
sides, the cost of exercise and the gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.boundary import Boundary, power, vanishes_at_once, widest_gap
from cevjax.methods.cev.boundary_integral.guess import first_guess
from cevjax.methods.cev.boundary_integral.integrands import Integrands
from cevjax.methods.cev.boundary_integral.quadrature import node_points
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.numerics.contraction import combined
from cevjax.numerics.elementary import larger
from cevjax.numerics.elimination import solve_small


class Equations(NamedTuple):
    """A row for each node."""

    residual: Array
    cost: Array
    jacobian: Array  # times the cost, with shape (nodes, nodes, lanes)


def equations(boundary: Boundary, rows: Integrands, sizes: Collocation) -> Equations:
    rule, points, kernel = rules.node_rule(sizes.nodes, sizes.node_points), rows.points, rows.kernel
    # A negative yield's integral changes sides, so that both stay positive.
    paid, earned = larger(rows.q, 0) * points.weight, larger(-rows.q, 0) * points.weight
    in_cost = jnp.where(points.is_european, 1.0, paid), paid * rows.level
    in_gain = earned, rows.r * points.weight + earned * rows.level
    cost, gain = (
        combined(rule.owner.T, rows.yield_discount * (of_delta * kernel.delta + of_mixed * kernel.mixed))
        for of_delta, of_mixed in (in_cost, in_gain)
    )

    # Derivatives of the residual, times the cost: in each point's delta and G, then in its log F and log L.
    ratio = cost / gain
    by_delta, by_mixed = (
        rows.yield_discount * (a - combined(rule.owner, ratio) * b)
        for a, b in zip(in_cost, in_gain, strict=True)
    )
    by_forward = kernel.gamma * (by_delta * rows.level - by_mixed * kernel.level_slope)
    by_level = -by_mixed * kernel.density * kernel.forward_slope
    own = -combined(rule.owner.T, by_forward) / boundary.gap_per_depth(boundary.gaps)
    by_squares = combined(rule.owner_by_basis, by_level * rows.log_level_by_square)
    is_own = np.eye(sizes.nodes, dtype=bool)[..., None]
    jacobian = by_squares.reshape(sizes.nodes, sizes.nodes, -1) * 2 * boundary.gaps[None]
    jacobian += jnp.where(is_own, own[:, None], 0.0)
    if sizes.is_wide:
        # The horizon scales every time and weight.
        by_volatility = by_forward * kernel.forward_slope - by_mixed * kernel.gamma * kernel.cross_slope
        by_log_horizon = combined(
            rule.owner.T,
            (by_delta * kernel.delta + by_mixed * kernel.mixed)
            * (jnp.where(points.is_european, 0.0, jnp.ones_like(paid)) - rows.q * points.time)
            + by_forward * (rows.r - rows.q) * points.time
            + by_volatility * rows.volatility**2 / (2 * rows.growth),
        )
        is_horizon = is_own[-1:] & (boundary.horizon < 1)[None]
        jacobian = jnp.where(is_horizon, -(power(boundary.put) * by_log_horizon)[:, None], jacobian)
    return Equations(jnp.log(ratio), cost, jacobian)


def damped(put: ScaledPut, unknowns: Array, step: Array, sizes: Collocation) -> Array:
    """The unknowns after as much of the step as is safe."""
    highest = 1.5 * unknowns
    if sizes.is_wide:
        # Only the last node may reach zero, and only if alpha lets the boundary get there.
        may_pass = (np.arange(len(step))[:, None] == len(step) - 1) & (put.alpha < -0.5)
        highest = jnp.where(may_pass, highest, jnp.minimum(highest, (unknowns + 3 * widest_gap(put)) / 4))
    return jnp.clip(unknowns + step, unknowns / 2, highest)


def newton(put: ScaledPut, sizes: Collocation) -> Array:
    """The unknowns after a fixed number of steps."""

    def improve(_: Array, unknowns: Array) -> Array:
        boundary = Boundary.of(put, unknowns, sizes.is_wide)
        residual, cost, jacobian = equations(
            boundary, Integrands.of(boundary, node_points(boundary, sizes), sizes), sizes
        )
        return damped(put, unknowns, solve_small(jacobian, -(residual * cost)[:, None])[:, 0], sizes)

    guess = first_guess(put, sizes)
    solved = lax.fori_loop(0, sizes.newton_steps, improve, guess)
    return jnp.where(vanishes_at_once(put), guess, solved) if sizes.is_wide else solved
