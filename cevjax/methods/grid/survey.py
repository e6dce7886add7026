"""What the mesh must know of a contract's life: where the spot is carried, and how volatile each place is.

Places are y = log(S / spot) among the nodes, which may move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import FAR, mean_rates
from cevjax.methods.grid.schedule import Block
from cevjax.numerics.elementary import clipped, exprel, larger, smaller

SAMPLED = 0.015 * np.sinh(np.linspace(-8.4, 8.4, 33))  # where the volatility is sampled
HUGE = 1e30  # a volatility is not asked for past where it exceeds this
_LEAST_LEFT = np.array([0.03, 0.003])  # of the spot by its dividends: as a rule, and at worst
_PATH_STEPS = 32
# Beyond these, a contract is extreme. All are over its life.
_USUAL_DEVIATION, _USUAL_PAYOUT, _USUAL_INTEREST = 2.0, 0.2, 0.5


class Path(NamedTuple):
    """Where the drift and the dividends alone take the spot."""

    end: Array
    lowest: Array
    highest: Array
    reversion: Array  # the integral of the speed of mean reversion


def path(contract: Contract, residual: Array, deviation: Array) -> Path:
    """For one contract. `residual` is the growth that the nodes do not follow, and `deviation` the spot's."""
    end = clipped(residual, -FAR, FAR)
    found = _reverting(contract) if contract.has_drift else Path(end, end, end, 0 * end)
    _, amounts, fractions = contract.payments
    lowest = smaller(found.lowest, 0)
    # Cash weighs more once the spot has fallen, and may then take it close to zero.
    weights = jnp.stack([1.3 + 0 * end, jnp.exp(smaller(3 * deviation - lowest, 10))]) / contract.model.spot
    paid = (fractions[None] + amounts[None] * weights[:, None]).sum(axis=1)
    usual, worst = jnp.log(larger(1 - paid, _LEAST_LEFT))
    return Path(found.end + usual, lowest + worst, larger(found.highest, 0), found.reversion)


def _reverting(contract: Contract) -> Path:
    spot, span = jnp.asarray(contract.model.spot), jnp.asarray(contract.maturity) / _PATH_STEPS

    def advance(level: Array, time: Array) -> tuple[Array, Array]:
        drift, slope = jax.jvp(lambda level: contract.drift(time, level).mean(), (level,), (jnp.ones(()),))
        reversion = larger(-span * jnp.nan_to_num(slope), 0)
        level += jnp.nan_to_num(span * drift) * exprel(-reversion)
        level = clipped(level, spot * np.exp(-FAR), spot * np.exp(FAR))
        return level, jnp.stack([level, reversion])

    levels, reversion = lax.scan(advance, spot, span * (np.arange(_PATH_STEPS) + 0.5))[1].T
    y = jnp.log(levels / spot)
    return Path(y[-1], y.min(), y.max(), reversion.sum())


def is_extreme(contract: Contract, variance: Array) -> Array:
    """Whether the process ranges so far that coarse grids can agree by chance. `variance` is at SAMPLED."""
    (_, amounts, fractions), rates = contract.payments, jnp.stack(mean_rates(contract))
    return (
        (variance[len(SAMPLED) // 2] > _USUAL_DEVIATION**2)
        | ((fractions + amounts / contract.model.spot).sum() > _USUAL_PAYOUT)
        | (abs(rates).max() * contract.maturity > _USUAL_INTEREST)
    )


def _variance_rate(contract: Contract, time: Array, frame: Array) -> Array:
    levels = contract.model.spot * jnp.exp(SAMPLED + frame)
    volatility = jax.vmap(contract.volatility, (None, 0))(time, levels)
    # The grid must extend over an invalid volatility, to report it.
    return jnp.where(volatility >= 0, smaller(volatility, 10 * HUGE), 1.0).max(axis=1) ** 2


def variances(contracts: Contract, schedules: Array, is_steady: bool) -> Array:
    """The variance of returns over the life, by lane and SAMPLED. The schedules have lanes last."""
    if is_steady:
        zero = jnp.zeros_like(contracts.maturity)
        return contracts.maturity[:, None] * contracts.each(_variance_rate, zero, zero)

    def add(index: Array, total: Array) -> Array:
        block = Block.of(schedules[index])
        span, time = block.times[0] - block.times[-1], block.times[len(block.times) // 2]
        return total + span[:, None] * contracts.each(
            _variance_rate, time, block.frame + block.frame_rate * time
        )

    count = Block.of(schedules.swapaxes(0, 1)).is_active.any(axis=1).sum()
    return lax.fori_loop(0, count, add, jnp.zeros((len(contracts.maturity), len(SAMPLED))))
