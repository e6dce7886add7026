"""The obstacle problem of one implicit step, by Brennan and Schwartz's sweeps, on Richardson levels."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.recurrences import floored, linear, slack
from cevjax.numerics.richardson import GRID_OF_SLAB, as_rows, as_slabs, extents, neighbour
from cevjax.numerics.tables import at_rows

_NO_FLOOR = -1e30
_MIRRORED_SLABS = np.array([3, 2, 1, 0, 5, 4, 6])
_NEAR = np.arange(-2, 2, dtype=np.int32)[:, None, None, None]  # rows about the last exercised one


class State(NamedTuple):
    """The two differ beside an exercise boundary, and by the last switching of regimes."""

    values: Array  # what the next step starts from
    nodal: Array  # the last sweep's, which equal the payoff where it is taken


class Obstacle(NamedTuple):
    """The payoff is constant + slope x level. The rest says how the value leaves it."""

    constant: Array
    slope: Array
    level: Array
    may_exercise: Array
    rate: Array
    drift: Array
    diffusion: Array
    per_step: Array  # 1 / the length of the implicit step
    inflow: Array | None = None  # from other regimes

    @property
    def payoff(self) -> Array:
        return self.constant + self.slope * self.level

    @property
    def is_open(self) -> Array:
        return self.may_exercise & (self.payoff > 0)


class Factors(NamedTuple):
    """Of the matrix with rows (-behind, own + behind + ahead, -ahead), eliminated from the last row up.

    One sweep is exact if exercise reaches the first node. With a second from the other end, the larger
    of the two is exact for any one interval of exercise. It runs as further lanes.
    """

    lower: Array
    upper: Array
    inverse_pivot: Array
    gap: Array  # to the node that the sweep has just left

    @classmethod
    def of(cls, own: Array, behind: Array, ahead: Array, gaps: tuple[Array, Array], twice: bool) -> Self:
        own, behind, ahead, gap, back = jnp.broadcast_arrays(own, behind, ahead, *gaps)
        if twice:
            own, behind, ahead, gap = map(_with_mirror, (own, behind, ahead, gap), (own, ahead, behind, back))
        following = neighbour(as_slabs(slack(as_rows(own), as_rows(behind), as_rows(ahead))), is_ahead=True)
        inverse_pivot = 1 / (own + behind + ahead * following)
        return cls(behind * inverse_pivot, ahead * inverse_pivot, inverse_pivot, gap)

    def solve(self, known: Array, obstacle: Obstacle) -> State:
        if self.gap.shape[-1] == (lanes := known.shape[-1]):
            return self._sweep(known, obstacle)
        both = self._sweep(*jax.tree.map(lambda x: _with_mirror(x, x), (known, obstacle)))
        forth, back = State(*(x[..., :lanes] for x in both)), State(*(_mirror(x[..., lanes:]) for x in both))
        return jax.tree.map(partial(jnp.where, forth.values < back.values), back, forth)

    def _sweep(self, known: Array, obstacle: Obstacle) -> State:
        # After the elimination, a value is offset + lower x the previous value.
        offset = as_slabs(linear(as_rows(known * self.inverse_pivot), as_rows(self.upper), reverse=True))
        raised, missed = self._pasted(known, offset, obstacle)
        floor = jnp.where(obstacle.is_open, obstacle.payoff + raised, _NO_FLOOR)
        nodal = as_slabs(floored(*map(as_rows, (offset - self.inverse_pivot * missed, self.lower, floor))))
        return State(nodal + missed, nodal)

    def _excess(self, offset: Array, obstacle: Obstacle) -> Array:
        """The value over the payoff, if the previous node is exercised."""
        behind = obstacle.constant + obstacle.slope * obstacle.level * (1 + self.gap)
        return offset + self.lower * behind - obstacle.payoff

    def _pasted(self, known: Array, offset: Array, obstacle: Obstacle) -> tuple[Array, Array]:
        """At the node whose cell behind holds the boundary: its value over payoff, and its truncation error.

        Snapping the boundary to a node would spoil first derivatives near it, and second ones everywhere.
        So let it lie a share x of the cell away. The value over payoff is a parabola: lift x^2 at the node,
        and lift (1 - x)^2 if continued to the one behind. A sum over nodes misses a part of its integral:
        lift x (x - 1/2) (x - 1) / 3, by Euler and Maclaurin. The node's equation is then a cubic in x.
        """
        rows = as_slabs(lax.broadcasted_iota(np.int32, as_rows(offset).shape, 0))
        by_slab = jnp.where((self._excess(offset, obstacle) <= 0) & obstacle.is_open, rows, 0).max(axis=1)
        is_own = (np.arange(3)[:, None] == GRID_OF_SLAB)[..., None, None]
        first, last = (end[None, :, None, None] for end in extents(len(as_rows(offset))))
        window = jnp.clip(jnp.where(is_own, by_slab[None], 0).max(axis=1)[None] + _NEAR, first, last)

        def in_window(x: Array) -> Array:
            if x.shape[1] > 1:
                return at_rows(as_rows(x), window)
            return x if len(x) == 1 else x[None, np.searchsorted(GRID_OF_SLAB, range(3)), 0]

        known, offset, near, factors = jax.tree.map(in_window, (known, offset, obstacle, self))
        # Exercise earns a carry, less so where the boundary moves in over values above the payoff.
        inflow = 0.0 if near.inflow is None else near.inflow
        surplus = (known - near.payoff) * near.per_step - inflow
        behind = jnp.concatenate([surplus[:1], surplus[:-1]])
        carry = near.rate * near.payoff - near.drift * near.slope * near.level - inflow
        carry -= clipped(surplus, smaller(behind, 0), larger(behind, 0))
        lift = jnp.where(near.is_open, carry * factors.gap**2 / near.diffusion, 0.0)
        reach = factors._excess(offset, near) + factors.lower * larger(lift, 0)
        # Exactly one node takes the boundary, even if by its own parabola that lies a little past its cell.
        applies = (reach > 0) & (jnp.concatenate([reach[:1], reach[:-1]]) <= 0)
        applies &= (lift > 1e-20) & (reach < 2 * (1 + factors.lower) * lift)
        node = jnp.where(applies, window, -1).max(axis=0)
        given = jnp.stack([reach, lift, factors.lower, factors.inverse_pivot])
        given = jnp.where((applies & (window == node[None]))[None], given, 0.0).sum(axis=1)
        reach, lift, lower, inverse_pivot = jnp.where(node[None] < 0, 1.0, given)
        x = _share_of_cell(reach / lift, lower, inverse_pivot)
        parts = node, lift * x**2, lift * x * (x - 0.5) * (x - 1) / 3
        node, raised, missed = (part[GRID_OF_SLAB, None] for part in parts)
        return jnp.where(rows == node, raised, 0.0), jnp.where(rows == node, missed, 0.0)


def _share_of_cell(reach: Array, lower: Array, inverse_pivot: Array) -> Array:
    """The cubic's root: first as if x^3 were x^2, and then by a step of Newton's."""
    cubic, first = inverse_pivot / 3, 2 * lower + inverse_pivot / 6
    second = 1 + lower - first
    share = 2 * reach / (first + jnp.sqrt(larger(first**2 + 4 * second * reach, 1e-30)))
    return share + cubic * share**2 * (1 - share) / (first + share * (2 * second + cubic * (3 * share - 2)))


def _mirror(values: Array) -> Array:
    return values[_MIRRORED_SLABS, ::-1] if values.shape[1] > 1 else values


def _with_mirror(values: Array, image: Array) -> Array:
    return jnp.concatenate([values, _mirror(image)], axis=-1)
