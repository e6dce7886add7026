"""Method-of-lines time stepping with Diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import Array


class Outcome(NamedTuple):
    """How a march went. Flags and counts are floats, so that they pass through a derivative's rule."""

    succeeded: Array
    ran_out: Array
    accepted_steps: Array
    rejected_steps: Array

    @classmethod
    def of(cls, solution: diffrax.Solution) -> "Outcome":
        flags = (
            solution.result == x for x in (diffrax.RESULTS.successful, diffrax.RESULTS.max_steps_reached)
        )
        counts = solution.stats["num_accepted_steps"], solution.stats["num_rejected_steps"]
        return cls(*(jnp.asarray(x, float) for x in (*flags, *counts)))


def march(
    system: Callable[[Any, Any, None], Any],
    state: Any,
    start: float,
    end: float,
    *,
    first_step: float,
    controller: diffrax.AbstractStepSizeController,
    max_steps: int,
    solver: diffrax.AbstractSolver | None = None,
    saveat: diffrax.SaveAt | None = None,
) -> diffrax.Solution:
    """Integrate d(state)/dt = system(t, state, None), by default with Dormand-Prince 5(4).

    The times are Python floats: traced ones make Diffrax add a host callback, which rules out the
    compilation cache and export. Rescale time inside `system` instead. A failed solve does not
    raise, so check `result`. Only forward-mode derivatives are available.
    """
    return diffrax.diffeqsolve(
        diffrax.ODETerm(system),
        diffrax.Dopri5() if solver is None else solver,
        start,
        end,
        first_step,
        state,
        saveat=diffrax.SaveAt(t1=True) if saveat is None else saveat,
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
