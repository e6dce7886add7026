"""Three Richardson levels in one array, so that one loop gives an extrapolation and its check.

The fine grid has four slabs of nodes, the middle one two and the coarse one one. In a block of time they
take four steps, two and one. Arrays have the axes (slabs, nodes of a slab, equations, lanes).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.elementary import larger

STRIDES = np.array([1, 2, 4], np.int32)  # of each grid, in the fine grid's nodes and steps
STEPS = 4  # of the fine grid in a block
GRID_OF_SLAB = np.repeat(np.arange(3), STEPS // STRIDES)


def as_rows(values: Array) -> Array:
    """The nodes of all three grids on one axis."""
    return values.reshape(-1, *values.shape[2:])


def as_slabs(rows: Array) -> Array:
    return rows.reshape(len(GRID_OF_SLAB), -1, *rows.shape[1:])


def by_lane(values: Array) -> Array:
    """An array whose last axis is the lanes, with the nodes' four axes."""
    return values.reshape((1,) * (4 - values.ndim) + values.shape)


def from_fine(values: Array) -> Array:
    """The rows of all three grids, from the fine grid's."""
    return jnp.concatenate([values[::stride] for stride in STRIDES.tolist()])


def extents(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row of each grid."""
    counts = rows // len(GRID_OF_SLAB) * STEPS // STRIDES
    ends = np.cumsum(counts, dtype=np.int32)
    return ends - counts, ends - 1


def extrapolated(fine: Array, coarse: Array) -> Array:
    """For a scheme of second order."""
    return fine + (fine - coarse) / 3


def error_bound(values: Array, is_strict: bool) -> Array:
    """Of the extrapolated value, as a rule several times too large. If strict, the order must be two."""
    fine, middle, coarse = values
    # Two extrapolations can agree by chance, but not while the grids are still far apart.
    change = larger(abs(extrapolated(fine, middle) - extrapolated(middle, coarse)), abs(fine - middle) / 40)
    # This one holds at first order too, which is all that upwind differences have.
    spread = 0.6 * abs(fine - middle) + abs(middle - coarse) / 30
    return change if is_strict else jnp.minimum(change, spread)
