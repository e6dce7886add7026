"""The obstacle problem of one implicit step, by Brennan and Schwartz's sweeps, on Richardson levels."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.recurrences import AFFINE, FLOORED, SLACK, previous, recur
from cevjax.numerics.richardson import GRID_OF_SLAB, as_rows, as_slabs, extents
from cevjax.numerics.tables import added_at_rows, at_rows

NO_FLOOR = -1e30
_MIRRORED_SLABS = np.array([3, 2, 1, 0, 5, 4, 6])
_NEAR = np.arange(-2, 2, dtype=np.int32)[:, None, None, None]  # rows about the last exercised one
_ROWS_AT_ONCE = 20  # divides every slab; XLA searches a longer axis in several passes


class Obstacle(NamedTuple):
    """The payoff is constant + slope x level. The rest says how the value leaves it."""

    constant: Array  # NO_FLOOR where there is no exercise
    slope: Array
    level: Array
    rate: Array
    drift: Array
    diffusion: Array
    will_step_on: Array  # and so needs the sum over the nodes to be right, more than each node
    inflow: Array | None = None  # from other regimes

    @property
    def payoff(self) -> Array:
        return self.constant + self.slope * self.level


def _scaled(behind: Array, ahead: Array, decay: Array, size: Array) -> tuple[Array, ...]:
    return larger(1 + size * decay, 0.1), size * behind, size * ahead


def _elimination(known: Array, ahead: Array, size: Array, inverse_pivot: Array) -> tuple[Array, ...]:
    return known, size * ahead * inverse_pivot


def _substitution(
    offset: Array, slack: Array, constant: Array, slope: Array, level: Array
) -> tuple[Array, ...]:
    return offset, 1 - slack, constant + slope * level


class Factors(NamedTuple):
    """Of 1 - size L, eliminated from the last row up. L has rows (behind, -behind - ahead - decay, ahead).

    One sweep is exact if exercise reaches the first node. With a second from the other end, the larger
    of the two is exact for any one interval of exercise. It runs as further lanes.
    """

    ahead: Array
    size: Array
    inverse_pivot: Array
    slack: Array  # after the elimination, a value is its offset + (1 - slack) x the previous value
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
        return cls(ahead, size, 1 / (own + lower + upper * previous(slack, reverse=True)), slack, gap)

    def solve(self, known: Array, obstacle: Obstacle) -> Array:
        if self.gap.shape[-1] == (lanes := known.shape[-1]):
            return self._sweep(known, obstacle)
        both = self._sweep(*jax.tree.map(lambda x: _with_mirror(x, x), (known, obstacle)))
        return larger(both[..., :lanes], _mirror(both[..., lanes:]))

    def _sweep(self, known: Array, obstacle: Obstacle) -> Array:
        ahead, size, inverse_pivot, slack, _ = self
        offset = recur(
            AFFINE, known * inverse_pivot, ahead, size, inverse_pivot, maps=_elimination, reverse=True
        )
        node, raised, missed = self._pasted(known, offset, obstacle)
        offset = as_slabs(added_at_rows(as_rows(offset), node, raised))
        values = recur(FLOORED, offset, slack, *obstacle[:3], maps=_substitution)
        return as_slabs(added_at_rows(as_rows(values), node, missed))

    def _break_even(self, obstacle: Obstacle) -> Array:
        """The offset at which holding is worth the payoff, if the previous node is exercised."""
        behind = obstacle.constant + obstacle.slope * obstacle.level * (1 + self.gap)
        return obstacle.payoff - (1 - self.slack) * behind

    def _window(self, offset: Array, obstacle: Obstacle) -> Array:
        """The rows about each grid's last exercised one."""
        is_exercised = offset <= jnp.where(obstacle.payoff > 0, self._break_even(obstacle), NO_FLOOR)
        rows = np.arange(len(as_rows(offset)), dtype=np.int32).reshape(-1, _ROWS_AT_ONCE, 1, 1)
        found = jnp.where(is_exercised.reshape(len(rows), -1, *offset.shape[2:]), rows, 0).max(axis=1)
        first, last = (end[:, None, None, None] for end in extents(rows.size))
        edge = jnp.where((first <= rows[None, :, 0]) & (rows[None, :, 0] <= last), found[None], 0).max(axis=1)
        return jnp.clip(edge[None] + _NEAR, first[None, :, 0], last[None, :, 0])

    def _pasted(self, known: Array, offset: Array, obstacle: Obstacle) -> tuple[Array, ...]:
        """The node whose cell behind holds the boundary, what that adds to it, and its truncation error.

        Snapping the boundary to a node would spoil first derivatives near it, and second ones everywhere.
        So let it lie a share x of the cell away. The value over payoff is a parabola: lift x^2 at the node,
        and lift (1 - x)^2 if continued to the one behind. A sum over nodes misses a part of its integral:
        lift x (x - 1/2) (x - 1) / 3, by Euler and Maclaurin. The node's equation is then a cubic in x.
        """
        window = self._window(offset, obstacle)

        def in_window(x: Array) -> Array:
            if x.shape[1] > 1:
                return at_rows(as_rows(x), window)
            return x if len(x) == 1 else x[None, np.searchsorted(GRID_OF_SLAB, range(3)), 0]

        known, offset, near, factors = jax.tree.map(in_window, (known, offset, obstacle, self))
        # Exercise earns a carry, less so where the boundary moves in over values above the payoff.
        inflow, is_open = 0.0 if near.inflow is None else near.inflow, near.payoff > 0
        is_step, lower = factors.size > 0, 1 - factors.slack
        surplus = (
            jnp.where(is_step, (known - near.payoff) / jnp.where(is_step, factors.size, 1.0), 0.0) - inflow
        )
        behind = jnp.concatenate([surplus[:1], surplus[:-1]])
        carry = near.rate * near.payoff - near.drift * near.slope * near.level - inflow
        carry -= clipped(surplus, smaller(behind, 0), larger(behind, 0))
        lift = jnp.where(is_open, carry * factors.gap**2 / near.diffusion, 0.0)
        reach = offset - factors._break_even(near) + lower * larger(lift, 0)
        # Exactly one node takes the boundary, even if by its own parabola that lies a little past its cell.
        applies = (reach > 0) & (jnp.concatenate([reach[:1], reach[:-1]]) <= 0)
        applies &= (lift > 1e-20) & (reach < 2 * (1 + lower) * lift)
        node = jnp.where(applies, window, -1).max(axis=0)
        given = jnp.stack([reach, lift, lower, factors.inverse_pivot])
        given = jnp.where((applies & (window == node[None]))[None], given, 0.0).sum(axis=1)
        reach, lift, lower, inverse_pivot = jnp.where(node[None] < 0, 1.0, given)
        x = _share_of_cell(reach / lift, lower, inverse_pivot)
        raised = jnp.where(node < 0, 0.0, lift * (x**2 + lower) - reach)
        missed = jnp.where((node >= 0) & near.will_step_on[0], lift * x * (x - 0.5) * (x - 1) / 3, 0.0)
        return jnp.maximum(node, 0), raised, missed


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
