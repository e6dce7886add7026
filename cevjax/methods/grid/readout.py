"""Price, Greeks and boundary from today's values. The functions are for one contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import side
from cevjax.methods.grid.ladder import STRIDES, Ladder
from cevjax.methods.grid.nodes import capped
from cevjax.numerics.elementary import clipped, larger, smaller

_STENCIL = 5


class Reading(NamedTuple):
    """In currency, with an entry for each of the three grids."""

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    boundary: Array
    is_exercised: Array


def _interpolate(x: Array, values: Array, at: Array) -> tuple[Array, Array, Array]:
    """The value, slope and curvature of the polynomial through points on the first axis."""
    x, differences, leading = x[:, None], values, [values[0]]
    for order in range(1, len(x)):
        differences = (differences[1:] - differences[:-1]) / (x[order:] - x[:-order])
        leading.append(differences[0])
    value, slope, curvature = leading[-1], 0 * leading[-1], 0 * leading[-1]
    for order in range(len(x) - 2, -1, -1):
        offset = at - x[order]
        value, slope, curvature = (
            leading[order] + offset * value,
            value + offset * slope,
            2 * slope + offset * curvature,
        )
    return value, slope, curvature


def _boundary(levels: Array, excess: Array, meets_at_an_angle: Array) -> Array:
    """From the last exercised node and the next three. The root of a parabola's height is nearly straight."""
    height = larger(excess[1:], 1e-30)
    height = jnp.where(meets_at_an_angle, height, jnp.sqrt(height))
    rises = (height[1] > height[0]) & (height[2] > height[1])
    height = jnp.where(rises, height, jnp.arange(1.0, 4.0))
    root = _interpolate(height, levels[1:, None], jnp.zeros(()))[0][0]
    beyond = levels[0] - (levels[1] - levels[0]) / 4 * smaller(levels[0] / levels[1], 1)
    return clipped(root, smaller(beyond, levels[1]), larger(beyond, levels[1]))


def read(
    contract: Contract, level: Array, values: Array, unmixed: Array, spot_node: Array, is_date: Array
) -> Reading:
    """`level` has the rows of the ladder, and the values have regimes too. `is_date` if today has an event."""
    ladder, regime, today = Ladder(len(level)), contract.regime(), jnp.zeros(())
    spot, strike = contract.model.spot, contract.option.strike
    unit, rate = lax.stop_gradient(spot), contract.rate(today)[regime]
    payoff = side(contract) * (level - strike / unit)
    excess = jnp.where(is_date, values, unmixed)[:, regime] - payoff
    # Where exercise earns nothing, only rounding can make it seem right.
    drift = side(contract) * jax.vmap(contract.drift, (None, 0))(today, unit * level)[:, regime] / unit
    earns = rate * payoff - drift > 1e-13 * abs(drift)
    is_exercised = (payoff > 0) & jnp.where(
        is_date,
        excess < -1e-13 * payoff,
        contract.option.is_american & earns & (excess <= 1e-14 * (level + payoff)),
    )
    rows = jnp.arange(len(level))

    def of_grid(start: Array, count: Array, stride: Array) -> Reading:
        node = start + spot_node // stride
        # Gamma jumps at a boundary, so the stencil keeps clear of it.
        near = (is_exercised[node + jnp.arange(-2, 3)] & ~is_date).astype(int)
        first = node - 2 + jnp.maximum(near[0], 2 * near[1]) - jnp.maximum(near[4], 2 * near[3])
        stencil = first + jnp.arange(_STENCIL)
        prices, slopes, curvatures = _interpolate(level[stencil], values[stencil], spot / unit)
        price, delta, gamma = unit * prices[regime], slopes[regime], curvatures[regime] / unit
        variance = (capped(contract.volatility(today, spot)[regime]) * spot) ** 2
        inflow = unit * (contract.generator()[regime] * (prices - prices[regime])).sum()
        theta = rate * price - contract.drift(today, spot)[regime] * delta - variance * gamma / 2 - inflow

        last = jnp.where(is_exercised & (rows > start) & (rows < start + count - 3), rows, -1).max()
        stencil = jnp.maximum(last, 0) + jnp.arange(4)
        boundary = unit * _boundary(level[stencil], excess[stencil], is_date)
        boundary = jnp.where(side(contract) * (boundary - strike) > 0, boundary, strike)
        none = jnp.where(contract.option.is_call, jnp.inf, 0.0)
        return Reading(price, delta, gamma, theta, jnp.where(last < 0, none, boundary), is_exercised[node])

    return jax.vmap(of_grid)(*(jnp.asarray(x, int) for x in (ladder.starts, ladder.counts, STRIDES)))
