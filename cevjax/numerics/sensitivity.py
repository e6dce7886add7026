"""Derivatives of an ODE's solution, from its sensitivity equations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

# integrate(field, state) gives (final state, statistics), for field(t, state) = d(state)/dt.
Integrator = Callable[[Callable[[Any, Any], Any], Any, Any], tuple[Any, Any]]


def _field(t: Any, state: Any, system: Any) -> Any:
    return system(t, state)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_with_sensitivities(integrate: Integrator, system: Any, state: Any) -> tuple[Any, Any]:
    """integrate(field, system, (state,)), whose derivatives join the state as further entries.

    That equals differentiating the Runge-Kutta steps, but lets the controller see the derivatives' errors.
    """
    (final,), statistics = integrate(lambda t, states: (system(t, states[0]),), system, (state,))
    return final, statistics


@solve_with_sensitivities.defjvp
def _jvp(integrate: Integrator, primals: tuple, tangents: tuple) -> tuple:
    system, state = primals

    def field(t: Any, states: tuple) -> tuple:
        return jax.jvp(partial(_field, t), (states[0], system), (states[1], tangents[0]))

    (final, slopes), statistics = integrate(field, system, (state, tangents[1]))
    return (final, statistics), (slopes, jax.tree.map(jnp.zeros_like, statistics))
