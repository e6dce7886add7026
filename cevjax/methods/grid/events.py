"""What happens to the values at an instant: a dividend, or a chance to exercise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.ladder import STRIDES, Ladder, as_rows, as_slabs
from cevjax.methods.grid.nodes import Nodes
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.recurrences import previous
from cevjax.numerics.tables import at_rows, last_row_below

_UNEVEN = 4.0  # a ratio of neighbouring cells


def before_dividend(nodes: Nodes, after: Array, amount: Array, fraction: Array) -> Array:
    """The value of holding through a dividend, from those `after` it. `amount` is in the level's units."""
    level, values = as_rows(nodes.level), as_rows(after)
    ladder, target = Ladder(len(level)), as_rows(nodes.level * (1 - fraction) - amount)
    fine, turn = slice(ladder.fine_nodes), jnp.where(nodes.is_call[0], -1.0, 1.0)
    cells = last_row_below(turn * level[fine], turn * lax.stop_gradient(target[fine]))
    by_row = np.log2(STRIDES), ladder.counts, ladder.starts
    halvings, count, start = (x[ladder.grid][:, None, None].astype(np.int32) for x in by_row)
    cell = jnp.minimum(ladder.from_fine(cells) >> halvings, count - 2)
    offsets = np.arange(-1, 3, dtype=np.int32)[:, None, None, None]
    stencil = start[None] + jnp.clip(cell[None] + offsets, 0, count[None] - 1)
    x, v = (at_rows(table, stencil) for table in (level, values))

    behind, gap, ahead = (x[i + 1] - x[i] for i in range(3))
    offset = clipped(target - x[1], smaller(gap, 0), larger(gap, 0))
    # The cubic through four nodes is the chord plus a bulge. Between unlike cells that would overshoot.
    is_even = (smaller(abs(behind), abs(ahead)) * _UNEVEN > abs(gap)) & (
        abs(behind + ahead) < 2 * _UNEVEN * abs(gap)
    )
    behind, ahead = (jnp.where(is_even, other, gap) for other in (behind, ahead))
    bulge = jnp.where(is_even, offset * (offset - gap), 0.0) / (behind + gap + ahead)
    left = bulge * (gap + ahead - offset) / (behind + gap)
    right = bulge * (offset + behind) / (ahead + gap)
    weights = -left / behind, (offset + left - right) / gap, right / ahead
    return as_slabs(v[1] + sum(weight * (v[i + 1] - v[i]) for i, weight in enumerate(weights)))


def with_exercise(nodes: Nodes, held: Array, moved: Array) -> Array:
    """max(held, payoff), averaged against a node's hat function where the two cross.

    Without the averaging the error would depend on where the kink falls between nodes, so extrapolation
    could not remove it, and the kink's motion would be missing from second derivatives.
    """
    constant, slope = nodes.payoff(moved)
    payoff = constant + slope * nodes.level
    gain = payoff - held
    sign = jnp.where(gain > 0, -1.0, 1.0)
    gaps = abs(nodes.gap_behind), abs(nodes.gap_ahead)
    widths = smaller(gaps[0], 2 * gaps[1]), smaller(gaps[1], 2 * gaps[0])
    added = jnp.zeros_like(gain)
    for reverse, gap, width in zip((False, True), gaps, widths, strict=True):
        rise = sign * (
            as_slabs(previous(as_rows(gain), reverse)) - gain
        )  # towards the crossing, over the gap
        beyond = rise * width + sign * gain * gap
        crosses = nodes.is_inner & (beyond > 0) & (rise * width > 1e-30)
        added += jnp.where(crosses, beyond, 0.0) ** 3 / (jnp.where(crosses, rise, 1.0) ** 2 * width * gap)
    return jnp.where(gain > 0, payoff, held) + added / (3 * sum(widths))
