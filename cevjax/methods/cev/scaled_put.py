"""The unit put with its maturity as the unit of time, which leaves four parameters."""

from typing import NamedTuple, Self

from jax import Array

from cevjax.core.fields import array_module
from cevjax.methods.cev.unit_put import UnitPut


class ScaledPut(NamedTuple):
    """In NumPy or JAX. The boundary B starts at log B(0) = `top`, and its depth is log(B(0) / B)."""

    r: Array
    q: Array
    sigma: Array  # the total volatility at the strike
    alpha: Array
    top: Array

    @classmethod
    def of(cls, put: UnitPut) -> Self:
        xp = array_module(put.spot)
        r, q = put.rate * put.maturity, put.dividend_yield * put.maturity
        is_capped = (q > r) & (r > 0)  # just before expiry, exercise pays below the strike and below r / q
        top = xp.log(xp.where(is_capped, r, 1.0) / xp.where(is_capped, q, 1.0))
        return cls(r, q, put.sigma * xp.sqrt(put.maturity), put.alpha, top)

    def volatility(self, log_level: Array) -> Array:
        """The total volatility at a level."""
        return self.sigma * array_module(log_level).exp(self.alpha * log_level)

    @property
    def has_one_boundary(self) -> Array:
        """With r = 0 and a negative yield there is one too, apart from any that absorption makes."""
        return (self.r > 1e-12) | ((self.r == 0) & (self.q < -1e-12))

    def depth_far_from_strike(self, tau: Array | float = 1.0) -> Array:
        """An estimate for q > r: from 0.64 standard deviations near expiry to the perpetual put's depth."""
        xp = array_module(self.top)
        volatility = self.volatility(self.top) * xp.sqrt(tau)
        drift = abs(self.q * tau - self.r * tau) / volatility
        return volatility / (drift + xp.sqrt(drift**2 + 2 * (self.r * tau) + 0.64**-2))
