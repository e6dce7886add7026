"""A chunk's time steps, in blocks from today to the maturity. NumPy or JAX, with the lanes last.

Events fall between blocks. Going back, steps are short after each kink in the value, and then lengthen.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from cevjax.core.fields import array_module
from cevjax.methods.contract import Contract
from cevjax.numerics.richardson import STEPS
from cevjax.numerics.tables import highest_so_far

_LEAST_AFTER_KINK = 0.3  # of the blocks of a whole life
_LEAST_AFTER_JUMP, _LEAST_BEFORE_TODAY = 0.1, 0.25  # no later step damps what a jump starts just before today
_AFTER_DIVIDEND = 0.55  # of the steps after another kink, since a dividend leaves a slight one or none
_ARC = 1.2  # steps are even in the angle of sin^2 up to this; the nearer pi / 2, the shorter the last ones

# Of events at one time, the higher is met first on the way back. A window is when the mesh moves.
_IGNORED, _JUMP, _WINDOW, _DATE, _FRACTION, _CASH, _MATURITY = range(7)


class Plan(NamedTuple):
    """Where each block lies between two events. It stays fixed under differentiation."""

    earlier: Array  # places in `_events`
    later: Array
    shares: Array  # of the way back from the later event, at the STEPS + 1 ends of the block's steps
    rank: Array  # of the later event, if the block ends on it
    is_active: Array  # idle blocks follow the maturity
    window: Array


class Blocks(NamedTuple):
    """The first axis runs over blocks. Going back, each begins with its event, if it has one."""

    times: Array  # the STEPS + 1 ends of its steps, falling
    rate: Array  # by regime
    dividend_yield: Array
    pays: Array
    drop: Array | None  # the dividend's amount in units of the spot, and its fraction
    is_date: Array  # the holder may exercise just before the event
    is_active: Array
    shift: Array  # a moving mesh has grown by shift + speed x time, in log S
    speed: Array | None


def _events(contracts: Contract, window: Array) -> tuple[Array, ...]:
    """Times, ranks, amounts and fractions. The last row is today."""
    maturity, xp = contracts.maturity[None], array_module(contracts.maturity)
    paid, amounts, fractions = (x.T for x in contracts.payments)
    others = {_JUMP: contracts.jump_times.T, _WINDOW: window, _DATE: contracts.exercise_times.T}
    times = xp.concatenate([paid, *others.values(), maturity, 0 * maturity])
    ranks = np.repeat([*others, _MATURITY, _IGNORED], [*map(len, others.values()), 1, 1])[:, None]
    ranks = xp.broadcast_to(ranks, (len(ranks), maturity.size))
    rest = xp.zeros(ranks.shape)
    ranks = xp.concatenate([xp.where(amounts > 0, _CASH, _FRACTION), ranks])
    amounts, fractions = xp.concatenate([amounts, rest]), xp.concatenate([fractions, rest])
    counts = (times < maturity) | (ranks == _MATURITY) | (amounts > 0) | (fractions > 0)
    return times, xp.where(counts, ranks, _IGNORED), amounts, fractions


def _most_blocks(events: int, windows: int, per_life: int) -> int:
    # The square roots of n shares that sum to 1 sum to sqrt(n) at most.
    lives = min(events, math.sqrt(events * (windows + 1)) + _LEAST_AFTER_KINK * events)
    return math.ceil(per_life * lives) + events - 1


def plan(contracts: Contract, window: Array, per_life: int, clock: tuple[Array, ...] | None) -> Plan:
    """`per_life` blocks if there are no events. `clock` has intervals' starts, lengths and variances."""
    maturity, xp = contracts.maturity[None], array_module(contracts.maturity)
    times, ranks = (x[:-1] for x in _events(contracts, window)[:2])
    order = xp.lexsort((ranks, xp.where(ranks > _IGNORED, times, np.inf)), axis=0)
    order = order[: (ranks > _IGNORED).sum(axis=0).max()] if xp is np else order
    top, rank = (xp.take_along_axis(x, order, 0) for x in (times, ranks))

    def of_previous(values: Array, today: float) -> Array:
        return xp.concatenate([xp.full_like(values[:1], today), values[:-1]])

    def between_kinks(top: Array) -> tuple[Array, Array]:
        """The time between the kinks about each stretch, and the share of it above the stretch's ends."""
        above = -highest_so_far(-xp.where(rank > _JUMP, top, top.max(axis=0)[None])[::-1])[::-1]
        interval = above - of_previous(highest_so_far(xp.where(rank > _JUMP, top, 0.0)), 0)
        passed = xp.stack([above - top, above - of_previous(top, 0)])
        return interval, passed / xp.maximum(interval, 1e-30)[None]

    # Each event has the stretch of time below it. A jump leaves no kink, so steps go on lengthening there.
    bottom, (interval, passed) = of_previous(top, 0), between_kinks(top)
    if clock is not None:  # steps follow the variance as much as the time, for an earnings day's sake
        starts, lengths, variances = (x[:, None] for x in clock)
        accrued = (variances * xp.clip((top[None] - starts) / xp.maximum(lengths, 1e-30), 0, 1)).sum(axis=0)
        _, passed = between_kinks(top + accrued * maturity / xp.maximum(variances.sum(axis=0), 1e-30))
    first, last = xp.arcsin(xp.sqrt(xp.clip(passed, 0, 1)) * math.sin(_ARC))
    # The time up to each end of a window gets as many steps as a whole life.
    life = xp.where(top[None] <= window[:, None], window[:, None], np.inf).min(axis=0, initial=np.inf)
    share = xp.where((rank == _FRACTION) | (rank == _CASH), _AFTER_DIVIDEND, 1.0)
    share = xp.maximum(share * xp.sqrt(interval / xp.clip(life, 1e-30, maturity)), _LEAST_AFTER_KINK)
    least = xp.where(bottom > 0, _LEAST_AFTER_JUMP, _LEAST_BEFORE_TODAY)
    wanted = xp.ceil(per_life * xp.maximum(share * (last - first) / _ARC, least) - 1e-3)
    # Two events at one time need a step between them only to give the derivative in each one's time.
    is_sensed = rank > (_IGNORED if contracts.counts_every_event else _WINDOW)
    count = xp.where(top > bottom, wanted, xp.where(is_sensed, 1.0, 0.0))
    done = xp.cumsum(count, axis=0)

    size = int(done.max()) if xp is np else _most_blocks(len(top), len(window), per_life)
    index = np.arange(float(size))[:, None]
    stretch = xp.minimum((done[None] <= index[:, None]).sum(axis=1), len(top) - 1)
    columns = xp.stack([of_previous(order, len(times)), order, rank]), xp.stack([first, last, done, count])
    (earlier, later, rank), (first, last, done, count) = (
        xp.take_along_axis(x, stretch[None], 1) for x in columns
    )
    is_active, from_top = index < done, done - 1 - index
    even = (from_top[:, None] + np.arange(STEPS + 1)[None, :, None] / STEPS) / xp.maximum(count, 1)[:, None]
    first, last = first[:, None], last[:, None]
    # sin^2 x - sin^2 first, over its largest value
    passed, whole = (xp.sin(x * (last - first)) * xp.sin(2 * first + x * (last - first)) for x in (even, 1))
    shares = xp.where((whole > 0) & (even < 1), passed / xp.maximum(whole, 1e-30), even)
    rank = xp.where(is_active & (from_top == 0), rank, _IGNORED)
    return Plan(earlier, later, shares, rank, is_active, window)


def blocks_of(contracts: Contract, plan: Plan, unit: Array) -> Blocks:
    """The plan with the contracts' own times, rates and dividends, which derivatives follow."""
    xp, (times, _, amounts, fractions) = array_module(contracts.maturity), _events(contracts, plan.window)
    top, amount, fraction = xp.take_along_axis(xp.stack([times, amounts, fractions]), plan.later[None], 1)
    back = (top - xp.take_along_axis(times, plan.earlier, 0))[:, None] * plan.shares
    times = xp.where(plan.is_active[:, None], top[:, None] - back, 0.0)
    middle = times[:, STEPS // 2]
    rate, dividend_yield = contracts.rates(middle)
    pays = (plan.rank == _FRACTION) | (plan.rank == _CASH)
    is_date = (plan.rank == _DATE) | (plan.rank == _MATURITY) | (pays & contracts.option.is_american[None])
    drop = xp.stack([amount / unit[None], fraction], 1) if contracts.model.dividends.times.shape[-1] else None
    shift, speed = xp.zeros(middle.shape), None
    if len(plan.window):
        moves = (plan.window[:1] < middle) & (middle < plan.window[1:2])
        speed = xp.where(moves, rate.mean(axis=1) - dividend_yield, 0.0)
        speed = speed if xp is np else lax.stop_gradient(speed)
        shift = xp.cumsum(speed * (times[:, 0] - times[:, -1]), axis=0) - speed * times[:, 0]
    return Blocks(times, rate, dividend_yield, pays, drop, is_date, plan.is_active, shift, speed)
