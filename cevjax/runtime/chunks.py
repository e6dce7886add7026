"""Loops over the columns of a matrix, a fixed number of lanes at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Columnwise = Callable[[Array], Array]  # from a matrix to one with as many columns

_MEMORY_SHARE = 1 / 8  # of a device, for one chunk's scratch
_ASSUMED_MEMORY = 8 * 2**30  # of a device that does not say, or is not here


def map_first(function: Columnwise, lanes: int, columns: Array, count: Array) -> Array:
    """The results of the first `count` columns, padded to whole chunks. The other columns cost nothing."""

    def chunk_at(i: Array) -> Array:
        # Spare lanes repeat the last column, which cannot slow the chunk.
        return function(columns[:, jnp.minimum(i * lanes + jnp.arange(lanes, dtype=i.dtype), count - 1)])

    def store(i: Array, table: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, chunk_at(i), i * lanes, axis=1)

    like, width = jax.eval_shape(chunk_at, count), columns.shape[1]
    blank = jnp.zeros((len(like), width + -width % lanes), like.dtype)
    return lax.fori_loop(0 * count, (count + lanes - 1) // lanes, store, blank)


def map_all(function: Columnwise, lanes: int, columns: Array) -> Array:
    """The results of every column, in a static number of chunks."""
    width = columns.shape[1]
    padded = jnp.pad(columns, ((0, 0), (0, -width % lanes)), mode="edge")
    tables = lax.map(function, padded.reshape(len(padded), -1, lanes).swapaxes(0, 1))
    return tables.swapaxes(0, 1).reshape(tables.shape[1], -1)[:, :width]


def lanes_that_fit(count: int, bytes_per_lane: int, most: int | None = None) -> int:
    """For an accelerator: all `count` columns if they fit, or else the fewest equal chunks that do."""
    room = max(1, int(device_memory() * _MEMORY_SHARE) // bytes_per_lane)
    chunks = -(-count // min(room, most or room))
    return -(-count // chunks)


def device_memory() -> int:
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))
