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
from cevjax.numerics.elementary import clipped, cos_and_sin, larger

_LEAST_AFTER_KINK = 0.3  # of the blocks of a whole life
_LEAST_AFTER_JUMP = 0.1
_ARC = 1.2  # steps are even in the angle of sin^2 up to this; the nearer pi / 2, the shorter the last ones

# Of events at one time, the higher is met first on the way back.
_IGNORED, _JUMP, _MARK, _DATE, _FRACTION, _CASH, _MATURITY = map(float, range(7))


class Block(NamedTuple):
    """A row of a schedule. It begins with its event, if it has one. Idle blocks pad a schedule's end."""

    times: Array  # the STEPS + 1 ends of its steps, falling
    frame: Array  # the nodes have moved by frame + frame_rate x time, in log S
    frame_rate: Array
    amount: Array
    fraction: Array
    pays: Array
    is_date: Array  # the holder may exercise just before the event
    is_active: Array

    @classmethod
    def of(cls, table: Array) -> "Block":
        """From an array with the fields on its first axis."""
        frame, frame_rate, amount, fraction, pays, is_date, is_active = table[STEPS + 1 :]
        return cls(
            table[: STEPS + 1], frame, frame_rate, amount, fraction, pays > 0, is_date > 0, is_active > 0
        )


def _events(contract: Contract, marks: Array) -> Array:
    """Rows of time, rank, amount and fraction, latest first, after those that are ignored."""
    maturity, (paid, amounts, fractions) = contract.maturity, contract.payments
    others = {
        _MATURITY: maturity[None],
        _JUMP: contract.jump_times,
        _MARK: marks,
        _DATE: contract.exercise_times,
    }
    ranks = np.repeat(list(others), [len(times) for times in others.values()])
    time = jnp.concatenate([*others.values(), paid])
    rank = jnp.concatenate([ranks, jnp.where(amounts > 0, _CASH, _FRACTION)])
    amount, fraction = (jnp.pad(drop, (len(ranks), 0)) for drop in (amounts, fractions))
    counts = (time < maturity) | (rank == _MATURITY) | (amount > 0) | (fraction > 0)
    table = jnp.stack([time, jnp.where(counts, rank, _IGNORED), amount, fraction], axis=1)
    time, rank = lax.stop_gradient(table[:, :2].T)
    keys = jnp.where(rank > _IGNORED, -time, -jnp.inf), -rank
    return _rows(table, lax.sort((*keys, lax.iota(np.int32, len(time))), num_keys=2)[-1])


def _rows(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _warp(angle: Array) -> Array:
    return cos_and_sin(_ARC * angle)[1] ** 2


def _divide(contract: Contract, start: Array, end: Array, rank: Array, marks: Array) -> tuple[Array, ...]:
    """For the stretch after each event: the angles of its ends, and its share of a whole life's blocks."""
    maturity, first, last, interval = (
        contract.maturity,
        jnp.zeros_like(start),
        jnp.ones_like(start),
        start - end,
    )
    if len(contract.jump_times):  # a jump leaves no kink, so the steps go on lengthening through it
        is_kink, is_past = (rank > _JUMP)[None], np.tri(len(start), dtype=bool)
        last_kink = jnp.where(is_kink & is_past, start[None], maturity).min(axis=1)
        interval = last_kink - jnp.where(is_kink & ~is_past, start[None], 0.0).max(axis=1)
        passed = (last_kink[None] - jnp.stack([start, end])) / larger(interval, 1e-30)[None]
        first, last = jnp.arcsin(jnp.sqrt(clipped(passed, 0, 1)) * math.sin(_ARC)) / _ARC
    # The time up to each mark gets as many steps as a whole life.
    life = jnp.broadcast_to(maturity, start.shape)
    for mark in marks:
        life = jnp.where((start <= mark) & (mark < life), mark, life)
    share = larger(jnp.sqrt(interval / larger(life, 1e-30)), _LEAST_AFTER_KINK) * (last - first)
    return first, last, larger(share, _LEAST_AFTER_JUMP)


def _most_blocks(events: int, marks: int, per_life: int) -> int:
    # The square roots of n shares that sum to 1 sum to sqrt(n) at most.
    lives = min(events, math.sqrt(events * (marks + 1)) + _LEAST_AFTER_KINK * events)
    return math.ceil(per_life * lives) + events - 1


def schedule(contract: Contract, window: Window | None, per_life: int) -> Array:
    """The rows of `Block`: `per_life` of them in use, if there are no events.

    Without a `window` the nodes stand still.
    """
    marks, fixed = jnp.zeros(0) if window is None else jnp.stack(window), lax.stop_gradient(contract)
    start, rank, amount, fraction = _events(
        contract, jnp.where(marks < fixed.maturity, marks, contract.maturity)
    ).T
    end, rank = jnp.pad(start[1:], (0, 1)), lax.stop_gradient(rank)
    first, last, share = _divide(fixed, *lax.stop_gradient((start, end)), rank, marks)
    # Two events at one time need a step between them only to give the derivative in each one's time.
    is_sensed = rank > (_IGNORED if contract.counts_every_event else _MARK)
    count = jnp.where(start > end, jnp.ceil(per_life * share - 1e-3), is_sensed.astype(float))
    is_earlier = np.tri(len(start), k=-1, dtype=bool)
    done = jnp.where(is_earlier, count[None], 0.0).sum(axis=1)

    frame = frame_rate = jnp.zeros_like(start)
    if window is not None:
        middle = lax.stop_gradient(start + end) / 2
        moves = (window.start < middle) & (middle < window.stop)
        frame_rate = jnp.where(moves, jax.vmap(lambda time: growth(fixed, time))(middle), 0.0)
        frame = (
            jnp.where(is_earlier.T, (frame_rate * (start - end))[None], 0.0).sum(axis=1) - frame_rate * end
        )
    stretches = jnp.stack(
        [start, end, first, last, done, count, rank, frame, frame_rate, amount, fraction], axis=1
    )

    def block(index: Array) -> Array:
        row = _rows(stretches, (done <= index).sum(dtype=np.int32) - 1)
        start, end, first, last, before, count, rank, frame, frame_rate, amount, fraction = row
        first, last, before, count = lax.stop_gradient((first, last, before, count))
        is_active, is_first = index - before < count, index == before
        even = (index - before + np.arange(STEPS + 1) / STEPS) / larger(count, 1)
        low, high = _warp(first), _warp(last)
        share = (_warp(first + (last - first) * even) - low) / larger(high - low, 1e-30)
        times = start + (end - start) * jnp.where((high > low) & (even > 0) & (even < 1), share, even)
        pays = (rank == _FRACTION) | (rank == _CASH)
        is_date = (rank == _DATE) | (rank == _MATURITY) | (pays & contract.option.is_american)
        flags = (flag.astype(float) for flag in (pays & is_first, is_date & is_first, is_active))
        rest = jnp.stack([frame, frame_rate, amount, fraction, *flags])
        return jnp.concatenate([jnp.where(is_active, times, fixed.maturity / 2), rest])

    return jax.vmap(block)(jnp.arange(float(_most_blocks(len(start), len(marks), per_life))))
