"""American puts whose boundary is out of reach and hardly moves, as for most calls on an index.

They have the European price. The boundary's equation would be stiff, and an estimate serves as well.
"""

import jax.numpy as jnp
from jax import Array

from cevjax.core.fields import array_module
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.methods.cev.unit_put import UnitPut, is_constant_american
from cevjax.methods.contract import Contract

_LOG_NEGLIGIBLE_PREMIUM = -23.0  # 1e-10 of the strike
_SHALLOW = 4e-3  # a depth whose estimate puts the boundary within 5e-4
_CLEAR_OF_STRIKE = 6.0  # standard deviations from r / q, beyond which the strike does not move the boundary


def has_distant_boundary(contracts: Contract) -> Array:
    unit = UnitPut.of(contracts)
    xp, put = array_module(unit.spot), ScaledPut.of(unit)
    r, q, _, alpha, top = put
    volatility = put.volatility(top)
    # The premium is at most r times the chance of getting down to r / q, which a Gaussian tail bounds.
    span = xp.log(unit.spot) + r - q - top
    power = xp.where(abs(alpha) > 1e-3, alpha, 1e-3)
    distance = -xp.expm1(-power * span) / (power * volatility * xp.exp(xp.maximum(alpha, 0) * (q - r)))
    is_remote = (span > 0) & (xp.log(r) + (span + q - r - distance**2) / 2 < _LOG_NEGLIGIBLE_PREMIUM)
    is_still = put.depth_far_from_strike() * (1 + abs(alpha) / 10) < _SHALLOW
    is_distant = is_remote & is_still & (-top > _CLEAR_OF_STRIKE * volatility)
    return is_constant_american(contracts) & put.has_one_boundary & is_distant


def distant_boundary(unit: UnitPut) -> Array:
    """The estimate, or 0 for the European puts and those that are never exercised."""
    has_boundary = unit.is_american & (unit.rate > 0)
    # The others get harmless values, so that no NaN reaches a derivative.
    names = "spot", "maturity", "rate", "dividend_yield", "spot_sigma"
    put = ScaledPut.of(unit._replace(**{x: jnp.where(has_boundary, getattr(unit, x), 1.0) for x in names}))
    return jnp.where(has_boundary, jnp.exp(put.top - put.depth_far_from_strike()), 0.0)
