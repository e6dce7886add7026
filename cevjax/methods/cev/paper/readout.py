"""Reads the price off the last state, and judges whether it can be trusted."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from cevjax.methods.cev.paper.system import FrontFixedPut
from cevjax.numerics.hermite import quintic_hermite
from cevjax.numerics.stepping import Outcome

_BOUNDS_SLACK = 1e-3  # in strikes: coarse grids undershoot a little, and blown-up ones by far more
_TRUNCATION_LIMIT = 1e-5  # in strikes
_MIN_CELLS_ACROSS = 0.75  # below this the error is a large part of the time value


def at_spot(system: FrontFixedPut, state: Array) -> tuple[Array, Array, Array]:
    """Price, delta and gamma at S = 1."""
    x = -jnp.log(system.boundary(state))
    u, w, u_xx = jnp.pad(jnp.vstack([state, system.curvature(state)]), ((0, 0), (0, 1)))
    price, slope, curvature = quintic_hermite(system.grid.nodes, u, w, u_xx, x)
    return (
        jnp.where(x > 0, price, system.strike - 1),
        jnp.where(x > 0, slope, -1.0),
        jnp.where(x > 0, curvature - slope, 0.0),
    )


def checks(system: FrontFixedPut, state: Array, outcome: Outcome) -> list[tuple[Array, str]]:
    """Each test that a sound solve passes, with what its failure means. Causes come before effects."""
    nodes, strike = system.grid.nodes, system.strike
    levels = system.boundary(state) * jnp.exp(nodes)
    above_payoff = state[0] - jnp.maximum(strike - levels[:-1], 0)
    slack = _BOUNDS_SLACK * strike
    in_bounds = (above_payoff > -slack) & (state[0] < strike) & (jnp.abs(state[1]) < strike + slack)
    return [
        (
            _solution_width(system) >= _MIN_CELLS_ACROSS * nodes[1],
            "the grid is too coarse for this maturity and volatility; lower h",
        ),
        (
            outcome.ran_out == 0,
            "it ran out of steps, which shrink with the largest volatility on the grid; "
            "raise max_steps or h, or lower x_max if alpha is positive",
        ),
        (
            (outcome.succeeded > 0) & in_bounds.all(),
            "the solution blew up; lower tol, or raise rk4_steps if that is set",
        ),
        (levels[-1] > 1, "the spot lies beyond the grid; raise x_max"),
        (
            _truncation_error(system, state) < _TRUNCATION_LIMIT,
            "the put is still worth something at the far end of the grid; raise x_max",
        ),
    ]


def _solution_width(system: FrontFixedPut) -> Array:
    """The distance in x over which the value decays: by diffusion, or as the perpetual put's does."""
    volatility = system.sigma * system.strike**system.alpha
    return jnp.minimum(volatility * jnp.sqrt(system.maturity), volatility**2 / (2 * system.rate))


def _truncation_error(system: FrontFixedPut, state: Array) -> Array:
    """A generous estimate, in strikes, of what u = 0 at the far end takes from the price."""
    nodes, s_f = system.grid.nodes, system.boundary(state)
    far, start = s_f * jnp.exp(nodes[-1]), jnp.maximum(s_f, 1)

    def deviations_to_far_end(level: Array) -> Array:
        span = jnp.log(far / level)
        bend = jnp.where(system.alpha * span == 0, 1e-100, -system.alpha * span)
        return span * jnp.expm1(bend) / bend / (system.sigma * level**system.alpha * system.maturity**0.5)

    # The paths lost are those that reach the far end and then come back to the strike.
    round_trip = ndtr(-deviations_to_far_end(start) - deviations_to_far_end(system.strike))
    # That ignores discounting. The value cut off shows as a slope, and reaching it is worth start / far.
    slope = jnp.abs(state[0, -1]) / system.grid.h
    return jnp.minimum(round_trip, slope / system.strike * start / far)
