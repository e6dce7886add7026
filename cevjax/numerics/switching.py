"""Obstacle problems that a Markov chain couples, one for each of its regimes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.numerics.obstacle import Factors, Obstacle

_EXCHANGES = 3  # between diffusion and switching, in a solve


class State(NamedTuple):
    values: Array
    unmixed: Array | None  # before the last switching, so equal to the payoff where that is taken


def inflow(generator: Array, values: Array) -> Array:
    """What switching regime adds to L V."""
    return jnp.einsum("ijl,snjl->snil", generator, values - values[:, :, :1])


def with_switching(
    factors: Factors, known: Array, obstacle: Obstacle, size: Array, generator: Array, guess: State
) -> State:
    """Douglas's splitting, which stays accurate however fast the switching is."""
    rates = size[:, 0, 0, :, None, None] * jnp.moveaxis(generator, -1, 0)[None]
    settling = jnp.linalg.inv(np.eye(len(generator))[None, None] - rates)

    def exchange(trial: State, _: None) -> tuple[State, None]:
        flow = inflow(generator, trial.values)
        unmixed = factors.solve(known + size * flow, obstacle._replace(inflow=flow))
        return State(jnp.einsum("slij,snjl->snil", settling, unmixed - size * flow), unmixed), None

    return lax.scan(exchange, guess, length=_EXCHANGES)[0]
