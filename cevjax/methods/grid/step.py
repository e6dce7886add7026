"""One step back in time by the two-stage, L-stable SDIRK scheme, with g = 1 - 1 / sqrt(2):

    (1 - g dt L) U = V
    (1 - g dt L) V_new = U + sqrt(2) (U - V)

L V = variance S^2 V'' / 2 + drift S V' - rate V, at the step's middle. U and V_new are at least the payoff.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.nodes import Nodes
from cevjax.numerics.elementary import larger
from cevjax.numerics.obstacle import NO_FLOOR, Factors, Obstacle
from cevjax.numerics.switching import State, with_switching

_G = 1 - 1 / math.sqrt(2)
_STAGES = np.array([[_G, 0], [1, math.sqrt(2)]])  # how far back each gets, and its factor on U - V


class Operator(NamedTuple):
    """L V = behind (V[i - 1] - V[i]) + ahead (V[i + 1] - V[i]) - decay V[i]."""

    behind: Array
    ahead: Array
    decay: Array
    rate: Array
    drift: Array
    diffusion: Array  # what turns the carry of exercise into the curvature at the boundary

    @classmethod
    def of(
        cls, nodes: Nodes, rate: Array, speed: Array | float, life: Array, variance: Array, drift: Array
    ) -> "Operator":
        """`speed` is the mesh's."""
        residual, gap = drift - speed, nodes.gap_behind
        # Where the drift would make a weight negative, the differences lean upwind.
        variance = larger(variance, larger(residual * gap, residual * nodes.gap_ahead))
        behind = (variance - residual * nodes.gap_ahead) * nodes.per_gap_behind
        ahead = (variance - residual * gap) * nodes.per_gap_ahead
        # Past its first node, a call is proportional to the level.
        escape = speed + jnp.where(nodes.per_gap_behind == 0, larger(residual, 0), 0.0)
        # The parabola at the boundary takes time to form, and a drift squeezes it.
        diffusion = variance + lax.stop_gradient(2 * gap**2 / life + abs(drift * gap))
        return cls(behind, ahead, rate - jnp.where(nodes.is_call, escape, 0.0), rate, drift, diffusion)


def step(
    nodes: Nodes,
    operator: Operator,
    state: State,
    later: Array,
    earlier: Array,
    may_exercise: Array,
    moved: Callable[[Array], Array | float],
    generator: Array | None,
    twice: bool,
    unroll: bool,
) -> State:
    """moved(time) is how much a moving mesh has grown by then. `twice` brings the second sweep."""
    size = _G * (later - earlier)
    factors = Factors.of(*operator[:3], size, (nodes.gap_behind, nodes.gap_ahead), twice)

    def stage(last: State, numbers: Array) -> tuple[State, None]:
        back, momentum = numbers
        known = last.values + momentum * (last.values - state.values)
        time = later - back * (later - earlier)
        constant, slope = nodes.payoff(moved(time))
        constant = jnp.where(may_exercise, constant, NO_FLOOR)
        obstacle = Obstacle(constant, slope, nodes.level, *operator[3:], will_step_on=time > 0)
        if generator is None:
            return State(factors.solve(known, obstacle), None), None
        return with_switching(factors, known, obstacle, size, generator, last), None

    return lax.scan(stage, state, jnp.asarray(_STAGES), unroll=unroll)[0]
