"""Where the nodes of one contract go, in y = log(S / spot) today.

They crowd about a few marks: the spot, where its path leads, the strike, and where exercise begins to pay.
Each crowd reaches as far as the volatility can carry the process. The end nodes stand for zero and infinity.
The converged value does not depend on the mesh, so derivatives do not follow it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import FAR, exercise_limit, mean_rates, side
from cevjax.methods.grid.schedule import Blocks
from cevjax.numerics.elementary import exprel

SKELETON = 40  # nodes that are placed one by one; every grid subdivides them
_LEAST_DEVIATION = 1e-4  # finer cells would turn rounding errors into gamma
_HUGE = 1e30  # a volatility is not asked for past where it exceeds this
_REACH = 5.0  # standard deviations from a mark at which its crowd thins out
_WIDTH = 0.7
_TAIL = 1e-3  # of the density, which is left to each end cell
_SAMPLED = 5e-3 * np.sinh(np.linspace(-9.5, 9.5, 49))  # where the volatility is sampled
_TABLE = np.linspace(-1, 1, 32)


class Mesh(NamedTuple):
    y: Array  # of the fine grid's nodes, from the end that is in the money
    spot_node: Array
    low: Array  # the range in which the volatility is asked for; it is flat outside
    high: Array


class _Survey(NamedTuple):
    """What a pass through the life finds."""

    level: Array  # where the drift and the dividends alone take the spot, over the spot
    y: Array  # the same among the nodes
    lowest: Array
    highest: Array
    reversion: Array  # the integral of the speed of mean reversion
    variance: Array  # of returns, at each of _SAMPLED


def _variance(contract: Contract, time: Array, frame: Array) -> Array:
    levels = contract.model.spot * jnp.exp(jnp.asarray(_SAMPLED, float) + frame)
    volatility = jax.vmap(contract.volatility, (None, 0))(time, levels)
    # The grid must extend over an invalid volatility, to report it.
    return jnp.where(volatility >= 0, jnp.minimum(volatility, 10 * _HUGE), 1.0).max(axis=1) ** 2


def _survey(contract: Contract, blocks: Blocks, is_steady: bool) -> _Survey:
    spot, count = contract.model.spot, blocks.is_active.sum()

    def advance(done: Array, found: _Survey) -> _Survey:
        block = jax.tree.map(lambda field: field[count - 1 - done], blocks)
        span, time = block.times[0] - block.times[-1], block.times[2]
        drift, slope = jax.jvp(
            lambda level: contract.drift(time, level * spot).mean() / spot, (found.level,), (jnp.ones(()),)
        )
        slope = jnp.minimum(slope, 0) if contract.has_drift else slope
        grown = found.level + jnp.nan_to_num(span * drift * exprel(jnp.minimum(span * slope, 2 * FAR)))
        grown = jnp.clip(grown, jnp.exp(block.frame - FAR), jnp.exp(block.frame + FAR))
        level = jnp.maximum(grown * (1 - block.fraction) - block.amount / spot, 0.03 * grown)
        y = jnp.maximum(jnp.log(level) - block.frame, -FAR)
        frame = block.frame + block.frame_rate * (time - block.times[0])
        return _Survey(
            level,
            y,
            jnp.minimum(found.lowest, y),
            jnp.maximum(found.highest, jnp.log(grown) - block.frame),
            found.reversion - span * jnp.nan_to_num(slope) * contract.has_drift,
            found.variance if is_steady else found.variance + span * _variance(contract, time, frame),
        )

    zero = jnp.zeros(())
    variance = contract.maturity * _variance(contract, zero, zero) if is_steady else jnp.zeros(len(_SAMPLED))
    return lax.fori_loop(0, count, advance, _Survey(zero + 1, zero, zero, zero, zero, variance))


def _skeleton(contract: Contract, blocks: Blocks, found: _Survey) -> tuple[Array, Array]:
    """The rising y of SKELETON nodes, and which is the spot."""
    sampled, maturity, zero = jnp.asarray(_SAMPLED, float), contract.maturity, jnp.zeros(())
    log_deviation = jnp.log(jnp.maximum(found.variance, _LEAST_DEVIATION**2)) / 2
    skew = abs(jnp.gradient(log_deviation) / jnp.asarray(np.gradient(_SAMPLED), float))

    def deviation(y: Array) -> Array:
        return jnp.exp(jnp.interp(y, sampled, log_deviation))

    strike = jnp.log(contract.option.strike / contract.model.spot) - blocks.frame[0]
    marks = jnp.stack([zero, found.y, strike, exercise_limit(contract, zero)])
    weights = jnp.array([0.7, 0.3, 0.6, 0.4])
    drift, decay = mean_rates(contract)
    # Discounting and mean reversion shorten the horizon.
    spread = deviation(marks) * lax.rsqrt(1 + 2 * jnp.maximum(decay * maturity, 0) + found.reversion / 2)
    widths = _WIDTH * lax.rsqrt(spread**-2 + 1 + jnp.interp(marks, sampled, skew) ** 2)
    # A drift away from exercise leaves the premium only a thin layer.
    away = jnp.where(contract.option.is_american, jnp.maximum(-side(contract) * drift * maturity, 0), 0.0)
    layers = widths[3] * away / deviation(marks[3]) ** 2
    widths = jnp.maximum(widths.at[3].multiply(lax.rsqrt(1 + layers**2)), _LEAST_DEVIATION / 10)

    def around(mark: Array, width: Array, offset: Array) -> Array:
        return mark + width * jnp.sinh((jnp.asarray(_TABLE, float) + offset) * jnp.arcsinh(FAR / width))

    table = jnp.sort(jax.vmap(around)(marks, widths, jnp.arange(4.0) / (2 * len(_TABLE))).ravel())
    middles, gaps = (table[1:] + table[:-1]) / 2, jnp.diff(table)
    local = deviation(middles)
    distance = _accumulated(gaps / local)  # in standard deviations
    lows = jnp.interp(marks.at[:2].set(found.lowest), table, distance)
    highs = jnp.interp(marks.at[:2].set(found.highest), table, distance)
    distance = (distance[1:] + distance[:-1]) / 2

    def crowd(mark: Array, width: Array, low: Array, high: Array, at_mark: Array) -> Array:
        beyond = jnp.maximum(jnp.maximum(low - distance, distance - high), 0) / _REACH
        calm = jnp.clip(at_mark / local, 1 / 3, 3)
        return calm * jnp.exp(-(beyond**4)) * lax.rsqrt(width**2 + (middles - mark) ** 2)

    crowds = jax.vmap(crowd)(marks, widths, lows, highs, deviation(marks))
    mass = _accumulated(gaps * (weights[:, None] * crowds).sum(axis=0))
    mass /= mass[-1]
    at_spot, cells = jnp.interp(zero, table, mass), SKELETON - 3
    below = jnp.clip(jnp.round(at_spot * cells), 3, cells - 3)
    steps = jnp.arange(cells + 1.0) - below
    shares = at_spot + (1 - 2 * _TAIL) * steps * jnp.where(
        steps < 0, at_spot / below, (1 - at_spot) / (cells - below)
    )
    inner = jnp.where(steps == 0, 0.0, jnp.interp(shares, mass, table))
    ends = jnp.minimum(marks.min() - FAR, inner[:1] - 1), jnp.maximum(marks.max() + FAR, inner[-1:] + 1)
    return jnp.concatenate([ends[0], inner, ends[1]]), below.astype(int) + 1


def _accumulated(parts: Array) -> Array:
    return jnp.pad(jnp.cumsum(parts), (1, 0))


def _subdivided(y: Array, parts: int) -> Array:
    """By a monotone cubic, so that the spacing has no jumps. The last node gets a cell of its own."""
    gaps = jnp.append(jnp.diff(y), jnp.sign(y[-1] - y[0]))
    slopes = jnp.concatenate([gaps[:1], 2 / (1 / gaps[1:] + 1 / gaps[:-1]), gaps[-1:]])[:, None]
    u, gaps = jnp.arange(float(parts))[None] / parts, gaps[:, None]
    bend = (slopes[:-1] - gaps) * (1 - u) - (slopes[1:] - gaps) * u
    return (y[:, None] + u * (gaps + (1 - u) * bend)).ravel()


def mesh(contract: Contract, blocks: Blocks, nodes: int, is_steady: bool) -> Mesh:
    """`is_steady` if the volatility at a node never changes."""
    found = _survey(contract, blocks, is_steady)
    y, spot_node = _skeleton(contract, blocks, found)
    is_call, parts = contract.option.is_call, nodes // SKELETON
    sampled, is_huge = jnp.asarray(_SAMPLED, float), found.variance > contract.maturity * _HUGE**2
    too_low = jnp.where(is_huge[:-1] & (sampled[:-1] < 0), sampled[1:], -jnp.inf).max()
    too_high = jnp.where(is_huge[1:] & (sampled[1:] > 0), sampled[:-1], jnp.inf).min()
    return Mesh(
        _subdivided(jnp.where(is_call, y[::-1], y), parts),
        parts * jnp.where(is_call, SKELETON - 1 - spot_node, spot_node),
        jnp.maximum(y[1], too_low),
        jnp.minimum(y[-2], too_high),
    )
