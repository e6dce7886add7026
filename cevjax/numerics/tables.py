"""Sums, searches and interpolation over short tables, written to compile quickly.

XLA takes about as long over a tiny kernel as over a large one, and `jnp.interp`, `jnp.searchsorted` and
`jnp.cumsum` make a dozen kernels each. These make one or two.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.numerics.elementary import clipped, larger


def accumulated(parts: Array) -> Array:
    """Zero, and then the running sums."""
    return jnp.matmul(
        jnp.asarray(np.tri(len(parts) + 1, len(parts), -1), parts.dtype), parts, precision="highest"
    )


def rise(x: Array, knots: Array, rises: Array) -> Array:
    """At each x, the broken line that starts at zero and rises by rises[i] from knots[i] to knots[i + 1]."""
    spans = larger(knots[1:] - knots[:-1], 1e-30)
    return ((rises / spans)[None] * clipped(x[:, None] - knots[None, :-1], 0, spans[None])).sum(axis=1)


def at_rows(table: Array, rows: Array) -> Array:
    """table[rows[..., *j], *j]. The rows must be in the table."""
    places = np.arange(table[0].size).reshape((1,) * (rows.ndim - table.ndim + 1) + table.shape[1:])
    flat = rows * table[0].size + jnp.asarray(places, rows.dtype)
    return table.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def last_row_below(table: Array, targets: Array) -> Array:
    """For each target, the last row of its rising column that does not exceed it, or else the first."""
    halvings = (len(table) - 1).bit_length()

    def narrow(rows: Array, stride: Array) -> tuple[Array, None]:
        trial = jnp.minimum(rows + stride, len(table) - 1)
        return jnp.where(at_rows(table, trial) <= targets, trial, rows), None

    strides = jnp.asarray(2 ** np.arange(halvings), np.int32)
    return lax.scan(narrow, jnp.zeros(targets.shape, np.int32), strides, reverse=True)[0]


def polynomial_through(x: Array, values: Array, at: Array) -> Array:
    """The value, slope and curvature of the polynomial through points on the first axis of x and values."""
    is_own = np.eye(len(x), dtype=bool)
    scale, value, slope, curvature = jnp.ones_like(x), jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x)
    for other, skips in zip(x, is_own, strict=True):
        offset, counts = jnp.where(skips, 1.0, at - other), jnp.where(skips, 0.0, 1.0)
        scale *= jnp.where(skips, 1.0, x - other)
        value, slope, curvature = (
            offset * value,
            offset * slope + counts * value,
            offset * curvature + 2 * counts * slope,
        )
    weights = jnp.stack([value, slope, curvature]) / scale[None]
    return (weights[:, :, None] * values[None]).sum(axis=1)
