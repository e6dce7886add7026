"""What a boundary gives: the price and its Greeks, and the residuals that show whether it is the true one.

One evaluation of the kernel serves the nodes and the spot, and all first derivatives follow from it by
formula. That keeps the compiled program small.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import pasting, rules
from cevjax.methods.cev.boundary_integral.boundary import Boundary, power, vanishes_at_once
from cevjax.methods.cev.boundary_integral.checks import Residuals
from cevjax.methods.cev.boundary_integral.integrands import Integrands
from cevjax.methods.cev.boundary_integral.quadrature import (
    SpotPoints,
    chebyshev_sum,
    joined,
    node_points,
    spot_points,
)
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.numerics.contraction import combined, total
from cevjax.numerics.elementary import larger
from cevjax.numerics.elimination import solve_small


class Reading(NamedTuple):
    """Each has one row."""

    price: Array
    delta: Array
    gamma: Array
    boundary: Array


class Sensitivities(NamedTuple):
    """Derivatives in the fields of `Integrands.by_parameters`, then the change from a Newton step."""

    price: Array  # (fields + 1, lanes)
    unknowns: Array  # (nodes, fields + 1, lanes)


class Valuation:
    """The integrals at the nodes and at the spot, for given unknowns."""

    def __init__(
        self, put: ScaledPut, spot: Array, unknowns: Array, sizes: Collocation, is_differentiated: bool
    ):
        self._sizes, self._boundary = sizes, Boundary.of(put, unknowns, sizes.is_wide)
        self._node_owner = rules.node_rule(sizes.nodes, sizes.node_points).owner
        self._spot = spot_points(self._boundary, spot, sizes)
        points = joined(node_points(self._boundary, sizes), self._spot.points)
        self._rows = Integrands.of(self._boundary, points, sizes, is_differentiated)
        self._node_rows, self._spot_rows = self._rows.split()
        is_node = points.is_node[:, 0]
        self._owner = np.c_[np.pad(self._node_owner, ((0, (~is_node).sum()), (0, 0))), ~is_node]
        self._equations = pasting.equations(self._boundary, self._node_rows, sizes)

    def read(self) -> tuple[Reading, Residuals]:
        boundary, rows = self._boundary, self._rows
        reading, quadrature = _read(boundary, self._spot, self._spot_rows)
        payoff = 1 - jnp.exp(boundary.log_level(boundary.gaps))
        truncation = combined(
            self._owner.T, rows.kernel.truncation * (jnp.abs(rows.of_put) + jnp.abs(rows.of_below))
        )
        return reading, Residuals(
            value=self._where_solved(combined(self._node_owner.T, self._node_rows.price) - payoff),
            pasting=self._where_solved(self._equations.residual),
            quadrature=quadrature,
            truncation=jnp.concatenate([self._where_solved(truncation[:-1]), truncation[-1:]]),
        )

    def sensitivities(self) -> Sensitivities:
        """By the implicit function theorem."""
        boundary, at, is_node = self._boundary, self._spot, self._rows.points.is_node
        residual, cost, jacobian = self._equations
        of_delta = jnp.where(is_node, 1.0, -at.overshoot)  # at the spot, for the Taylor step
        rows = self._rows.by_parameters(boundary.put, at.spot, ~is_node, of_delta)
        direct = jnp.stack([combined(self._owner.T, by_field) for by_field in rows.values()], axis=1)
        unknowns = -solve_small(jacobian, jnp.concatenate([direct[:-1], (residual * cost)[:, None]], axis=1))
        unknowns = self._where_solved(unknowns)
        through_boundary = (self._price_by_unknowns()[:, None] * unknowns).sum(axis=0)
        return Sensitivities(jnp.pad(direct[-1], ((0, 1), (0, 0))) + through_boundary, unknowns)

    def _where_solved(self, by_node: Array) -> Array:
        """Zero in the lanes that keep their first guess."""
        if not self._sizes.is_wide:
            return by_node
        is_guessed = vanishes_at_once(self._boundary.put)[(None,) * (by_node.ndim - 2)]
        return jnp.where(is_guessed, 0.0, by_node)

    def _price_by_unknowns(self) -> Array:
        boundary, at, rows, nodes = self._boundary, self._spot, self._spot_rows, self._sizes.nodes
        by_square = (
            rows.density * (at.spot - at.overshoot * rows.kernel.forward_slope) * rows.log_level_by_square
        )
        series = jnp.asarray(rules.to_series(nodes)[:, None, :, None], at.place.dtype)
        by_squares = by_square[:, None] * chebyshev_sum(series, at.place[:, None])
        by_gaps = 2 * boundary.gaps * total(by_squares.reshape(len(by_square), -1)).reshape(nodes, -1)
        if not boundary.is_wide:
            return by_gaps
        by_excess = power(boundary.put) * total(by_square * at.growth)[None]
        return jnp.concatenate([by_gaps[:-1], jnp.where(boundary.horizon < 1, by_excess, by_gaps[-1:])])


def _read(boundary: Boundary, at: SpotPoints, rows: Integrands) -> tuple[Reading, Array]:
    """Also the error of the spot's quadrature, on an integral that is known to vanish.

    That is the integral of the derivative in u of (1 - u) times the price's integrand. By the pricing
    equation it holds gamma's integrand, which near the boundary is too singular for the quadrature. There it
    is used to cancel that part, which keeps gamma and its derivatives accurate.
    """
    spot, time, is_european = at.spot, rows.points.time, rows.points.is_european
    half_variance = boundary.put.volatility(rows.points.log_spot[:1]) ** 2 * spot / 2
    by_time = half_variance * rows.curvature + (rows.r - rows.q) * spot * rows.delta - rows.r * rows.price
    by_boundary = spot * rows.density * rows.log_level_by_square * at.growth
    vanishing = jnp.where(is_european, 0.0, (1 - time) * by_time - by_boundary - rows.price)
    price, delta, curvature, error = (
        total(x)[None] for x in (rows.price, rows.delta, rows.curvature, vanishing)
    )
    nearness = larger(1 - at.distance**2, 0)
    gamma = (curvature - nearness * error / half_variance) / spot

    # A Taylor step from where the integrals were taken to the true spot.
    change = -at.overshoot * lax.stop_gradient(gamma)
    edge = jnp.where(boundary.horizon < 1, 0.0, jnp.exp(boundary.log_level(boundary.gaps))[-1:])
    reading = Reading(price - at.overshoot * (delta + change / 2), delta + change, gamma, edge)
    return reading, (1 - nearness) * error


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def value(put: ScaledPut, spot: Array, sizes: Collocation) -> tuple[Reading, Residuals]:
    """For fields with one row. Derivatives of any order come from the converged equations."""
    return Valuation(put, spot, pasting.newton(put, sizes), sizes, is_differentiated=False).read()


@value.defjvp
def _value_jvp(sizes: Collocation, primals: tuple, tangents: tuple) -> tuple:
    (put, spot), (put_change, spot_change) = primals, tangents
    unknowns = _unknowns(put, spot, sizes)
    valuation = Valuation(put, spot, unknowns, sizes, is_differentiated=True)
    (reading, residuals), by_fields = valuation.read(), valuation.sensitivities()

    def read(put: ScaledPut, spot: Array, unknowns: Array) -> Reading:
        boundary = Boundary.of(put, unknowns, sizes.is_wide)
        at = spot_points(boundary, spot, sizes)
        return _read(boundary, at, Integrands.of(boundary, at.points, sizes, is_differentiated=True))[0]

    # Derivatives of delta, gamma and the boundary are left to JAX, which drops them where they are not used.
    _, change = jax.jvp(read, (*primals, unknowns), (*tangents, _along(by_fields.unknowns, put, put_change)))
    price = _along(by_fields.price[None], put, put_change) + reading.delta * spot_change
    return (reading, residuals), (change._replace(price=price), jax.tree.map(jnp.zeros_like, residuals))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _unknowns(put: ScaledPut, spot: Array, sizes: Collocation) -> Array:
    """Newton's answer, for derivatives of second and higher order."""
    return pasting.newton(put, sizes)


@_unknowns.defjvp
def _unknowns_jvp(sizes: Collocation, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    put, spot = primals
    unknowns = _unknowns(put, spot, sizes)
    by_fields = Valuation(put, spot, unknowns, sizes, is_differentiated=True).sensitivities()
    return unknowns, _along(by_fields.unknowns, put, tangents[0])


def _along(by_fields: Array, put: ScaledPut, change: ScaledPut) -> Array:
    change = change._replace(sigma=change.sigma / put.sigma)
    return sum((by_fields[:, i] * field for i, field in enumerate(change)), jnp.zeros_like(by_fields[:, 0]))
