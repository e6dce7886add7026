"""Nodes of a given density, with a spacing that varies smoothly."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.elementary import clipped
from cevjax.numerics.tables import accumulated, rise

_TAIL = 1e-3  # of the density, which is left to each end cell


def equidistributed(table: Array, density: Array, count: int) -> Array:
    """Rising nodes with that density between the table's entries. One is at 0, and the ends lie outside."""
    gaps, cells = jnp.diff(table), count - 3
    total, below = (gaps * density).sum(), rise(jnp.zeros(1), table, gaps * density)[0]
    origin = clipped(jnp.round(below / total * cells), 3, cells - 3) + 1
    steps = np.arange(float(count)) - origin
    pace = jnp.where(steps < 0, below, total - below) / jnp.where(steps < 0, origin - 1, cells + 1 - origin)
    y = table[0] + rise(below + (1 - 2 * _TAIL) * steps * pace, accumulated(gaps * density), gaps)
    y = jnp.where(steps == -origin, table[0] - 1, jnp.where(steps == count - 1 - origin, table[-1] + 1, y))
    return jnp.where(steps == 0, 0.0, y)


def subdivided(y: Array, parts: int) -> Array:
    """By a monotone cubic, so that the spacing has no jumps. The last node gets a cell of its own."""
    outward = jnp.sign(y[-1:] - y[:1])
    padded = jnp.concatenate([y[:1] - outward, y, y[-1:] + outward, y[-1:] + 2 * outward])[:, None]
    before, gaps, after = (padded[i + 1 : i + 1 + len(y)] - padded[i : i + len(y)] for i in range(3))
    u = np.arange(parts)[None] / parts
    bend = (before - gaps) / (before + gaps) * (1 - u) - (after - gaps) / (after + gaps) * u
    return (y[:, None] + gaps * u * (1 + (1 - u) * bend)).ravel()
