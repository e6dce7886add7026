"""What happens to the values at an instant: a dividend, or a chance to exercise."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.grid.ladder import STRIDES, Ladder, as_rows, as_slabs
from cevjax.methods.grid.nodes import Nodes
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.recurrences import previous


def before_dividend(nodes: Nodes, after: Array, amount: Array, fraction: Array) -> Array:
    """The value of holding through a dividend, from the values `after` it. `amount` is in units of `level`."""
    level, values = as_rows(nodes.level), as_rows(after)
    ladder = Ladder(len(level))
    target = as_rows(nodes.level * (1 - fraction) - amount)

    def cells_of_lane(level: Array, target: Array) -> Array:
        turn = jnp.sign(level[-1] - level[0])
        return jnp.searchsorted(turn * level, turn * target, side="right") - 1

    fine = slice(ladder.fine_nodes)
    cells = jax.vmap(cells_of_lane, -1, -1)(level[fine, 0], lax.stop_gradient(target[fine, 0]))
    by_row = STRIDES, ladder.counts, ladder.starts
    stride, count, start = (jnp.asarray(x[ladder.grid][:, None, None], cells.dtype) for x in by_row)
    cell = clipped(lax.div(cells[ladder.fine_node][:, None], stride), 0, count - 2)
    stencil = [start + clipped(cell + offset, 0, count - 1) for offset in range(-1, 3)]
    x, v = (
        [jnp.take_along_axis(table, i, axis=0, mode="clip") for i in stencil] for table in (level, values)
    )

    gaps = [jnp.where(x[i + 1] == x[i], x[2] - x[1], x[i + 1] - x[i]) for i in range(3)]
    slopes = [(v[i + 1] - v[i]) / gaps[i] for i in range(3)]
    left, right = ((slopes[i + 1] - slopes[i]) / (gaps[i + 1] + gaps[i]) for i in range(2))
    target = clipped(target, smaller(x[1], x[2]), larger(x[1], x[2]))
    cubic = left + (right - left) * (target - x[0]) / sum(gaps)
    # Beside a kink the cubic would overshoot, so it is held near the smoother side's curvature.
    limit = jnp.where((cell > 0) & (cell < count - 2), 4 * smaller(abs(left), abs(right)), 0.0)
    return as_slabs(v[1] + (target - x[1]) * (slopes[1] + (target - x[2]) * clipped(cubic, -limit, limit)))


def with_exercise(nodes: Nodes, held: Array, moved: Array) -> Array:
    """max(held, payoff), averaged against a node's hat function where the two cross.

    Without the averaging the error would depend on where the kink falls between nodes, so extrapolation
    could not remove it, and the kink's motion would be missing from second derivatives.
    """
    constant, slope = nodes.payoff(moved)
    payoff = constant + slope * nodes.level
    gain = payoff - held
    value = jnp.where(gain > 0, payoff, held)
    gaps = abs(nodes.gap_behind), abs(nodes.gap_ahead)
    widths = smaller(gaps[0], 2 * gaps[1]), smaller(gaps[1], 2 * gaps[0])
    for reverse, gap, width in zip((False, True), gaps, widths, strict=True):
        at_edge = gain + (as_slabs(previous(as_rows(gain), reverse)) - gain) * width / gap
        crosses = nodes.is_inner & ((at_edge > 0) != (gain > 0))
        sign = jnp.where(gain > 0, -1.0, 1.0)
        rise = jnp.where(crosses, sign * (at_edge - gain), 0.0)
        beyond = jnp.where(rise > 1e-30, sign * at_edge, 0.0) / larger(rise, 1e-30)
        value += rise * beyond**3 * width / (3 * sum(widths))
    return value
