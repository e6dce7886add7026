"""Many small linear systems at once, one for each entry of the last axis."""

import jax.numpy as jnp
from jax import Array, lax


def solve_small(matrix: Array, right: Array) -> Array:
    """matrix^-1 right, for shapes (n, n, lanes) and (n, k, lanes). It does not pivot."""
    size = len(matrix)

    def eliminate(both: Array, k: Array) -> tuple[Array, None]:
        row = lax.dynamic_slice_in_dim(both, k, 1, axis=0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=1, allow_negative_indices=False)
        row /= lax.dynamic_slice_in_dim(row, k, 1, axis=1, allow_negative_indices=False)
        return jnp.where(steps[:, None, None] == k, row, both - column * row), None

    steps = jnp.arange(size)
    return lax.scan(eliminate, jnp.concatenate([matrix, right], axis=1), steps)[0][:, size:]
