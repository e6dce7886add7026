"""The unit put with its maturity as the unit of time, and the coordinate in which its boundary is smooth."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from cevjax.core.fields import array_module
from cevjax.methods.cev.boundary_integral.kernel import Kernel, Series, kernel
from cevjax.methods.cev.unit_put import UnitPut
from cevjax.numerics.elementary import exprel, larger, logrel

_NEARLY_ZERO = 1e-5  # (B / B(0))^power, where the boundary counts as having reached zero
_TURMOIL = 300.0  # a deviation at which the boundary falls to zero within 1e-5 of the maturity


class Resolution(NamedTuple):
    nodes: int  # of the boundary
    points: int  # of each node's integral
    price_points: int
    newton_steps: int
    series: Series

    @property
    def is_wide(self) -> bool:
        """Whether it is for any skew, and for a boundary that runs into zero."""
        return self.series.is_wide


class Problem(NamedTuple):
    """The boundary B starts at log B(0) = `top`. Its depth is log(B(0) / B).

    The unknown is the gap, (1 - (B / B(0))^power) / power. That is the depth while B stays clear of zero,
    and it reaches 1 / power linearly where B runs into zero.
    """

    r: Array
    q: Array
    sigma: Array  # at the strike
    alpha: Array
    top: Array
    power: Array

    @classmethod
    def of(cls, put: UnitPut) -> Self:
        xp, alpha = array_module(put.spot), put.alpha
        r, q = put.rate * put.maturity, put.dividend_yield * put.maturity
        top = xp.log(xp.where(q > r, r, 1.0) / xp.where(q > r, q, 1.0))
        sigma = put.sigma * xp.sqrt(put.maturity)
        # A steep skew can put r / q where the spot never stays. Starting at that zone's edge does as well.
        edge = xp.log(_TURMOIL / sigma) / xp.where(alpha < -1, alpha, -1.0)
        top = xp.where((alpha < -1) & (top < edge), xp.where(edge > 0, 0.0, edge), top)
        power = xp.where(alpha < -2 / 3, -2 * alpha - 1, xp.where(alpha < 0, -alpha / 2, 0.0))
        return cls(r, q, sigma, alpha, top, power)

    def starting_at_top(self) -> Self:
        """With the yield whose boundary does start at `top`, for the boundary's equation."""
        return self._replace(q=jnp.where(self.q > self.r, self.r * jnp.exp(-self.top), self.q))

    def as_row(self) -> Self:
        """Ready to meet arrays with a row for each point."""
        return jax.tree.map(lambda field: field[None], self)

    @property
    def deviation(self) -> Array:
        """Of log S over the maturity, where the boundary starts."""
        return self.sigma * array_module(self.top).exp(self.alpha * self.top)

    @property
    def widest_gap(self) -> Array:
        return (1 - _NEARLY_ZERO) / larger(self.power, 1e-3)

    def depth(self, gap: Array) -> Array:
        return gap * logrel(-self.power * gap)

    def wait(self, time: Array) -> "Wait":
        carry = (self.r - self.q) * time
        spread = jnp.sqrt(time * exprel(2 * self.alpha * carry))
        return Wait(time, carry, spread, jnp.exp(-self.q * time))

    def kernel(self, log_spot: Array, log_level: Array, wait: "Wait", resolution: Resolution) -> Kernel:
        """For a put struck at the level, which expires after the wait."""
        deviation = self.sigma * jnp.exp(self.alpha * log_spot) * wait.spread
        return kernel(log_spot + wait.carry, log_level, deviation, self.alpha, resolution.series)


class Wait(NamedTuple):
    time: Array
    carry: Array  # log(forward / spot)
    spread: Array  # the forward's standard deviation, over the volatility at the spot
    discount: Array  # at the yield
