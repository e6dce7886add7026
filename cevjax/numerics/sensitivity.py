"""Derivatives of an ODE's solution, from its sensitivity equations.

Solving them equals differentiating the Runge-Kutta steps, but lets the controller see their errors. It
must: at the limit of stability, an oscillation too small to matter in the state swamps its derivatives.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

Integrator = Callable[[Any, Any], tuple[Any, Any]]  # from (system, state) to (final state, statistics)


class _WithSlope(NamedTuple):
    value: Any
    slope: Any


class _Sensitivities(eqx.Module):
    """The system for a state and its slope, as the parameters of `system` move in `direction`."""

    system: Any
    direction: Any

    def __call__(self, t: Array, state: _WithSlope, args: None) -> _WithSlope:
        points = (self.system, state.value), (self.direction, state.slope)
        return _WithSlope(*jax.jvp(lambda system, value: system(t, value, args), *points))


def original(system: Any) -> Any:
    """The system that `solve_with_sensitivities` was given."""
    return original(system.system) if isinstance(system, _Sensitivities) else system


def weighted_norm(norm: Callable[[Any], Array], weight: float, errors: Any) -> Array:
    """The largest norm of a state's errors and of its slopes', each order counting `weight` times less."""
    if not isinstance(errors, _WithSlope):
        return norm(errors)
    of_value, of_slope = (weighted_norm(norm, weight, part) for part in errors)
    return jnp.maximum(of_value, weight * of_slope)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_with_sensitivities(integrate: Integrator, system: Any, state: Any) -> tuple[Any, Any]:
    """integrate(system, state). Each order of forward derivative extends the system and the state."""
    return integrate(system, state)


@solve_with_sensitivities.defjvp
def _jvp(integrate: Integrator, primals: tuple, tangents: tuple) -> tuple:
    # A direction of unit size, so that the control does not depend on the currency.
    size = _relative_size(*lax.stop_gradient((primals[0], tangents[0])))
    direction, slope = jax.tree.map(lambda tangent: tangent / size, tangents)
    final, statistics = solve_with_sensitivities(
        integrate, _Sensitivities(primals[0], direction), _WithSlope(primals[1], slope)
    )
    slope = jax.tree.map(lambda part: part * size, final.slope)
    return (final.value, statistics), (slope, jax.tree.map(jnp.zeros_like, statistics))


def _relative_size(values: Any, changes: Any) -> Array:
    ratios = jax.tree.map(lambda value, change: change / (1 + jnp.abs(value)), values, changes)
    size = largest_finite(ratios)
    return jnp.where(size > 0, size, 1.0)


def largest_finite(parts: Any) -> Array:
    """The max norm without NaN and infinity, so that a lane that has failed does not hold up the others."""
    sizes = (jnp.where(jnp.isfinite(part), jnp.abs(part), 0.0).max() for part in jax.tree.leaves(parts))
    return reduce(jnp.maximum, sizes)
