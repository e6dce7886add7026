"""The obstacle problem of one implicit step, by Brennan and Schwartz's sweeps, on Richardson levels."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.recurrences import AFFINE, FLOORED, SLACK, previous, recur
from cevjax.numerics.richardson import GRID_OF_SLAB, as_rows, extents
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
    inflow: Array | None = None  # from other regimes

    @property
    def payoff(self) -> Array:
        return self.constant + self.slope * self.level

    @property
    def is_open(self) -> Array:
        return self.may_exercise & (self.payoff > 0)


def _scaled(behind: Array, ahead: Array, decay: Array, size: Array) -> tuple[Array, ...]:
    return larger(1 + size * decay, 0.1), size * behind, size * ahead


def _elimination(known: Array, ahead: Array, size: Array, inverse_pivot: Array) -> tuple[Array, ...]:
    return known, size * ahead * inverse_pivot


def _substitution(
    offset: Array, behind: Array, size: Array, inverse_pivot: Array, *rest: Array
) -> tuple[Array, ...]:
    constant, slope, level, may_exercise, row, node, raised, missed = rest
    payoff, is_node = constant + slope * level, row == node
    floor = jnp.where(may_exercise & (payoff > 0), payoff + jnp.where(is_node, raised, 0.0), _NO_FLOOR)
    return offset - jnp.where(is_node, inverse_pivot * missed, 0.0), size * behind * inverse_pivot, floor


class Factors(NamedTuple):
    """Of 1 - size L, eliminated from the last row up. L has rows (behind, -behind - ahead - decay, ahead).

    One sweep is exact if exercise reaches the first node. With a second from the other end, the larger
    of the two is exact for any one interval of exercise. It runs as further lanes.
    """

    behind: Array
    ahead: Array
    size: Array
    inverse_pivot: Array
    gap: Array  # to the node that the sweep has just left

    @classmethod
    def of(
        cls, behind: Array, ahead: Array, decay: Array, size: Array, gaps: tuple[Array, ...], twice: bool
    ) -> Self:
        gap = gaps[0]
        if twice:
            forth, back = (behind, ahead, decay, size, gap), (ahead, behind, decay, size, gaps[1])
            behind, ahead, decay, size, gap = map(_with_mirror, forth, back)
        slack = recur(SLACK, behind, ahead, decay, size, maps=_scaled, reverse=True)
        own, lower, upper = _scaled(behind, ahead, decay, size)
        return cls(behind, ahead, size, 1 / (own + lower + upper * previous(slack, reverse=True)), gap)

    @property
    def lower(self) -> Array:
        return self.size * self.behind * self.inverse_pivot

    def solve(self, known: Array, obstacle: Obstacle) -> State:
        if self.gap.shape[-1] == (lanes := known.shape[-1]):
            return self._sweep(known, obstacle)
        both = self._sweep(*jax.tree.map(lambda x: _with_mirror(x, x), (known, obstacle)))
        forth, back = State(*(x[..., :lanes] for x in both)), State(*(_mirror(x[..., lanes:]) for x in both))
        return jax.tree.map(partial(jnp.where, forth.values < back.values), back, forth)

    def _sweep(self, known: Array, obstacle: Obstacle) -> State:
        # After the elimination, a value is offset + lower x the previous value.
        behind, ahead, size, inverse_pivot, _ = self
        offset = recur(
            AFFINE, known * inverse_pivot, ahead, size, inverse_pivot, maps=_elimination, reverse=True
        )
        rows = np.arange(len(offset) * offset.shape[1], dtype=np.int32).reshape(len(offset), -1, 1, 1)
        node, raised, missed = self._pasted(known, offset, obstacle, rows)
        floor = *obstacle[:4], jnp.asarray(rows), node, raised, missed
        nodal = recur(FLOORED, offset, behind, size, inverse_pivot, *floor, maps=_substitution)
        return State(nodal + jnp.where(rows == node, missed, 0.0), nodal)

    def _excess(self, offset: Array, obstacle: Obstacle) -> Array:
        """The value over the payoff, if the previous node is exercised."""
        behind = obstacle.constant + obstacle.slope * obstacle.level * (1 + self.gap)
        return offset + self.lower * behind - obstacle.payoff

    def _pasted(self, known: Array, offset: Array, obstacle: Obstacle, rows: np.ndarray) -> tuple[Array, ...]:
        """The node whose cell behind holds the boundary, its value over payoff, and its truncation error.

        Snapping the boundary to a node would spoil first derivatives near it, and second ones everywhere.
        So let it lie a share x of the cell away. The value over payoff is a parabola: lift x^2 at the node,
        and lift (1 - x)^2 if continued to the one behind. A sum over nodes misses a part of its integral:
        lift x (x - 1/2) (x - 1) / 3, by Euler and Maclaurin. The node's equation is then a cubic in x.
        """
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
        is_step = factors.size > 0
        surplus = (
            jnp.where(is_step, (known - near.payoff) / jnp.where(is_step, factors.size, 1.0), 0.0) - inflow
        )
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
        return tuple(part[GRID_OF_SLAB, None] for part in parts)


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
