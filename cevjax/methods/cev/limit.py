"""Contracts with nothing left to chance: no time, no volatility, or a spot or strike of zero."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.base import Method, UnitPut, UnitValue
from cevjax.status import MethodUsed

# Each of these changes the price by less than 1e-8 of max(spot, strike).
_NO_VOLATILITY = 2e-8
_NO_SPOT = 3e-9
_NO_STRIKE = 1e20


class Limit(Method):
    """The best exercise along the deterministic path of the spot."""

    code: ClassVar[MethodUsed] = MethodUsed.LIMIT
    lanes: ClassVar[int] = 64
    takes_dividends: ClassVar[bool] = True

    def directions_at(self, order: int) -> int:
        return 1  # cheap to run, so one kernel serves all

    def covers(self, put: UnitPut) -> Array:
        growth = put.alpha * (put.rate - put.dividend_yield) * put.maturity
        volatility = put.spot_sigma * jnp.sqrt(put.maturity) * jnp.exp(jnp.clip(growth, 0, 100))
        # With no strike, a call is still an option on what the dividends leave.
        has_no_spot = (put.spot < _NO_SPOT) & ~(put.from_call & put.has_dividends)
        return (volatility < _NO_VOLATILITY) | has_no_spot | (put.spot > _NO_STRIKE)

    def value(self, put: UnitPut) -> UnitValue:
        def with_delta(spot: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda spot: _best_exercise(put, spot), (spot,), (jnp.ones_like(spot),))

        (price, delta), (_, gamma) = jax.jvp(with_delta, (put.spot,), (jnp.ones_like(put.spot),))
        return UnitValue.without_steps(price, delta, gamma)._replace(
            boundary=jnp.where(put.has_dividends, _search_boundary(put), put.boundary_at_expiry),
            is_exercised=(put.maturity == 0) | (put.is_american & (price <= 1 - put.spot)),
        )

    def refined(self) -> Self:
        return self


def _best_exercise(put: UnitPut, spot: Array) -> Array:
    r, q = put.rate, put.dividend_yield

    def until_next(carried: tuple, event: tuple[Array, Array]) -> tuple[tuple, None]:
        (now, level, weight, best), (time, amount) = carried, event
        # Between dividends, the discounted payoff is stationary only where r = q S.
        turns = (r * q > 0) & (r != q) & (level > 0)
        ratio = jnp.where(turns, r, 1.0) / jnp.where(turns, q * level, 1.0)
        turning = jnp.clip(jnp.log(ratio) / jnp.where(turns, r - q, 1.0), 0, time - now)
        for wait in (0.0, lax.stop_gradient(turning), time - now):
            payoff = weight * (jnp.exp(-r * wait) - level * jnp.exp(-q * wait))
            best = jnp.where(put.is_american & (payoff > best), payoff, best)
        level, kept = put.after_dividend(level * jnp.exp(jnp.minimum((r - q) * (time - now), 100)), amount)
        return (time, jnp.minimum(level, 1e60), weight * kept * jnp.exp(-r * (time - now)), best), None

    zero = jnp.zeros_like(spot)
    times = jnp.concatenate([put.dividend_times, put.maturity[None]])
    amounts = jnp.concatenate([put.dividend_amounts, zero[None]])
    (_, level, weight, best), _ = lax.scan(until_next, (zero, spot, zero + 1, zero), (times, amounts))
    return jnp.where(weight * (1 - level) > best, weight * (1 - level), best)


def _search_boundary(put: UnitPut) -> Array:
    put = lax.stop_gradient(put)

    def bisect(i: Array, low: Array) -> Array:
        trial = low + 0.5 ** (i + 1)
        return jnp.where(put.is_american & (_best_exercise(put, trial) <= 1 - trial), trial, low)

    return lax.fori_loop(0, 40 * put.has_dividends.any(), bisect, jnp.zeros_like(put.spot))
