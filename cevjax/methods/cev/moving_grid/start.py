"""The state shortly before expiry, where the solution is nearly self-similar."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.moving_grid.system import PremiumSystem, State
from cevjax.numerics.elementary import exprel, larger, scaled_erfc
from cevjax.numerics.fusion import computed_once

_BISECTIONS, _SECANTS = 7, 4
_DEEPEST = 8.0  # the boundary's depth below its limit, in standard deviations


def _tail_integrals(x: Array) -> tuple[Array, Array, Array]:
    """The first three repeated integrals of the normal tail. Each is minus the next one's slope."""
    bell = jnp.exp(-(x**2) / 2)
    outer_tail = bell * scaled_erfc(jnp.abs(x) * np.sqrt(0.5)) / 2
    tail = jnp.where(x < 0, 1 - outer_tail, outer_tail)
    first = bell / np.sqrt(2 * np.pi) - x * tail
    second = (tail - x * first) / 2
    return first, second, (first - x * second) / 3


def initial_state(system: PremiumSystem) -> State:
    """The similarity profile, at the boundary where it meets the payoff smoothly.

    The premium grows as tau for q < r and as tau^1.5 for q > r. Those solutions of the heat equation
    are the second and third tail integrals, mixed here by where the exercise carry comes from.
    """
    problem = system.problem
    tau, pace = system.time(0.0)
    root = jnp.sqrt(tau)
    unit = root * problem.limit_volatility

    def trial(depth: Array) -> tuple[Array, tuple[Array, ...]]:
        front = problem.front(depth * unit, tau, near_expiry=True)
        mix = 1 - larger(problem.r - problem.q, 0) / front.carry
        distance = depth * exprel(problem.alpha * depth * unit)
        # The 0.6 is fitted: the depth still drifts with log tau, so the true profile is a little steeper.
        origin = problem.drift(front.volatility) * root - distance * (1 - 0.6 / (1 + distance**2))
        first, second, third = computed_once(*_tail_integrals(origin))
        weights = front.gap * (1 - mix) / second, front.gap * mix / third
        residual = (front.gap_slope * root + weights[0] * first + weights[1] * second) / (problem.r * tau)
        return computed_once(residual)[0], (front.volatility, origin, *weights)

    def narrow(i: Array, bracket: tuple) -> tuple:
        (low, low_miss), (high, high_miss), _ = bracket
        by_secant = (i >= _BISECTIONS) & (low_miss < 0) & (high_miss > 0)
        share = jnp.where(by_secant, low_miss / jnp.where(by_secant, low_miss - high_miss, 1.0), 0.5)
        (depth,) = computed_once(low + share * (high - low))
        residual, profile = trial(depth)
        new, is_low = jnp.stack([depth, residual]), residual <= 0
        return jnp.where(is_low, new, bracket[0]), jnp.where(is_low, bracket[1], new), (depth, *profile)

    zero = jnp.zeros_like(tau)
    bracket = jnp.stack([zero, zero]), jnp.stack([zero + _DEEPEST, zero]), (zero,) * 5
    depth, volatility, origin, *weights = lax.fori_loop(0, _BISECTIONS + _SECANTS, narrow, bracket)[-1]
    length, *_ = system.length(tau, pace, volatility)
    _, second, third = _tail_integrals(
        origin[None] + system.operators.nodes[1:, None] * (length / root)[None]
    )
    return State((weights[0][None] * second + weights[1][None] * third) / (problem.r * tau)[None], depth)
