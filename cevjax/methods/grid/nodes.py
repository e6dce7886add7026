"""A chunk's nodes. A grid starts in the money: at zero for a put, at infinity for a call.

Levels are in units of the spot, and move with the mesh. A put's values are in units of the spot, and a
call's in those of the moving spot, so that either decays at a steady rate deep in the money.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.recurrences import previous
from cevjax.numerics.richardson import as_slabs, by_lane, extents, from_fine


class Nodes(NamedTuple):
    """Arrays that broadcast to (slabs, nodes of a slab, regimes, lanes)."""

    level: Array
    gap_behind: Array  # to the previous node, over the level; an end node mirrors its one gap
    gap_ahead: Array
    per_gap_behind: Array  # turns a variance into the rate of moving there; zero past an end
    per_gap_ahead: Array
    is_inner: Array
    is_call: Array
    strike: Array

    @classmethod
    def of(cls, fine_levels: Array, is_call: Array, strike: Array) -> Self:
        level = from_fine(fine_levels)[:, None]
        is_first, is_last = (np.isin(np.arange(len(level)), x)[:, None, None] for x in extents(len(level)))
        behind, ahead = ((previous(level[None], reverse)[0] - level) / level for reverse in (False, True))
        behind, ahead = jnp.where(is_first, -ahead, behind), jnp.where(is_last, -behind, ahead)
        per_behind = jnp.where(is_first, 0.0, 1 / (behind * (behind - ahead)))
        per_ahead = jnp.where(is_last, 0.0, 1 / (ahead * (ahead - behind)))
        fields = level, behind, ahead, per_behind, per_ahead, jnp.asarray(~is_first & ~is_last)
        return cls._make([*map(as_slabs, fields), by_lane(is_call), by_lane(strike)])

    def payoff(self, moved: Array | float = 1.0) -> tuple[Array, Array]:
        """Its constant and its slope in `level`, once the mesh has grown by the factor `moved`."""
        is_call = self.is_call
        return jnp.where(is_call, -self.strike / moved, self.strike), jnp.where(is_call, 1.0, -moved)
