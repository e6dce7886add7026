"""The semi-discrete equations for the value u and its slope w = u_x, in the paper's symbols.

Prices are in units of today's spot. With the boundary s_f and x = ln(S / s_f) > 0,

    u_tau = xi1 u_xx + xi2 w - r u
    w_tau = xi1 w_xx + xi3 u_xx - xi4 w

and u = E - s_f, w = -s_f at x = 0. The state is the array (u, w) on every node but the last, where
both are zero.

The paper has no dividend yield, and the schemes cover none. It enters here only for the derivatives in it.
"""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cevjax.methods.cev.paper.grid import RefinedGrid
from cevjax.methods.cev.unit_put import UnitPut
from cevjax.numerics.closures import combined_curvature, one_sided_curvature, robin_curvature
from cevjax.numerics.fusion import computed_once
from cevjax.numerics.taylor import taylor_stencil

Closure = Literal["combined", "one_sided"]


class FrontFixedPut(eqx.Module):
    """One put as an ODE in t = tau / maturity. `strike` is E, and `sigma` is taken at the spot."""

    strike: Array
    maturity: Array
    rate: Array
    dividend_yield: Array
    sigma: Array
    alpha: Array
    grid: RefinedGrid = eqx.field(static=True)
    closure: Closure = eqx.field(static=True)
    _skew: Array  # the variance at each node over that at the boundary

    def __init__(self, put: UnitPut, grid: RefinedGrid, closure: Closure) -> None:
        # The paper scales by the spot, where a unit put is scaled by the strike.
        self.strike, self.maturity, self.rate = 1 / put.spot, put.maturity, put.rate
        self.dividend_yield, self.sigma, self.alpha = put.dividend_yield, put.spot_sigma, put.alpha
        self.grid, self.closure = grid, closure
        self._skew = jnp.exp(2 * put.alpha * grid.nodes[:-1])

    def at_expiry(self) -> Array:
        """The first state: s_f = E, and nothing to the right of it."""
        return jnp.zeros((2, len(self.grid.nodes) - 1)).at[1, 0].set(-self.strike)

    def boundary(self, state: Array) -> Array:
        """s_f, by value matching."""
        return self.strike - state[0, 0]

    def variance(self, state: Array) -> Array:
        """The local variance at the boundary."""
        return self.sigma**2 * jnp.exp(2 * self.alpha * jnp.log(self.boundary(state)))

    def curvature(self, state: Array) -> Array:
        """u_xx, closed by smooth pasting."""
        return robin_curvature(self.grid.nodes, state[0], -self.boundary(state))

    def boundary_speed(self, state: Array) -> Array:
        """s_f' / s_f, from the slope and curvature at x = 0 of Q = sqrt(u - payoff)."""
        s_f, stencil = self.boundary(state), self.grid.stencil
        x = self.grid.nodes[stencil]
        b, c0, d0 = taylor_stencil(x)
        radicand = jnp.stack([state[0, node] for node in stencil]) - self.strike + jnp.exp(x) * s_f
        # A trial stage can dip below the payoff. The inner `where` keeps the derivative finite.
        q = jnp.where(radicand > 0, jnp.sqrt(jnp.where(radicand > 0, radicand, 1.0)), 0.0)
        variance = self.variance(state)
        income = self.dividend_yield * s_f
        carry = self.rate * self.strike - income
        q_x = jnp.sqrt(carry / variance)
        q_xx = ((b * q).sum() - c0 * q_x) / d0
        xi2 = -variance * (1.5 * q_xx / q_x + self.alpha + income / (2 * carry))
        return xi2 - (self.rate - self.dividend_yield) + variance / 2

    def __call__(self, t: Array, state: Array, args: None) -> Array:
        nodes = self.grid.nodes
        u, w = state
        variance, speed = computed_once(self.variance(state), self.boundary_speed(state))
        xi1 = variance / 2 * self._skew
        xi2 = self.rate - self.dividend_yield + speed - xi1
        xi3 = xi2 + 2 * self.alpha * xi1
        xi4 = self.rate + 2 * self.alpha * xi1
        u_xx = self.curvature(state)
        w_xx = (
            combined_curvature(nodes, w, u) if self.closure == "combined" else one_sided_curvature(nodes, w)
        )
        u_tau = xi1 * u_xx + xi2 * w - self.rate * u
        w_tau = xi1[1:] * w_xx + (xi3 * u_xx - xi4 * w)[1:]
        # w - u = -E at x = 0 holds at every stage if both move alike.
        return self.maturity * jnp.stack([u_tau, jnp.concatenate([u_tau[:1], w_tau])])
