"""A table of results with one column per contract, and the derivatives that extend it."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.runtime.inputs import Layout


class Row(IntEnum):
    """The first rows of a table. Each `Derivative` appends more."""

    PRICE = 0
    DELTA = 1
    GAMMA = 2
    THETA = 3
    BOUNDARY = 4
    STATUS = 5
    METHOD = 6
    ACCEPTED_STEPS = 7
    REJECTED_STEPS = 8


NUMBERS = tuple(Row)[: Row.STATUS]  # NaN on failure, as all derivatives are
CODES = tuple(Row)[Row.STATUS :]


class Derivative(NamedTuple):
    """The derivative of each row in `of`, by each entry of the leaves in `by`. The rows vary fastest."""

    of: tuple[int, ...]
    by: tuple[int, ...]


def height(layout: Layout, derivatives: Sequence[Derivative]) -> int:
    """How many rows the table has."""
    return len(Row) + sum(len(of) * layout.slots[leaf].size for of, by in derivatives for leaf in by)


class Step(NamedTuple):
    """The static part of a `Derivative`. Which entries are wanted is data, so a kernel serves many."""

    of: tuple[int, ...]
    varied: tuple[int, ...]
    is_reverse: bool


def plan_steps(
    layout: Layout, derivatives: Sequence[Derivative], has_adjoint: bool
) -> tuple[tuple[Step, ...], tuple[np.ndarray, ...]]:
    """Each derivative's step, and its picks: places among the entries of the varied leaves."""
    steps, picks = [], []
    for order, (of, by) in enumerate(derivatives):
        varied = tuple(
            i for i, slot in enumerate(layout.slots) if i in by or not (slot.shape or slot.is_shared)
        )
        owners = np.repeat(varied, [layout.slots[leaf].size for leaf in varied])
        wanted = np.concatenate([np.flatnonzero(owners == leaf) for leaf in by]).astype(np.int32)
        is_reverse = has_adjoint and order == 0 and (len(of) == 1 or len(wanted) > 3 * len(of))
        if is_reverse and len(derivatives) == 1:
            wanted = np.resize(wanted, len(owners))  # they come free, and the spare rows are last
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

    def along(pick: Array) -> tuple[Array, list[Array]]:
        tangents, first = [], 0
        for leaf in start:
            places = first + np.arange(leaf[0].size, dtype=np.int32).reshape(1, *leaf.shape[1:])
            tangents.append(jnp.broadcast_to((places == pick).astype(leaf.dtype), leaf.shape))
            first += places.size
        return jax.jvp(chosen, (start,), (tangents,), has_aux=True)[1:]

    # One direction after another: side by side they are little faster, and far slower to compile.
    slopes, repeated = lax.map(along, jnp.asarray(picks))
    blocks = [block[0] for block in repeated]
    return [*blocks, slopes.reshape(-1, lanes)]


def _select(blocks: list[Array], wanted: Sequence[int]) -> Array:
    """Those rows, which ascend. Blocks that hold none stay out of the derivative's work."""
    parts, first = [], 0
    for block in blocks:
        inside = [row - first for row in wanted if first <= row < first + len(block)]
        parts += [block] if len(inside) == len(block) else [block[row : row + 1] for row in inside]
        first += len(block)
    return jnp.concatenate(parts)
