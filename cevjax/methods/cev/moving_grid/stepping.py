"""The march from the start to today."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.cev.moving_grid.system import PremiumSystem, State
from cevjax.numerics.sensitivity import solve_with_sensitivities
from cevjax.numerics.stepping import march

_STABLE_STEP = 0.27  # of the clock, over the first cell squared; the limit is near 0.3


class Outcome(NamedTuple):
    succeeded: Array
    accepted_steps: Array
    rejected_steps: Array


def advance(system: PremiumSystem, state: State) -> tuple[State, Outcome]:
    """Today's state, from that at the clock's start."""
    return solve_with_sensitivities(_integrate, system, state)


def _integrate(field: Callable, system: PremiumSystem, states: tuple) -> tuple[tuple, Outcome]:
    """March the whole chunk as one system, so that the contracts are the vector axis."""
    first_cell = system.operators.nodes[1] * system.resolution.width
    # Left to find the stability limit by rejections, the controller would leave noise in the Greeks.
    stable_step = _STABLE_STEP * first_cell**2 / lax.stop_gradient(system.clock_span.max(initial=1e-9))
    tolerance = 1.5e-3 * first_cell**4
    controller = diffrax.PIDController(
        rtol=tolerance, atol=tolerance / 10, norm=_worst_finite, dtmax=stable_step
    )
    solution = march(
        jax.jit(lambda s, states, _: field(s, states)),  # Diffrax traces it several times
        states,
        0.0,
        1.0,
        first_step=1.0,
        controller=controller,
        max_steps=int(400 / first_cell**2),
    )
    counts = solution.stats["num_accepted_steps"], solution.stats["num_rejected_steps"]
    outcome = Outcome(
        *(jnp.asarray(x, float) for x in (solution.result == diffrax.RESULTS.successful, *counts))
    )
    return jax.tree.map(lambda saved: saved[0], solution.ys), outcome


def _worst_finite(errors: tuple) -> Array:
    """The largest error. Derivatives count for less: enough to keep them stable, without costing steps."""
    weighted = [part * weight for state, weight in zip(errors, (1, 0.02), strict=False) for part in state]
    # A lane that has turned NaN fails alone, without shrinking its neighbours' steps.
    return reduce(jnp.maximum, (jnp.where(jnp.isfinite(part), jnp.abs(part), 0.0).max() for part in weighted))
