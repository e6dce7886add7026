"""The time steps of one contract, in blocks that run from the maturity back to today.

Events fall between blocks. Steps are short after each kink in the value, and lengthen from there.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import Window, growth
from cevjax.methods.grid.ladder import STEPS

_LEAST_AFTER_KINK = 0.3  # of the blocks of a whole life
_LEAST_AFTER_JUMP = 0.15
_ARC = 1.2  # steps are even in the angle of sin^2 up to this; the nearer pi / 2, the shorter the last ones

# Of events at one time, the higher is met first on the way back.
_JUMP, _MARK, _DATE, _FRACTION, _CASH, _MATURITY = range(6)


class Blocks(NamedTuple):
    """On a leading axis. A block begins with its event, if it has one. Idle blocks pad the end."""

    times: Array  # the STEPS + 1 ends of its steps, falling
    frame: Array  # how far the nodes have moved by times[0], in log S
    frame_rate: Array
    amount: Array
    fraction: Array
    pays: Array
    is_date: Array  # the holder may exercise just before the event
    is_active: Array


class _Events(NamedTuple):
    time: Array
    rank: Array
    amount: Array
    fraction: Array
    counts: Array


def _events(contract: Contract, marks: Array) -> _Events:
    """Latest first, after those that do not count."""
    maturity, (paid, amounts, fractions) = contract.maturity, contract.payments
    others = {
        _MATURITY: maturity[None],
        _JUMP: contract.jump_times,
        _MARK: marks,
        _DATE: contract.exercise_times,
    }
    ranks = np.repeat(list(others), [len(times) for times in others.values()])
    time = jnp.concatenate([*others.values(), paid])
    rank = jnp.concatenate([jnp.asarray(ranks, int), jnp.where(amounts > 0, _CASH, _FRACTION)])
    amount, fraction = (jnp.pad(drop, (len(ranks), 0)) for drop in (amounts, fractions))
    counts = (time < maturity) | (rank == _MATURITY) | (amount > 0) | (fraction > 0)
    order = jnp.lexsort((-rank, jnp.where(counts, -lax.stop_gradient(time), -jnp.inf)))
    return _Events(*(field[order] for field in (time, rank, amount, fraction, counts)))


def _warp(angle: Array) -> Array:
    return (jnp.sin(_ARC * angle) / math.sin(_ARC)) ** 2


def _unwarp(share: Array) -> Array:
    return jnp.arcsin(jnp.sqrt(jnp.clip(share, 0, 1)) * math.sin(_ARC)) / _ARC


def _divide(events: _Events, marks: Array, maturity: Array, per_life: int) -> tuple[Array, Array, Array]:
    """For the stretch after each event: the angles of its ends, and its number of blocks."""
    start, end = events.time, jnp.append(events.time[1:], 0.0)
    is_kink = events.rank > _JUMP
    last_kink = lax.cummin(jnp.where(is_kink, start, maturity))
    next_kink = lax.cummax(jnp.where(jnp.append(is_kink[1:], True), end, 0.0), reverse=True)
    interval = jnp.maximum(last_kink - next_kink, 1e-30)
    first, last = _unwarp((last_kink - start) / interval), _unwarp((last_kink - end) / interval)
    # The time up to each mark gets as many steps as a whole life.
    life = jax.vmap(lambda time: jnp.where(marks >= time, marks, maturity).min(initial=maturity))(start)
    share = jnp.maximum(jnp.sqrt(interval / jnp.maximum(life, 1e-30)), _LEAST_AFTER_KINK) * (last - first)
    count = jnp.ceil(per_life * jnp.maximum(share, _LEAST_AFTER_JUMP) - 1e-3).astype(int)
    return first, last, jnp.where(start > end, count, 1)


def _most_blocks(events: int, marks: int, per_life: int) -> int:
    # The square roots of shares that sum to 1 sum to sqrt(count) at most.
    lives = min(events, math.sqrt(events * (marks + 1)) + _LEAST_AFTER_KINK * events)
    return math.ceil(per_life * lives) + events - 1


def schedule(contract: Contract, window: Window | None, per_life: int) -> Blocks:
    """`per_life` blocks if there are no events. Without a `window` the nodes stand still."""
    marks = jnp.zeros(0) if window is None else jnp.stack(window)
    events = _events(contract, jnp.where(marks < contract.maturity, marks, contract.maturity))
    start, end = events.time, jnp.append(events.time[1:], 0.0)
    fixed = lax.stop_gradient(contract)
    first, last, count = _divide(lax.stop_gradient(events), marks, fixed.maturity, per_life)
    # Two events at one time need a step between them only to give the derivative in each one's time.
    is_needed = (start > end) | (events.rank > _MARK) | contract.counts_every_event
    count = jnp.where(events.counts & is_needed, count, 0)

    frame_rate = jnp.zeros_like(start)
    if window is not None:
        middle = lax.stop_gradient(start + end) / 2
        moves = events.counts & (window.start < middle) & (middle < window.stop)
        frame_rate = jnp.where(moves, jax.vmap(lambda time: growth(fixed, time))(middle), 0.0)
    frame = lax.cumsum(frame_rate * (start - end), reverse=True)
    pays = events.rank >= _FRACTION
    pays &= events.rank < _MATURITY
    is_date = (events.rank == _DATE) | (pays & contract.option.is_american)
    done = jnp.cumsum(count)

    def block(index: Array) -> Blocks:
        k = jnp.minimum((done <= index).sum(), len(done) - 1)
        is_active, place = index < done[-1], index - (done[k] - count[k])
        even = (place.astype(float) + jnp.arange(STEPS + 1.0) / STEPS) / jnp.maximum(count[k], 1).astype(
            float
        )
        low, high = _warp(first[k]), _warp(last[k])
        share = jnp.where(
            high > low, (_warp(first[k] + (last[k] - first[k]) * even) - low) / (high - low), even
        )
        times = start[k] + (end[k] - start[k]) * jnp.where(even == 1, 1.0, share)
        times = jnp.where(is_active, times, fixed.maturity / 2)
        is_first = is_active & (place == 0)
        return Blocks(
            times,
            jnp.where(is_active, frame[k] + frame_rate[k] * (times[0] - start[k]), 0.0),
            frame_rate[k],
            jnp.where(is_first, events.amount[k], 0.0),
            jnp.where(is_first, events.fraction[k], 0.0),
            is_first & pays[k],
            is_first & is_date[k],
            is_active,
        )

    return jax.vmap(block)(jnp.arange(_most_blocks(len(start), len(marks), per_life)))
