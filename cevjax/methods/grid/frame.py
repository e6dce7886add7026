"""When the nodes move with the drift. The functions are for one contract.

Where the drift outruns diffusion, nodes that stood still would smear every kink that it carries.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.methods.contract import Contract
from cevjax.numerics.elementary import larger

FAR = 22.0  # in log S: this far from the spot and the strike, the value is a straight line
_HORIZON = 15.0  # times 1 / rate: discounting leaves nothing of what comes later
_OUTRUN = 4.0  # standard deviations by which the drift must lead before the nodes follow it
_LIFE = (np.arange(8) + 0.5) / 8
_PATH = np.append(np.geomspace(1e-7, 1e-3, 6, endpoint=False), np.geomspace(1e-3, 1, 27))


class Window(NamedTuple):
    """Times from today. The nodes move from `start` to `stop`; what does not happen is at the maturity."""

    start: Array
    stop: Array
    horizon: Array


def side(contract: Contract) -> Array:
    """The slope of the payoff."""
    return jnp.where(contract.option.is_call, 1.0, -1.0)


def growth(contract: Contract, time: Array) -> Array:
    """The rate at which the nodes move, if they do."""
    return contract.rate(time).mean() - contract.dividend_yield(time)


def mean_rates(contract: Contract) -> tuple[Array, Array]:
    """Over the life: the growth of the level, and the decay of a value deep in the money."""
    times = contract.maturity * (_LIFE if contract.curves else _LIFE[:1])
    rate = jax.vmap(contract.rate)(times).mean()
    drift = 0 * rate if contract.has_drift else jax.vmap(lambda time: growth(contract, time))(times).mean()
    return drift, jnp.where(contract.option.is_call, rate - drift, rate)


def exercise_limit(contract: Contract, time: Array) -> Array:
    """log(S / spot) from which on exercise is in the money and earns carry; the strike's if it never does."""
    rate, dividend_yield = contract.rate(time)[contract.regime()], contract.dividend_yield(time)
    both_earn = contract.option.is_american & (rate > 0) & (dividend_yield > 0)
    shift = side(contract) * jnp.log(jnp.where(both_earn, rate / dividend_yield, 1.0))
    return jnp.log(contract.option.strike / contract.model.spot) + side(contract) * jnp.clip(shift, 0, FAR)


def limit_before_dividend(contract: Contract) -> tuple[Array, Array]:
    """Whether a put's next dividend outweighs the interest until then, and if so log(S / spot) of its limit.

    It then pays to exercise only a spot so near zero that it cannot drop by much.
    """
    times, amounts, _ = contract.payments
    wait = jnp.where(amounts > 0, times, contract.maturity).min(initial=jnp.inf)
    interest = contract.option.strike * contract.rate(0 * contract.maturity).mean() * wait
    waits = (interest > 0) & (interest < jnp.where(times == wait, amounts, 0.0).sum())
    waits &= contract.option.is_american & ~contract.option.is_call
    return waits, jnp.maximum(jnp.log(jnp.where(waits, interest / contract.model.spot, 1.0)), -FAR / 2)


def is_outrun(drift: Array, decay: Array, deviation: Array) -> Array:
    """Whether a life with this total drift, decay and standard deviation has a window or a horizon."""
    return (abs(drift) > _OUTRUN * deviation) | (decay > _HORIZON)


def _horizon(contract: Contract) -> Array:
    return jnp.minimum(contract.maturity, _HORIZON / jnp.maximum(mean_rates(contract)[1], 1e-30))


def time_that_matters(contract: Contract) -> Array:
    """Until the horizon, or until the drift has taken the spot far from the strike, or deep into exercise."""
    (drift, decay), limit = mean_rates(contract), exercise_limit(contract, contract.maturity / 2)
    ends_in_exercise = contract.option.is_american & (side(contract) * drift > 0) & (decay > 0)
    travel = jnp.where(ends_in_exercise, jnp.maximum(side(contract) * limit, 0) + 1, FAR + abs(limit))
    return jnp.minimum(_horizon(contract), travel / jnp.maximum(abs(drift), 1e-15))


def window(contract: Contract) -> Window:
    maturity, spot, drift = contract.maturity, contract.model.spot, mean_rates(contract)[0]
    speed, last = jnp.maximum(abs(drift), 1e-15), time_that_matters(contract)
    times = last * _PATH
    along = jax.vmap(lambda time: contract.volatility(last / 2, spot * jnp.exp(drift * time)).max())(times)
    log_variance = 2 * jnp.log(jnp.clip(jnp.nan_to_num(along), 1e-15, 1e15))
    # Judged by the volatility halfway along, since the process lags where that falls.
    lead = jnp.log(speed**2 * 2 * times / _OUTRUN**2) - log_variance
    start = 2 * _first_crossing(times, lead, maturity)
    # Where the path climbs into a volatility that matches the drift, the process stays.
    rise = jnp.diff(log_variance) / (2 * speed * jnp.diff(times))
    turmoil = log_variance[1:] + jnp.log(jnp.clip(rise, 1, 100) / speed)
    stop = _first_crossing(times[1:], jnp.where(times[1:] > start, turmoil, -1.0), last)
    moves = start < 0.8 * stop
    return Window(jnp.where(moves, start, maturity), jnp.where(moves, stop, maturity), _horizon(contract))


def _first_crossing(times: Array, values: Array, otherwise: Array) -> Array:
    """When `values`, joined by straight lines, first turn positive."""
    share = values[1:] / larger(jnp.diff(values), values[1:] + 1e-30)
    return jnp.where(values[1:] > 0, times[1:] - share * jnp.diff(times), otherwise).min()
