"""The march from the start to today."""

from functools import partial
from typing import Any

import diffrax
import jax
from jax import lax

from cevjax.methods.cev.moving_grid.system import PremiumSystem, State
from cevjax.numerics.sensitivity import largest_finite, original, solve_with_sensitivities, weighted_norm
from cevjax.numerics.stepping import Outcome, march

_STABLE_STEP = 0.27  # of the clock, over the first cell squared; the limit is near 0.3
_SLOPE_WEIGHT = 0.02  # of a derivative's error: enough to keep it stable, without costing steps


def advance(system: PremiumSystem, state: State) -> tuple[State, Outcome]:
    """Today's state, from that at the clock's start."""
    return solve_with_sensitivities(_integrate, system, state)


def _integrate(extended: Any, state: Any) -> tuple[Any, Outcome]:
    """March the whole chunk as one system, so that the contracts are the vector axis."""
    system = original(extended)
    first_cell = system.operators.nodes[1] * system.settings.width
    # Left to find the stability limit by rejections, the controller would leave noise in the Greeks.
    stable_step = _STABLE_STEP * first_cell**2 / lax.stop_gradient(system.clock_span.max(initial=1e-9))
    tolerance = 1.5e-3 * first_cell**4
    norm = partial(weighted_norm, largest_finite, _SLOPE_WEIGHT)
    solution = march(
        jax.jit(lambda s, state, args: extended(s, state, args)),  # Diffrax traces it several times
        state,
        0.0,
        1.0,
        first_step=1.0,
        controller=diffrax.PIDController(rtol=tolerance, atol=tolerance / 10, norm=norm, dtmax=stable_step),
        max_steps=int(400 / first_cell**2),
    )
    return jax.tree.map(lambda saved: saved[0], solution.ys), Outcome.of(solution)
