"""Minimises with any Optax optimiser."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cevjax.calibration.cev.linearisation import Linearisation
from cevjax.calibration.cev.objective import Objective
from cevjax.calibration.least_squares import Outcome

MOST_STEPS = 2000
_KNEE = 100.0  # the mean loss, in volatility points squared, above which the logarithm flattens it
_PATIENCE = 40  # steps without a new best before the updates are halved, which ends an oscillation


class _Landscape:
    """log(1 + mean loss / knee) for one fit, over its coordinates.

    It has the loss's minimum. Without the logarithm, the huge gradients of a distant start would fill
    the memory of an optimiser such as Adam and stall it.
    """

    def __init__(self, objective: Objective, fit: int) -> None:
        self.coordinates = objective.coordinates(fit)
        self.low, self.high = (self.coordinates.of(bound) for bound in objective.bounds)

        @lru_cache(maxsize=4)  # a line search ends on the point that the next step starts from
        def linearise(*parameters: float) -> Linearisation:
            with jax.disable_jit(False):
                return objective.linearise({fit: np.array(parameters)})[fit]

        self._linearise = linearise

    def at(self, point: Any) -> Linearisation:
        return self._linearise(*self.coordinates.parameters(np.asarray(point)))

    def value_and_gradient(self, point: Any) -> tuple[Array, Array]:
        point = np.asarray(point)
        if not (np.isfinite(point).all() and np.isfinite((here := self.at(point)).loss)):
            return jnp.asarray(np.float64(np.inf)), jnp.zeros(2)
        knee = _KNEE * len(here.price)
        can_move = here.is_free & (point >= self.low) & (point <= self.high)
        gradient = self.coordinates.slopes(here.gradient) * can_move / (knee + here.loss)
        return jnp.asarray(np.log1p(here.loss / knee)), jnp.asarray(gradient)

    def value_function(self) -> Callable[[Array], Array]:
        """A function that JAX can differentiate at known points, though NumPy computes it."""

        @jax.custom_jvp
        def value(point: Array) -> Array:
            return self.value_and_gradient(point)[0]

        @value.defjvp
        def value_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            result, gradient = self.value_and_gradient(primals[0])
            return result, gradient @ tangents[0]

        return value


def descend(
    optimizer: Any, objective: Objective, starts: Mapping[int, np.ndarray], most_steps: int = MOST_STEPS
) -> dict[int, Outcome]:
    """Minimise each of the fits in `starts`, one after another, since a line search sets its own pace."""
    optimizer = optax.with_extra_args_support(optimizer)
    compiled = _compiled_update(optimizer)
    outcomes = {}
    for fit, start in starts.items():
        landscape = _Landscape(objective, fit)
        point = landscape.coordinates.of(start)
        if not np.isfinite(landscape.at(point).loss):
            objective.linearise({fit: start}, must_price=True)  # raises, naming the quote
        update = compiled or partial(_plain_update, optimizer, value_fn=landscape.value_function())
        outcomes[fit] = _descend(update, optimizer.init(jnp.asarray(point)), landscape, point, most_steps)
    return outcomes


def _compiled_update(optimizer: Any) -> Callable[..., Any] | None:
    """The update under jit, or None if it wants the loss function too, as a line search does."""
    point, update = jnp.zeros(2), jax.jit(optimizer.update)
    try:
        update.trace(point, optimizer.init(point), point, value=point[0], grad=point)
    except TypeError:
        return None
    return update


def _plain_update(optimizer: Any, *arguments: Any, **extras: Any) -> Any:
    # Otherwise a line search would compile the pricer into its loop.
    with jax.disable_jit():
        return optimizer.update(*arguments, **extras)


def _descend(
    update: Callable[..., Any], state: Any, landscape: _Landscape, point: np.ndarray, most_steps: int
) -> Outcome:
    best, waited, scale = landscape.at(point), 0, 1.0
    for step in range(most_steps + 1):
        here = landscape.at(point)
        if here.is_settled:
            return Outcome(here, True, step)
        best, waited = (here, 0) if here.loss < best.loss else (best, waited + 1)
        if waited == _PATIENCE:
            scale, waited = scale / 2, 0
        if step == most_steps or not np.isfinite(here.loss):
            break
        value, gradient = landscape.value_and_gradient(point)
        updates, state = update(gradient, state, jnp.asarray(point), value=value, grad=gradient)
        earlier, point = point, np.clip(point + scale * np.asarray(updates), landscape.low, landscape.high)
        if not np.isfinite(point).all() or (scale < 1 and (point == earlier).all()):
            break
    return Outcome(best, best.is_within_noise, step)
