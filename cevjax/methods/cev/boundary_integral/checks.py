"""Which puts the collocation attempts, and which of its answers it vouches for.

The limits come from comparing tens of thousands of puts, over the whole supported range, with finer solves.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.core.fields import array_module
from cevjax.methods.cev.boundary_integral.premium import Reading
from cevjax.methods.cev.boundary_integral.problem import Problem, Resolution
from cevjax.methods.cev.unit_put import UnitPut


def has_one_boundary(problem: Problem) -> Array:
    """With r = 0 and a negative yield there is one too, apart from any that absorption makes."""
    return (problem.r > 1e-12) | ((problem.r == 0) & (problem.q < -1e-12))


def is_in_range(put: UnitPut, resolution: Resolution) -> Array:
    xp, problem = array_module(put.spot), Problem.of(put)
    r, q, sigma, alpha, _, _ = problem
    deviation, at_spot = problem.deviation, put.spot_sigma * xp.sqrt(put.maturity)
    # A drift that swamps the volatility leaves the integrands a layer that the points would miss.
    is_smooth = (r - q < 2.5 * deviation) & (q - r < 6 * deviation) & (xp.maximum(r, abs(q)) < 1)
    is_inside = has_one_boundary(problem) & is_smooth & (deviation > _least_deviation(put.spot))
    if not resolution.is_wide:
        largest = xp.maximum(deviation, xp.minimum(sigma, at_spot))
        return is_inside & (abs(alpha) * largest < 0.4) & (largest < 1.2)
    # Near zero, a negative yield can earn more than the rate does, and split the exercise region.
    is_joined = (alpha > -0.4) | (q >= -r)
    return is_inside & is_joined & (deviation < xp.where(alpha < -0.5, 1e3, 3.0)) & (alpha * deviation < 6)


def _least_deviation(like: Array) -> float:
    """Below this, rounding in the logarithm of a level is no longer small beside the boundary's depth."""
    return 1e4 * float(np.finfo(like.dtype).eps)


def is_trusted(
    problem: Problem, reading: Reading, step: Array, resolution: Resolution, slack: float
) -> Array:
    """`step` is Newton's last, relative to the unknowns. `slack` scales the tolerances of the price."""
    earning, skew = jnp.maximum(problem.r, problem.r - problem.q), jnp.abs(problem.alpha)
    at_boundary = problem.sigma * jnp.where(reading.level > 0, reading.level, 1.0) ** problem.alpha
    largest = jnp.maximum(at_boundary, problem.deviation)
    if resolution.is_wide:
        # Where today's boundary is plunging towards zero, few nodes leave errors in it and in the Greeks.
        is_plunging = (reading.level > 0) & (-problem.alpha * at_boundary > 1.5) & (earning > 0.04 * slack)
        is_in_reach = ((skew > 0.2) | (largest < 1.5)) & ~(is_plunging & (resolution.nodes <= 6))
    else:
        is_in_reach = (skew * largest < 0.7) & (largest < 1.5)
    return (
        (step < 0.1)
        & (earning * step**2 < 2e-5 * slack)
        & (reading.tail < 0.03)
        & (earning * reading.tail < 1e-3 * slack)
        & (reading.doubt < 3e-6 * slack)
        & is_in_reach
    )
