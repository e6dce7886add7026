"""Sums, searches and interpolation over short tables, written to compile quickly.

XLA takes about as long over a tiny kernel as over a large one, and `jnp.interp`, `jnp.searchsorted` and
`jnp.cumsum` make a dozen kernels each. These make one or two.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.numerics.elementary import clipped, larger, smaller

_UNEVEN = 4.0  # a ratio of neighbouring cells, past which a cubic would overshoot


def accumulated(parts: Array) -> Array:
    """Zero, and then the running sums."""
    return jnp.matmul(
        jnp.asarray(np.tri(len(parts) + 1, len(parts), -1), parts.dtype), parts, precision="highest"
    )


def rise(x: Array, knots: Array, rises: Array) -> Array:
    """At each x, the broken line that starts at zero and rises by rises[i] from knots[i] to knots[i + 1]."""
    spans = larger(knots[1:] - knots[:-1], 1e-30)
    return ((rises / spans)[None] * clipped(x[:, None] - knots[None, :-1], 0, spans[None])).sum(axis=1)


def in_order(values: Array) -> Array:
    """Float64 values under a million in size, sorted and cut to 1e-12. XLA sorts integers far sooner."""
    return lax.sort((values * 2.0**40).astype(np.int64), is_stable=False).astype(values.dtype) / 2.0**40


def _at(table: Array, rows: Array) -> Any:
    places = np.arange(table[0].size).reshape((1,) * (rows.ndim - table.ndim + 1) + table.shape[1:])
    return table.ravel().at[rows * table[0].size + jnp.asarray(places, rows.dtype)]


def at_rows(table: Array, rows: Array) -> Array:
    """table[rows[..., *j], *j]. The rows must be in the table."""
    return _at(table, rows).get(mode="promise_in_bounds", wrap_negative_indices=False)


def added_at_rows(table: Array, rows: Array, amounts: Array) -> Array:
    """The table with the amounts added to those entries."""
    return (
        _at(table, rows)
        .add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)
        .reshape(table.shape)
    )


def last_row_below(table: Array, targets: Array) -> Array:
    """For each target, the last row of its rising column that does not exceed it, or else the first."""
    halvings = (len(table) - 1).bit_length()

    def narrow(rows: Array, stride: Array) -> tuple[Array, None]:
        trial = jnp.minimum(rows + stride, len(table) - 1)
        return jnp.where(at_rows(table, trial) <= targets, trial, rows), None

    strides = jnp.asarray(2 ** np.arange(halvings), np.int32)
    return lax.scan(narrow, jnp.zeros(targets.shape, np.int32), strides, reverse=True)[0]


def polynomial_through(x: Array, values: Array, at: Array) -> tuple[Array, Array, Array]:
    """The value, slope and curvature of the polynomial through points on the first axis of x and values."""
    slope, curvature, differences = 0 * values[0], 0 * values[0], [values]
    for order in range(1, len(x)):
        differences.append((differences[-1][1:] - differences[-1][:-1]) / (x[order:] - x[:-order]))
    value = differences[-1][0]
    for order in reversed(range(len(x) - 1)):
        offset = at - x[order]
        curvature, slope = offset * curvature + 2 * slope, offset * slope + value
        value = offset * value + differences[order][0]
    return value, slope, curvature


def cubic_between(x: Sequence[Array], values: Sequence[Array], at: Array) -> Array:
    """The cubic through four points, between the middle two. Among unlike cells it is their chord."""
    behind, gap, ahead = (x[i + 1] - x[i] for i in range(3))
    offset = clipped(at - x[1], smaller(gap, 0), larger(gap, 0))
    is_even = smaller(abs(behind), abs(ahead)) * _UNEVEN > abs(gap)
    is_even &= abs(behind + ahead) < 2 * _UNEVEN * abs(gap)
    behind, ahead = (jnp.where(is_even, other, gap) for other in (behind, ahead))
    bulge = jnp.where(is_even, offset * (offset - gap), 0.0) / (behind + gap + ahead)
    left = bulge * (gap + ahead - offset) / (behind + gap)
    right = bulge * (offset + behind) / (ahead + gap)
    weights = -left / behind, (offset + left - right) / gap, right / ahead
    return values[1] + sum(weight * (values[i + 1] - values[i]) for i, weight in enumerate(weights))


def highest_so_far(values: Array) -> Array:
    return np.maximum.accumulate(values) if isinstance(values, np.ndarray) else lax.cummax(values)


def first_crossing(times: Any, values: Array, otherwise: Array) -> Array:
    """When `values`, joined by straight lines, first turn positive."""
    xp, later = np if isinstance(values, np.ndarray) else jnp, values[1:]
    share = later / xp.maximum(xp.diff(values, axis=0), abs(later) + 1e-30)
    return xp.where(later > 0, times[1:] - share * xp.diff(times, axis=0), otherwise[None]).min(axis=0)


def room(count: int, least: int) -> int:
    """The first of least, 4 least, 16 least, ... that holds the count, so that a new one seldom compiles."""
    return least if count <= least else room(count, 4 * least)


def padded(values: Any, rows: int, filler: int = 0) -> Any:
    """With that many rows, in NumPy or JAX."""
    xp = np if isinstance(values, np.ndarray) else jnp
    if len(values) == rows:
        return values
    return xp.concatenate([values, np.full((rows - len(values), *values.shape[1:]), filler, values.dtype)])
