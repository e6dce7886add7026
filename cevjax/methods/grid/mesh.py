"""Where the nodes of one contract go, in y = log(S / spot) today.

They crowd about a few marks: the spot, where its path leads, the strike, and where exercise begins to pay.
Each crowd reaches as far as the volatility can carry the process. The end nodes stand for zero and infinity.
The converged value does not depend on the mesh, so derivatives do not follow it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import (
    FAR,
    exercise_limit,
    is_outrun,
    limit_before_dividend,
    mean_rates,
    side,
    time_that_matters,
)
from cevjax.methods.grid.survey import HUGE, SAMPLED, path
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.tables import accumulated, rise

SKELETON = 40  # nodes that are placed one by one; every grid subdivides them
_LEAST_DEVIATION = 1e-4  # finer cells would turn rounding errors into gamma
_REACH = 5.0  # standard deviations from a mark at which its crowd thins out
_WIDTH = 0.7  # of a crowd's middle, in standard deviations
_TAIL = 1e-3  # of the nodes' density, which is left to each end cell
_WEIGHTS = np.array(
    [[0.7, 0.3, 1.0, 0.1], [0.7, 0.3, 0.6, 0.4]]
)  # of the marks, if the last is near zero or not
_SWEPT = 0.5  # the weight of the stretch over which the nodes move
_IS_PATH, _IS_LIMIT = np.arange(4) < 2, np.arange(4) == 3
# Where the density is tabulated about each mark, staggered in case they coincide.
_TABLE = np.linspace(-1, 1, 32)[None] + np.arange(4)[:, None] / 64


class Mesh(NamedTuple):
    y: Array  # of the fine grid's nodes, from the end that is in the money
    asked_at: Array  # the y whose volatility each node has; it is flat out of the process's reach
    spot_node: Array
    must_move: Array  # whether nodes that stand still would be wrong


def _skeleton(table: Array, density: Array) -> tuple[Array, Array]:
    """The rising y of SKELETON nodes with that density between the table's entries, and which is the spot."""
    gaps, cells = jnp.diff(table), SKELETON - 3
    total, below = (gaps * density).sum(), rise(jnp.zeros(1), table, gaps * density)[0]
    spot_node = clipped(jnp.round(below / total * cells), 3, cells - 3) + 1
    steps = np.arange(float(SKELETON)) - spot_node
    pace = jnp.where(steps < 0, below, total - below) / jnp.where(
        steps < 0, spot_node - 1, cells + 1 - spot_node
    )
    y = table[0] + rise(below + (1 - 2 * _TAIL) * steps * pace, accumulated(gaps * density), gaps)
    # The outermost nodes stand for zero and infinity.
    y = jnp.where(
        steps == -spot_node, table[0] - 1, jnp.where(steps == SKELETON - 1 - spot_node, table[-1] + 1, y)
    )
    return jnp.where(steps == 0, 0.0, y), spot_node.astype(np.int32)


def _subdivided(y: Array, parts: int) -> Array:
    """By a monotone cubic, so that the spacing has no jumps. The last node gets a cell of its own."""
    outward = jnp.sign(y[-1:] - y[:1])
    padded = jnp.concatenate([y[:1] - outward, y, y[-1:] + outward, y[-1:] + 2 * outward])[:, None]
    before, gaps, after = (padded[i + 1 : i + 1 + len(y)] - padded[i : i + len(y)] for i in range(3))
    u = np.arange(parts)[None] / parts
    bend = (before - gaps) / (before + gaps) * (1 - u) - (after - gaps) / (after + gaps) * u
    return (y[:, None] + gaps * u * (1 + (1 - u) * bend)).ravel()


class _Terrain(NamedTuple):
    """The standard deviation of returns over the life, from place to place."""

    log_deviations: Array  # at SAMPLED
    low: Array  # the range in which it is not HUGE
    high: Array

    @classmethod
    def of(cls, variance: Array, maturity: Array) -> "_Terrain":
        is_huge = variance > maturity * HUGE**2
        low = jnp.where(is_huge[:-1] & (SAMPLED[:-1] < 0), SAMPLED[1:], -jnp.inf).max()
        high = jnp.where(is_huge[1:] & (SAMPLED[1:] > 0), SAMPLED[:-1], jnp.inf).min()
        return cls(jnp.log(larger(variance, _LEAST_DEVIATION**2)) / 2, low, high)

    def log_deviation(self, y: Array) -> Array:
        return self.log_deviations[0] + rise(y, jnp.asarray(SAMPLED), jnp.diff(self.log_deviations))

    def near(self, y: Array) -> tuple[Array, Array, Array]:
        """The log of the deviation, its slope, and the depth in a zone of turmoil.

        In such a zone a steep volatility is so large that the process crosses it at once. The value is a
        straight line there, and all that matters happens at its edge.
        """
        y = clipped(y, self.low + 2e-3, self.high - 2e-3)
        below, above = self.log_deviation((y[None] + np.array([[-1e-3], [1e-3]])).ravel()).reshape(2, -1)
        middle, skew = (below + above) / 2, (above - below) / 2e-3
        return middle, skew, jnp.where(abs(skew) > 1, larger(middle + jnp.log(abs(skew)), 0), 0.0)

    def out_of_turmoil(self, y: Array) -> Array:
        _, skew, depth = (x[0] for x in self.near(y[None]))
        return jnp.where(depth > 0, clipped(y, self.low, self.high) - depth / skew, y)


def _crowds(contract: Contract, terrain: _Terrain, frame: Array) -> tuple[Array, Array, Array]:
    """A table of y, the density of nodes between its entries, and whether the nodes must move."""
    maturity, zero, (drift, decay) = contract.maturity, jnp.zeros(()), mean_rates(contract)
    origin = terrain.out_of_turmoil(zero)
    carried = path(
        contract, drift * time_that_matters(contract) - frame, jnp.exp(terrain.near(zero[None])[0][0])
    )
    strike = jnp.log(contract.option.strike / contract.model.spot) - frame
    waits, near_zero = limit_before_dividend(contract)
    limit = jnp.where(waits, near_zero, exercise_limit(contract, zero))
    marks = jnp.stack([origin, terrain.out_of_turmoil(origin + carried.end), strike, limit])
    log_deviation, skew, depth = terrain.near(marks)
    deviation, skew, weights = (
        jnp.exp(log_deviation),
        skew / (1 + depth**2),
        jnp.where(waits, _WEIGHTS[0], _WEIGHTS[1]) / (1 + depth),
    )
    # Discounting and mean reversion shorten the horizon.
    shortening = 1 + 2 * larger(decay * maturity, 0) + carried.reversion / 2
    # A drift away from exercise leaves the premium only a thin layer.
    away = larger(-side(contract) * drift * maturity, 0)
    layers = jnp.where(contract.option.is_american & _IS_LIMIT, _WIDTH * away / deviation**2, 0.0)
    widths = _WIDTH * lax.rsqrt(shortening / deviation**2 + 1 + skew**2 + layers**2)
    widths = larger(widths, _LEAST_DEVIATION / 10)[:, None]

    stretch = jnp.exp(_TABLE * jnp.log(2 * FAR / widths))
    table = lax.sort((marks[:, None] + widths * (stretch - 1 / stretch) / 2).ravel(), is_stable=False)
    middles = (table[1:] + table[:-1]) / 2
    calm = jnp.exp(-terrain.log_deviation(middles))
    distance = accumulated(jnp.diff(table) * calm)  # in standard deviations
    spans = jnp.concatenate(
        [jnp.where(_IS_PATH, origin + end, marks) for end in (carried.lowest, carried.highest)]
    )
    low, high = rise(spans, table, jnp.diff(distance)).reshape(2, -1, 1)
    distance = (distance[None, 1:] + distance[None, :-1]) / 2
    beyond = larger(larger(low - distance, distance - high), 0) / _REACH
    crowds = clipped(deviation[:, None] * calm[None], 1 / 3, 3) * jnp.exp(-(beyond**4))
    crowds *= weights[:, None] * lax.rsqrt(widths**2 + (middles[None] - marks[:, None]) ** 2)
    # Whatever stays at one level, such as the edge of a zone of turmoil, sweeps over moving nodes.
    span = abs(frame) / 2 + widths[0]
    swept = _SWEPT * abs(frame) / span**2 / (1 + ((middles - origin + frame / 2) / span) ** 6)
    must_move = is_outrun(drift * maturity, decay * maturity, smaller(deviation[0], deviation[1]))
    return table, crowds.sum(axis=0) + swept, must_move


def mesh(contract: Contract, variance: Array, frame: Array, nodes: int) -> Mesh:
    """`variance` is the survey's, and `frame` is how far the nodes have moved by the maturity."""
    terrain, is_call, parts = (
        _Terrain.of(variance, contract.maturity),
        contract.option.is_call,
        nodes // SKELETON,
    )
    table, density, must_move = _crowds(contract, terrain, frame)
    skeleton, spot_node = _skeleton(table, density)
    y = _subdivided(jnp.where(is_call, skeleton[::-1], skeleton), parts)
    asked_at = clipped(y, larger(terrain.low, skeleton[1]), smaller(terrain.high, skeleton[-2]))
    return Mesh(y, asked_at, parts * jnp.where(is_call, SKELETON - 1 - spot_node, spot_node), must_move)
