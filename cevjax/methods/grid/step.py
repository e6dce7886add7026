"""One step back in time by the two-stage, L-stable SDIRK scheme, with g = 1 - 1 / sqrt(2):

    (1 - g dt L) U = V
    (1 - g dt L) V_new = U + sqrt(2) (U - V)

L V = variance S^2 V'' / 2 + drift S V' - rate V, at the step's middle. U and V_new are at least the payoff.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.nodes import Nodes
from cevjax.numerics.elementary import larger
from cevjax.numerics.obstacle import Factors, Obstacle, State

_G = 1 - 1 / math.sqrt(2)
_STAGES = np.array([[_G, 0], [1, math.sqrt(2)]])  # how far back each gets, and its factor on U - V
_EXCHANGES = 3  # between diffusion and switching, in a stage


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
    dt: Array,
    may_exercise: Array,
    moved: Callable[[Array], Array] | None,
    generator: Array | None,
) -> State:
    """moved(share) is how much a moving mesh has grown, part of the way back. It brings the second sweep."""
    size, gaps = _G * dt, (nodes.gap_behind, nodes.gap_ahead)
    factors = Factors.of(*operator[:3], size, gaps, moved is not None)

    # Reverse mode repeats a stage, which is sooner done than fetching its workings from memory.
    @partial(jax.checkpoint, prevent_cse=False)
    def stage(last: State, numbers: Array) -> tuple[State, None]:
        back, momentum = numbers
        known = last.values + momentum * (last.values - state.values)
        payoff = nodes.payoff(moved(back) if moved else 1.0)
        obstacle = Obstacle(*payoff, nodes.level, may_exercise, *operator[3:])
        if generator is None:
            return factors.solve(known, obstacle), None
        return _with_switching(factors, known, obstacle, size, generator, last), None

    return lax.scan(stage, state, jnp.asarray(_STAGES))[0]


def inflow(generator: Array, values: Array) -> Array:
    """What switching regime adds to L V."""
    return jnp.einsum("ijl,snjl->snil", generator, values - values[:, :, :1])


def _with_switching(
    factors: Factors, known: Array, obstacle: Obstacle, size: Array, generator: Array, guess: State
) -> State:
    """Douglas's splitting, which stays accurate however fast the switching is."""
    rates = size[:, 0, 0, :, None, None] * jnp.moveaxis(generator, -1, 0)[None]
    settling = jnp.linalg.inv(np.eye(len(generator))[None, None] - rates)

    def exchange(trial: State, _: None) -> tuple[State, None]:
        flow = inflow(generator, trial.values)
        unmixed, nodal = factors.solve(known + size * flow, obstacle._replace(inflow=flow))
        return State(jnp.einsum("slij,snjl->snil", settling, unmixed - size * flow), nodal), None

    return lax.scan(exchange, guess, length=_EXCHANGES)[0]
