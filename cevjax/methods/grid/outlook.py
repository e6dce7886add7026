"""Where the drift and the dividends take the spot, and when the mesh must move with it. NumPy or JAX.

Where the drift outruns diffusion, a mesh that stood still would smear every kink that it carries.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.fields import array_module
from cevjax.methods.contract import Contract
from cevjax.methods.grid.coefficients import Instants
from cevjax.numerics.elementary import clipped, exprel, larger
from cevjax.numerics.tables import first_crossing

FAR = 22.0  # in log S: this far from the spot and the strike, the value is a straight line
OUTRUN = 4.0  # standard deviations by which the drift must lead before the mesh follows it
HORIZON = 15.0  # times 1 / rate: discounting leaves nothing of what comes later
_LIFE = (np.arange(8)[:, None] + 0.5) / 8
_PATH = np.append(np.geomspace(1e-7, 1e-3, 6, endpoint=False), np.geomspace(1e-3, 1, 27))[:, None]
_PATH_STEPS = 32


class Outlook(NamedTuple):
    """What the mesh must know of each lane. Places are log(S / spot)."""

    maturity: Array
    side: Array  # the slope of the payoff
    is_american: Array
    strike: Array
    limit: Array  # the exercise boundary at expiry, K r / q; the strike if there is none
    near_zero: Array  # a put's boundary before a dividend that outweighs the interest until then, or NaN
    drift: Array  # the mean growth of the level
    decay: Array  # the mean decay of a value deep in the money
    time_that_matters: Array  # until the horizon, or until the drift has carried the spot far away
    first_event: Array  # the time to it
    cash: Array  # all the dividends, over the spot
    fractions: Array

    @classmethod
    def of(cls, contracts: Contract, spot: Array, strike: Array) -> Self:
        option, maturity, xp = contracts.option, contracts.maturity, array_module(spot)
        rates, yields = contracts.rates(_LIFE * maturity[None])
        rates, side = rates.mean(axis=1), xp.where(option.is_call, 1.0, -1.0)
        drift = (rates - yields).mean(axis=0) * (0.0 if contracts.has_drift else 1.0)
        decay = rates.mean(axis=0) - xp.where(option.is_call, drift, 0.0)
        both_earn = option.is_american & (rates[0] > 0) & (yields[0] > 0)
        ratio = xp.where(both_earn, rates[0], 1.0) / xp.where(both_earn, yields[0], 1.0)
        moneyness = xp.log(strike / spot)
        limit = moneyness + side * xp.clip(side * xp.log(ratio), 0, FAR)
        ends_in_exercise = option.is_american & (side * drift > 0) & (decay > 0)
        travel = xp.where(ends_in_exercise, xp.maximum(side * limit, 0) + 1, FAR + abs(limit))
        last = xp.minimum(_horizon(maturity, decay), travel / xp.maximum(abs(drift), 1e-15))

        times, amounts, fractions = contracts.payments
        due = xp.where(amounts > 0, times, maturity[:, None]).min(axis=1, initial=np.inf)
        interest = strike * rates[0] * xp.minimum(due, maturity)
        waits = (interest > 0) & (interest < xp.where(times == due[:, None], amounts, 0.0).sum(axis=1))
        waits &= option.is_american & ~option.is_call
        near_zero = xp.maximum(xp.log(xp.where(waits, interest / spot, np.nan)), -FAR / 2)
        events = xp.concatenate([times, contracts.exercise_times, contracts.jump_times], axis=1)
        first = xp.minimum(xp.where(events > 0, events, np.inf).min(axis=1, initial=np.inf), maturity)
        totals = amounts.sum(axis=1) / spot, fractions.sum(axis=1)
        fields = maturity, side, option.is_american, moneyness, limit, near_zero, drift, decay, last, first
        return cls._make([*fields, *totals])

    def window(self, volatility_at: Callable[[Instants, Array], Array]) -> Array:
        """Rows for when the mesh starts to move, when it stops, and the horizon; or else the maturity."""
        xp, last = array_module(self.drift), self.time_that_matters
        speed, times = xp.maximum(abs(self.drift), 1e-15)[None], _PATH * last[None]
        halfway = Instants(last[None] / 2, 0 * last[None], xp.zeros((1, len(last)), np.int32))
        along = volatility_at(halfway, self.drift[None] * times)[0]
        log_variance = 2 * xp.log(xp.clip(xp.nan_to_num(along), 1e-15, 1e15))
        # Judged by the volatility halfway along, since the process lags where that falls.
        lead = xp.log(speed**2 * 2 * times / OUTRUN**2) - log_variance
        start = 2 * first_crossing(times, lead, self.maturity)
        # Where the path climbs into a volatility that matches the drift, the process stays.
        rise = xp.diff(log_variance, axis=0) / (2 * speed * xp.diff(times, axis=0))
        matched = log_variance[1:] + xp.log(xp.clip(rise, 1, 100) / speed)
        stop = first_crossing(times[1:], xp.where(times[1:] > start[None], matched, -1.0), last)
        moving = (xp.where(start < 0.8 * stop, time, self.maturity) for time in (start, stop))
        return xp.stack([*moving, _horizon(self.maturity, self.decay)])


def _horizon(maturity: Array, decay: Array) -> Array:
    xp = array_module(maturity)
    return xp.minimum(maturity, HORIZON / xp.maximum(decay, 1e-30))


def drift_path(contracts: Contract, spots: Array) -> Array:
    """Under a `drift` function: rows for where the path ends, its lowest, its highest, and its reversion."""

    def of_lane(contract: Contract, spot: Array) -> Array:
        span = contract.maturity / _PATH_STEPS

        def advance(level: Array, time: Array) -> tuple[Array, Array]:
            drift, slope = jax.jvp(
                lambda level: contract.drift(time, level).mean(), (level,), (jnp.ones(()),)
            )
            reversion = larger(-span * jnp.nan_to_num(slope), 0)
            level += jnp.nan_to_num(span * drift) * exprel(-reversion)
            level = clipped(level, spot * np.exp(-FAR), spot * np.exp(FAR))
            return level, jnp.stack([jnp.log(level / spot), reversion])

        y, reversion = lax.scan(advance, spot, span * (np.arange(_PATH_STEPS) + 0.5))[1].T
        return jnp.stack([y[-1], y.min(), y.max(), reversion.sum()])

    return contracts.each(of_lane, spots, axis=-1)
