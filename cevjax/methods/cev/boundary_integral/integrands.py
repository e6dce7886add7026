"""What is integrated. With L = B(tau - u), and the kernel at a spot S and a time u ahead,

    price(S, tau) = exp(-r tau) Pi(1, tau) + the integral from 0 to tau of exp(-r u) (q Pi + (r - q L) below)

The European term is one more row of the same sum, with L = 1.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.methods.cev.boundary_integral.boundary import Boundary
from cevjax.methods.cev.boundary_integral.kernel import ForwardPut, forward_put
from cevjax.methods.cev.boundary_integral.quadrature import Points
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.numerics.elementary import exprel
from cevjax.numerics.fusion import computed_once


class Integrands(NamedTuple):
    """A row for each point. The properties are the rows' shares of what they name."""

    points: Points
    r: Array
    q: Array
    level: Array  # L
    log_level_by_square: Array
    growth: Array  # the forward's variance, over that at the spot's volatility
    volatility: Array  # the total volatility of the forward
    yield_discount: Array
    kernel: ForwardPut
    kernel_by_alpha: ForwardPut | None  # at a fixed total volatility; only if it is to be differentiated

    @classmethod
    def of(
        cls, boundary: Boundary, points: Points, sizes: Collocation, is_differentiated: bool = False
    ) -> Self:
        put, time = boundary.put, points.time
        log_level, by_square = boundary.interpolated(points.square)
        log_level = jnp.where(points.is_european, 0.0, log_level)
        carry = (put.r - put.q) * time
        growth = exprel(2 * put.alpha * carry)
        volatility = jnp.exp(put.alpha * points.log_spot) * (put.sigma * jnp.sqrt(time * growth))
        kernel = partial(
            forward_put,
            points.log_spot + carry,
            log_level,
            volatility,
            terms=sizes.terms,
            is_wide=sizes.is_wide,
            is_unrolled=not is_differentiated,
        )
        if is_differentiated:
            values, by_alpha = jax.jvp(kernel, (put.alpha,), (jnp.ones_like(put.alpha),))
        else:
            values, by_alpha = kernel(put.alpha), None
        r, q, level = jnp.broadcast_arrays(put.r, put.q, jnp.exp(log_level))
        return cls(
            points, r, q, level, by_square, growth, volatility, jnp.exp(-put.q * time), values, by_alpha
        )

    def split(self) -> tuple[Self, Self]:
        """The nodes' rows, and the spot's."""
        count = int(self.points.is_node.sum())
        return jax.tree.map(lambda x: x[:count], self), jax.tree.map(lambda x: x[count:], self)

    @property
    def of_put(self) -> Array:
        return jnp.where(self.points.is_european, 1.0, self.points.weight * self.q)

    @property
    def of_below(self) -> Array:
        return self.points.weight * (self.r - self.q * self.level)

    @property
    def discount(self) -> Array:
        return jnp.exp(-self.r * self.points.time)

    @property
    def price(self) -> Array:
        return self.discount * (self.of_put * self.kernel.put + self.of_below * self.kernel.below)

    @property
    def delta(self) -> Array:
        return self.yield_discount * (
            self.of_put * (self.kernel.delta - 1) - self.of_below * self.kernel.mixed
        )

    @property
    def curvature(self) -> Array:
        """S times gamma."""
        kernel = self.kernel
        return (
            self.yield_discount
            * kernel.gamma
            * (self.of_put * self.level + self.of_below * kernel.level_slope)
        )

    @property
    def density(self) -> Array:
        """The price's derivative in log L, over S."""
        return self.yield_discount * self.of_below * self.kernel.density

    def by_parameters(
        self, put: ScaledPut, spot: Array, of_price: np.ndarray, of_delta: Array
    ) -> dict[str, Array]:
        """Derivatives of a sum of price and delta in r, q, log sigma, alpha and top, at fixed gaps.

        Only rows at `spot` may count a price. A node's row counts the call's delta, as its equation does, and
        its spot moves with the boundary. Without `kernel_by_alpha` there is only the one in log sigma.
        """
        points, kernel, by_alpha = self.points, self.kernel, self.kernel_by_alpha
        time, weight, level = points.time, points.weight, self.level
        in_price, in_delta = jnp.where(of_price, self.discount, 0.0), of_delta * self.yield_discount
        at_spot = jnp.where(of_price, spot, 0.0)

        def by_weights(kernel: ForwardPut, delta: Array) -> tuple[Array, Array]:
            return in_price * kernel.put + in_delta * delta, in_price * kernel.below - in_delta * kernel.mixed

        delta = kernel.delta - jnp.where(points.is_node, 0.0, jnp.ones_like(time))
        by_put, by_below = by_weights(kernel, delta)
        delta_share = in_delta * (self.of_put * delta - self.of_below * kernel.mixed)
        by_forward = at_spot * self.delta + of_delta * self.curvature
        by_level = self.density * (at_spot + of_delta * kernel.forward_slope)
        by_volatility = self.volatility**2 * (  # in its logarithm
            self.curvature * (at_spot + of_delta * kernel.forward_slope)
            + in_delta * self.of_below * kernel.gamma * kernel.cross_slope
        )
        (by_volatility,) = computed_once(by_volatility)
        if by_alpha is None:
            return {"sigma": by_volatility}
        carry = (self.r - self.q) * time
        growth_slope = _log_exprel_slope(2 * put.alpha * carry, self.growth)
        (by_carry,) = computed_once(by_forward + put.alpha * ((growth_slope - 1) * by_volatility))
        put_by_alpha, below_by_alpha = by_weights(by_alpha, by_alpha.delta)
        at_fixed_volatility = self.of_put * put_by_alpha + self.of_below * below_by_alpha
        return {
            "r": weight * by_below + time * (by_carry - jnp.where(of_price, self.price, 0.0)),
            "q": weight * (by_put - level * by_below) - time * (by_carry + delta_share),
            "sigma": by_volatility,
            "alpha": at_fixed_volatility + by_volatility * (points.log_spot + carry * growth_slope),
            "top": by_level + jnp.where(points.is_node, by_forward, 0.0),
        }


def _log_exprel_slope(x: Array, exprel_x: Array) -> Array:
    is_small = jnp.abs(x) < 0.1
    series = 1 / 2 + x * (1 / 12 - x * x / 720)
    return jnp.where(is_small, series, 1 - (exprel_x - 1) / (jnp.where(is_small, 1.0, x) * exprel_x))
