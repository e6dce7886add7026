"""The put in the coordinate z = (1 - S^-alpha) / (alpha sigma), in which the diffusion is 1.

Time is in units of the maturity. A price follows V_tau = V_zz / 2 + b V_z - r V, where
b = (r - q) / v - (1 + alpha) v / 2. The local volatility v has 1 / v linear in z, with slope -alpha.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cevjax.methods.cev.moving_grid.boundary_call import forward_call
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.methods.cev.unit_put import UnitPut
from cevjax.numerics.elementary import exprel


class Front(NamedTuple):
    """What is known at the exercise boundary. Derivatives are in z."""

    volatility: Array  # v
    gap: Array  # g = 1 - S - European, which the premium equals there
    gap_slope: Array
    gap_curvature: Array
    gap_third: Array
    carry: Array  # c = r - q S, what exercising earns per unit of time
    carry_slope: Array


class Problem(NamedTuple):
    """A `ScaledPut`, whose boundary starts at `log_limit`. `depth` is how far below that it lies in log S."""

    r: Array
    q: Array
    sigma: Array
    alpha: Array
    log_limit: Array
    limit_volatility: Array

    @classmethod
    def of(cls, put: UnitPut) -> "Problem":
        scaled = ScaledPut.of(put)
        return cls(*scaled, scaled.volatility(scaled.top))

    def volatility(self, depth: Array) -> Array:
        return self.limit_volatility * jnp.exp(-self.alpha * depth)

    def drift(self, volatility: Array) -> Array:
        """b, where the local volatility is `volatility`."""
        return (self.r - self.q) / volatility - (1 + self.alpha) / 2 * volatility

    def front(self, depth: Array, tau: Array, near_expiry: bool = False) -> Front:
        r, q, sigma, alpha, log_limit, _ = self
        spot, growth = jnp.exp(log_limit - depth), (r - q) * tau
        variance = sigma**2 * tau * exprel(-2 * alpha * growth)
        call = forward_call(log_limit - depth + growth, variance, alpha, hankel_only=near_expiry)

        # Through parity, since 1 - S - put would lose the digits of a small r tau. These are in log S.
        interest, income = (-jnp.expm1(-r * tau), -spot * jnp.expm1(-q * tau))
        first = -income - (1 - interest) * call.delta
        second = first - (1 - interest) * call.gamma
        third = second - (1 - interest) * call.gamma_slope
        volatility = self.volatility(depth)
        return Front(
            volatility=volatility,
            gap=interest - income - (1 - interest) * call.price,
            gap_slope=volatility * first,
            gap_curvature=volatility**2 * (second + alpha * first),
            gap_third=volatility**3 * (third + 3 * alpha * second + 2 * alpha**2 * first),
            carry=r - q * spot,
            carry_slope=-q * spot * volatility,
        )
