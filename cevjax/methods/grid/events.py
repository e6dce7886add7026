"""What happens to the values at an instant: a dividend, or a chance to exercise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.nodes import Nodes
from cevjax.numerics.elementary import smaller
from cevjax.numerics.fusion import computed_once
from cevjax.numerics.recurrences import previous
from cevjax.numerics.richardson import STRIDES, as_rows, as_slabs, extents, from_fine
from cevjax.numerics.tables import at_rows, cubic_between, last_row_below


def before_dividend(nodes: Nodes, after: Array, amount: Array, fraction: Array) -> Array:
    """The value of holding through a dividend, from those `after` it. `amount` is in the level's units."""
    level, values = as_rows(nodes.level), as_rows(after)
    (first, last), target = extents(len(level)), as_rows(nodes.level * (1 - fraction) - amount)
    fine, turn = slice(first[1]), jnp.where(nodes.is_call[0], -1.0, 1.0)
    cells = last_row_below(turn * level[fine], turn * lax.stop_gradient(target[fine]))
    by_grid = np.log2(STRIDES).astype(np.int32), first, last
    halvings, first, last = (np.repeat(x, last + 1 - first)[:, None, None] for x in by_grid)
    cell = jnp.minimum(first + (from_fine(cells) >> halvings), last - 1)
    stencil = [jnp.clip(cell + i, first, last) for i in range(-1, 3)]
    x, v = ([at_rows(table, rows) for rows in stencil] for table in (level, values))
    return as_slabs(cubic_between(x, v, target))


def with_exercise(nodes: Nodes, held: Array, moved: Array | float) -> Array:
    """max(held, payoff), averaged against a node's hat function where the two cross.

    Without the averaging the error would depend on where the kink falls between nodes, so extrapolation
    could not remove it, and the kink's motion would be missing from second derivatives.
    """
    constant, slope = nodes.payoff(moved)
    payoff = constant + slope * nodes.level
    (gain,) = computed_once(payoff - held)
    sign = jnp.where(gain > 0, -1.0, 1.0)
    gaps = abs(nodes.gap_behind), abs(nodes.gap_ahead)
    widths = smaller(gaps[0], 2 * gaps[1]), smaller(gaps[1], 2 * gaps[0])
    added = jnp.zeros_like(gain)
    for reverse, gap, width in zip((False, True), gaps, widths, strict=True):
        rise = sign * (computed_once(previous(gain, reverse))[0] - gain)  # towards the crossing
        beyond = rise * width + sign * gain * gap
        crosses = nodes.is_inner & (beyond > 0) & (rise * width > 1e-30)
        added += jnp.where(crosses, beyond, 0.0) ** 3 / (jnp.where(crosses, rise, 1.0) ** 2 * width * gap)
    return jnp.where(gain > 0, payoff, held) + added / (3 * sum(widths))
