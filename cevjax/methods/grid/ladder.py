"""Three nested grids in one array, so that one compiled loop gives an extrapolation and its check.

The fine grid has four slabs of nodes, the middle one two and the coarse one one. In a block of time they
take four steps, two and one. Arrays have the axes (slabs, nodes of a slab, regimes, lanes).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

STRIDES = np.array([1, 2, 4])  # of each grid, in the fine grid's nodes and steps
STEPS = 4  # of the fine grid in a block
GRID_OF_SLAB = np.repeat(np.arange(3), STEPS // STRIDES)
SLABS = len(GRID_OF_SLAB)


def as_rows(values: Array) -> Array:
    """The nodes of all three grids on one axis."""
    return values.reshape(-1, *values.shape[2:])


def as_slabs(rows: Array) -> Array:
    return rows.reshape(SLABS, -1, *rows.shape[1:])


class Ladder:
    """Which row holds which node. A grid starts in the money: at zero for a put, at infinity for a call."""

    def __init__(self, rows: int) -> None:
        self.fine_nodes = rows // SLABS * STEPS
        self.counts = self.fine_nodes // STRIDES
        self.starts = np.cumsum(self.counts) - self.counts
        self.grid = np.repeat(np.arange(3), self.counts)
        self.node = np.arange(rows) - self.starts[self.grid]
        self.is_first = self.node == 0
        self.is_last = self.node == self.counts[self.grid] - 1

    def from_fine(self, values: Array) -> Array:
        """The rows of all three grids, from the fine grid's."""
        return jnp.concatenate([values[::stride] for stride in STRIDES])
