"""Price, Greeks and boundary from today's values. The functions are for one contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import side
from cevjax.methods.grid.ladder import STRIDES, Ladder
from cevjax.methods.grid.nodes import capped
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.tables import polynomial_through

_STENCIL = 5


class Reading(NamedTuple):
    """In currency. All but the boundary have an entry for each of the three grids."""

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    is_exercised: Array
    boundary: Array


def _from(table: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


def _boundary(levels: Array, excess: Array, meets_at_an_angle: Array) -> Array:
    """From the last exercised node and the next three. The root of a parabola's height is nearly straight."""
    y, height = jnp.log(levels), larger(excess[1:], 1e-30)
    # Taken over the level, it stays so in y even where the cells are wide.
    height = jnp.where(meets_at_an_angle, height, jnp.sqrt(height / levels[1:]))
    rises = (height[1] > height[0]) & (height[2] > height[1])
    height = jnp.where(rises, height, np.arange(1.0, 4))
    root, beyond = polynomial_through(height, y[1:, None], jnp.zeros(()))[0, 0], y[0] - (y[1] - y[0]) / 4
    return jnp.exp(clipped(root, smaller(beyond, y[1]), larger(beyond, y[1])))


def read(
    contract: Contract, level: Array, values: Array, nodal: Array, spot_node: Array, is_date: Array
) -> Reading:
    """`level` has the rows of the ladder, and the values have regimes too. `is_date` if today is an event."""
    ladder, today = Ladder(len(level)), jnp.zeros(())

    def in_regime(by_regime: Array) -> Array:
        return by_regime[..., contract.regime() if contract.regimes > 1 else 0]

    spot, strike = jnp.asarray(contract.model.spot), contract.option.strike
    unit, rate = lax.stop_gradient(spot), in_regime(contract.rate(today))
    payoff = side(contract) * (level - strike / unit)
    excess = in_regime(jnp.where(is_date, values, nodal)) - payoff
    # Where exercise earns nothing, only rounding can make it seem right.
    drift = side(contract) * in_regime(jax.vmap(contract.drift, (None, 0))(today, unit * level)) / unit
    earns = contract.option.is_american & (rate * payoff - drift > 1e-13 * abs(drift))
    rounding = 1e-14 * (level + payoff)
    is_exercised = (payoff > 0) & jnp.where(is_date, excess < -10 * rounding, earns & (excess <= rounding))
    table = jnp.concatenate([jnp.stack([is_exercised.astype(float), level, excess], axis=1), values], axis=1)

    def of_grid(node: Array) -> tuple[Array, ...]:
        is_near_exercised = _from(table[:, 0], node - 2, _STENCIL) > 0
        # Gamma jumps at a boundary, so the stencil keeps clear of it.
        near = (is_near_exercised & ~is_date).astype(node.dtype)
        rows = _from(table, node - 2 + larger(near[0], 2 * near[1]) - larger(near[4], 2 * near[3]), _STENCIL)
        base = lax.stop_gradient(rows[2, 3])  # taken out, to keep the differences' digits
        prices, slopes, curvatures = polynomial_through(
            lax.stop_gradient(rows[:, 1]), rows[:, 3:] - base, spot / unit
        )
        price, delta, gamma = (
            unit * (base + in_regime(prices)),
            in_regime(slopes),
            in_regime(curvatures) / unit,
        )
        variance = (capped(in_regime(contract.volatility(today, spot))) * spot) ** 2
        inflow = unit * (in_regime(contract.generator().T) * (prices - in_regime(prices))).sum()
        theta = rate * price - in_regime(contract.drift(today, spot)) * delta - variance * gamma / 2 - inflow
        return price, delta, gamma, theta, is_near_exercised[2]

    price, delta, gamma, theta, is_spot_exercised = jax.vmap(of_grid)(
        ladder.starts.astype(np.int32) + (spot_node >> np.log2(STRIDES).astype(np.int32))
    )
    candidates = np.arange(ladder.fine_nodes - 3, dtype=np.int32)
    last = jnp.where(table[: len(candidates), 0] > 0, candidates, 0).max()
    rows = _from(table, last, 4)
    boundary = unit * _boundary(lax.stop_gradient(rows[:, 1]), rows[:, 2], is_date)
    boundary = jnp.where(side(contract) * (boundary - strike) > 0, boundary, strike)
    boundary = jnp.where(last > 0, boundary, jnp.where(contract.option.is_call, jnp.inf, 0.0))
    return Reading(price, delta, gamma, theta, is_spot_exercised, boundary)
