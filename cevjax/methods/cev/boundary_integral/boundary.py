"""The exercise boundary, in a coordinate that keeps it smooth where it runs into zero.

That coordinate is the gap, (1 - (B / B(0))^power) / power. It is the depth while B stays clear of zero, and
it reaches 1 / power linearly where B runs into zero. A mild stage takes the depth itself.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from cevjax.core.fields import array_module
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.numerics.elementary import larger, logrel, smaller

_NEARLY_ZERO = 1e-5  # (B / B(0))^power, where the boundary counts as having reached zero
# -alpha times the total volatility, past which the boundary falls to zero within 1e-3 of the maturity. The
# spot is then so seldom between zero and the boundary that the first guess at it serves.
_INSTANT = 30.0


def vanishes_at_once(put: ScaledPut) -> Array:
    return (put.alpha < -0.5) & (-put.alpha * put.volatility(put.top) > _INSTANT)


def with_bounded_start(put: ScaledPut) -> ScaledPut:
    """The volatility at r / q can overflow. Any start from which the boundary vanishes at once will do."""
    xp = array_module(put.top)
    lowest = xp.minimum(xp.log(10 * _INSTANT / put.sigma) / xp.minimum(put.alpha, -1), 0)
    if xp is jnp:
        lowest = lax.stop_gradient(lowest)
    return put._replace(top=xp.where((put.alpha < -1) & (put.top < lowest), lowest, put.top))


def power(put: ScaledPut) -> Array:
    alpha = lax.stop_gradient(put.alpha)  # no result depends on the choice of coordinate
    return jnp.where(alpha < -2 / 3, -2 * alpha - 1, jnp.where(alpha < 0, -alpha / 2, 0.0))


def widest_gap(put: ScaledPut) -> Array:
    return (1 - _NEARLY_ZERO) / larger(power(put), 1e-3)


class Boundary(NamedTuple):
    """Its arrays, and the put's, have a column for each lane."""

    put: ScaledPut
    is_wide: bool
    gaps: Array  # at the nodes, which span the horizon
    horizon: Array  # the time before expiry at which the boundary reaches zero, or else 1

    @classmethod
    def of(cls, put: ScaledPut, unknowns: Array, is_wide: bool) -> Self:
        """The unknowns are the gaps. What the last has past the widest gap shortens the horizon."""
        if not is_wide:
            return cls(put, is_wide, unknowns, jnp.ones_like(put.r))
        widest = widest_gap(put)
        horizon = jnp.exp(-power(put) * larger(unknowns[-1:] - widest, 0))
        return cls(put, is_wide, smaller(unknowns, widest), horizon)

    def log_level(self, gap: Array) -> Array:
        return self.put.top - (gap * logrel(-power(self.put) * gap) if self.is_wide else gap)

    def gap_per_depth(self, gap: Array) -> Array | float:
        return 1 - power(self.put) * gap if self.is_wide else 1.0

    def interpolated(self, square: Array) -> tuple[Array, Array]:
        """log B for a value of the interpolant, which may overshoot, and its derivative in that value."""
        is_free, bounded = square > 1e-30, larger(square, 1e-30)
        if self.is_wide:
            ceiling = widest_gap(self.put) ** 2
            is_free, bounded = is_free & (square < ceiling), smaller(bounded, ceiling)
        gap = jnp.sqrt(bounded)
        return self.log_level(gap), jnp.where(is_free, -0.5, 0.0) / (gap * self.gap_per_depth(gap))
