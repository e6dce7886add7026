"""Sums over the rows of an array whose columns are lanes.

They are matrix products, since XLA's CPU backend does not vectorise a reduction of a long formula.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def combined(weights: np.ndarray, values: Array) -> Array:
    """weights @ values, in full precision on every device."""
    return jnp.matmul(jnp.asarray(weights, values.dtype), values, precision=lax.Precision.HIGHEST)


def total(values: Array) -> Array:
    return combined(np.ones((2, len(values))), values)[0]  # XLA would turn a single row into a reduction
