"""Where Newton's method starts: the boundary's known limits, joined smoothly.

The constants were fitted to converged boundaries, and put a typical one within 2%. They decide only how
often the checks pass. Distances are in the coordinate (S^-alpha - 1) / alpha, whose diffusion is constant.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.problem import Problem, Resolution
from cevjax.numerics.elementary import exprel, logrel
from cevjax.numerics.fusion import computed_once


def first_guess(problem: Problem, resolution: Resolution) -> Array:
    """The unknowns of `pasting.Boundary`."""
    at = problem.as_row()
    tau = jnp.asarray(rules.roots(resolution.nodes)[:, None] ** 2, problem.r.dtype)
    if not resolution.is_wide:
        return _depth(at, _distance(at, tau))
    to_zero = 1 / jnp.maximum(-at.alpha, 1e-3)
    horizon = lax.fori_loop(
        0,
        2,
        lambda _, horizon: jnp.minimum(horizon * (to_zero / _distance(at, horizon)) ** 1.5, 1),
        jnp.minimum(0.3 * (to_zero / at.deviation) ** 2, 1),
    )
    horizon = jnp.where(at.alpha < -0.5, horizon, 1.0)
    distance = _distance(at, tau * horizon)
    (depth,) = computed_once(_depth(at, jnp.where(horizon < 1, distance * to_zero / distance[-1:], distance)))
    gaps = jnp.minimum(depth * exprel(-at.power * depth), 0.995 * at.widest_gap)
    past_widest = at.widest_gap - jnp.log(horizon) / jnp.maximum(at.power, 1e-3)
    return jnp.where((tau == 1) & (horizon < 1), past_widest, gaps)


def _depth(problem: Problem, distance: Array) -> Array:
    return distance * logrel(jnp.maximum(problem.alpha * distance, -0.999))


def _distance(problem: Problem, tau: Array) -> Array:
    """From B(0) to B(tau), relative to B(0)."""
    r, q, sigma, alpha, top, _ = problem
    at_strike, at_top = sigma * jnp.sqrt(tau), problem.deviation * jnp.sqrt(tau)
    # From the strike it is sqrt(log(lure)) deviations near expiry, and sigma^2 / 2r for a perpetual put.
    carry = jnp.maximum(r - q, 0) + jnp.clip(q, 0, r) * at_strike / (0.77 + at_strike)
    lure = (at_strike / (carry * tau)) ** 2 / (8 * np.pi)
    deviations = jnp.sqrt(jnp.log(1 + lure * (0.7 + 12 / (1 + 4 * jnp.sqrt(jnp.sqrt(lure))))))
    from_strike = at_strike * deviations + (jnp.maximum(q - r, 0) * tau - (1 + alpha) * at_strike**2) / 4
    (to_top,) = computed_once(-top * exprel(alpha * top))
    from_top = settled_depth(problem, tau) * (1 + 0.13 * (1 + alpha) * at_top / (1 + at_top))
    farther = jnp.maximum(from_strike * (problem.deviation / sigma) - to_top, 0) / at_top
    return computed_once(at_top * jnp.sqrt(jnp.sqrt(farther**4 + (from_top / at_top) ** 4)))[0]


def settled_depth(problem: Problem, tau: Array | float) -> Array:
    """The depth below r / q, far from the strike: from 0.64 deviations at first to the perpetual put's."""
    deviation = problem.deviation * tau**0.5
    drift = abs(problem.q - problem.r) * tau / deviation
    return deviation / (drift + (drift**2 + 2 * problem.r * tau + 0.64**-2) ** 0.5)
