"""Derivatives of a table whose columns are independent, as more rows of the table."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Derivative(NamedTuple):
    """The derivative of each row in `of`, by each entry of the leaves in `by`. The rows vary fastest."""

    of: tuple[int, ...]
    by: tuple[int, ...]


class Step(NamedTuple):
    """The static part of a `Derivative`. Which entries are wanted is data, so a kernel serves many."""

    of: tuple[int, ...]
    varied: tuple[int, ...]
    is_reverse: bool


Picks = tuple[np.ndarray, ...]  # for each step, places among the entries of its varied leaves; -1 is spare
_DIRECTIONS = 8  # forward mode has room for a multiple of so many


def plan_steps(
    derivatives: Sequence[Derivative], sizes: Sequence[int], scalars: Sequence[int], has_adjoint: bool
) -> tuple[tuple[Step, ...], Picks]:
    """`sizes` has each leaf's entries in one lane.

    So that one kernel serves many requests, the leaves in `scalars` are varied, wanted or not. With any
    such, the table also ends in spare rows, which cost nothing.
    """
    steps, picks = [], []
    for order, (of, by) in enumerate(derivatives):
        varied = tuple(sorted({*by, *scalars}))
        owners = np.repeat(varied, [sizes[leaf] for leaf in varied])
        wanted = np.concatenate([np.flatnonzero(owners == leaf) for leaf in by]).astype(np.int32)
        is_reverse = has_adjoint and order == 0 and (len(of) == 1 or len(wanted) > 3 * len(of))
        if scalars and order == len(derivatives) - 1:
            spare = len(owners) - len(wanted) if is_reverse else -len(wanted) % _DIRECTIONS
            wanted = np.pad(wanted, (0, spare), constant_values=-1)
        steps.append(Step(of, varied, is_reverse))
        picks.append(wanted)
    return tuple(steps), tuple(picks)


Rows = Callable[[list[Array]], list[Array]]  # from a chunk's leaves to blocks of rows, each (rows, lanes)


def with_derivative(rows: Rows, step: Step, picks: Array | np.ndarray, leaves: list[Array]) -> list[Array]:
    """rows(leaves) and one more block. A shared leaf is copied to the lanes, so that each has its own."""
    lanes = len(leaves[0])
    start = [jnp.broadcast_to(leaves[i], (lanes, *leaves[i].shape[1:])) for i in step.varied]

    def chosen(varied: list[Array]) -> tuple[Array, list[Array]]:
        replaced = dict(zip(step.varied, varied, strict=True))
        blocks = rows([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _select(blocks, step.of), blocks

    if step.is_reverse:
        _, pull_back, blocks = jax.vjp(chosen, start, has_aux=True)

        def gradient(weights: Array) -> Array:
            (parts,) = pull_back(jnp.broadcast_to(weights[:, None], (len(weights), lanes)))
            return jnp.concatenate([part.reshape(lanes, -1).T for part in parts])[picks]

        units = jnp.eye(len(step.of))
        slopes = gradient(units[0]) if len(units) == 1 else lax.map(gradient, units).swapaxes(0, 1)
        return [*blocks, slopes.reshape(-1, lanes)]

    @jax.jit
    def along(pick: Array) -> tuple[Array, list[Array]]:
        tangents, first = [], 0
        for leaf in start:
            places = first + np.arange(leaf[0].size, dtype=np.int32).reshape(1, *leaf.shape[1:])
            tangents.append(jnp.broadcast_to((places == pick).astype(leaf.dtype), leaf.shape))
            first += places.size
        # XLA would hoist what no direction changes out of the loop, one small kernel for each operation.
        points = [leaf + 0 * tangent for leaf, tangent in zip(start, tangents, strict=True)]
        return jax.jvp(chosen, (points,), (tangents,), has_aux=True)[1:]

    # One direction after another: side by side they are little faster, and far slower to compile.
    def store(i: Array, found: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        slope, blocks = along(jnp.asarray(picks)[i])
        return lax.dynamic_update_index_in_dim(found[0], slope, i, 0), blocks

    slope, blocks = jax.tree.map(jnp.zeros_like, jax.eval_shape(along, picks[0]))
    count, blank = (picks >= 0).sum(), jnp.zeros_like(slope, shape=(len(picks), *slope.shape))
    slopes, blocks = lax.fori_loop(0 * count, count, store, (blank, blocks))
    return [*blocks, slopes.reshape(-1, lanes)]


def _select(blocks: list[Array], wanted: Sequence[int]) -> Array:
    """Those rows, which ascend. Blocks that hold none stay out of the derivative's work."""
    parts, first = [], 0
    for block in blocks:
        inside = [row - first for row in wanted if first <= row < first + len(block)]
        parts += [block] if len(inside) == len(block) else [block[row : row + 1] for row in inside]
        first += len(block)
    return jnp.concatenate(parts)
