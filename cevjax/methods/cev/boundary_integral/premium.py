"""The price, from the boundary. With L = B(1 - u), and the kernel at the spot:

price = exp(-r) Pi(1, 1) + the integral over u from 0 to 1 of exp(-r u) ((r - q L) below + q Pi)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.pasting import Boundary
from cevjax.methods.cev.boundary_integral.problem import Problem, Resolution
from cevjax.numerics.contraction import combined, total
from cevjax.numerics.elementary import clipped, exprel, larger, smaller
from cevjax.numerics.fusion import computed_once

_NEAREST = 1e-3  # in standard deviations: closer to the boundary than this, a Taylor step finishes the way


class Reading(NamedTuple):
    price: Array
    delta: Array
    gamma: Array
    level: Array  # of today's boundary
    direct_vega: Array  # the price's slope in log sigma if the boundary stood still, roughly
    doubt: Array  # from the kernel's truncation
    tail: Array  # the size of the last Chebyshev terms of the square gap, relative to it


def read(problem: Problem, boundary: Boundary, spot: Array, resolution: Resolution) -> Reading:
    at, (gaps, horizon) = problem.as_row(), boundary
    series = combined(rules.to_series(resolution.nodes), gaps**2)
    log_edge = problem.top - (problem.depth(gaps[-1]) if resolution.is_wide else gaps[-1])
    deviation = problem.sigma * jnp.exp(problem.alpha * log_edge)
    nearest = log_edge + smaller(_NEAREST * deviation, 0.01)
    log_spot = jnp.where(horizon < 1, jnp.log(spot), larger(jnp.log(spot), lax.stop_gradient(nearest)))
    above = larger(log_spot - log_edge, 0)
    log_spot, distance = computed_once(
        log_spot, above * exprel(smaller(-problem.alpha * above, 30)) / deviation
    )

    # Until the horizon the boundary is at zero, and only absorption earns the premium.
    elapsed, weights = _crowded(resolution.price_points, jnp.sqrt(distance**2 + 1 - horizon))
    root = jnp.sqrt(1 - elapsed)
    wait, weights = (1 - horizon[None]) + horizon[None] * elapsed, horizon[None] * weights
    gap = jnp.sqrt(larger(_chebyshev_sum(series, 2 * root - 1), 1e-30))
    if resolution.is_wide:
        early, early_weights = _crowded(resolution.price_points // 2, distance)
        span = larger(1 - horizon[None], 1e-9)
        wait, weights = (
            jnp.concatenate([wait, span * early]),
            jnp.concatenate([weights, (1 - horizon[None]) * early_weights]),
        )
        gap = at.depth(
            jnp.concatenate([smaller(gap, at.widest_gap), jnp.broadcast_to(gaps[-1:], early.shape)])
        )

    # The last point is the European put.
    european = jnp.asarray(np.arange(len(wait) + 1)[:, None] == len(wait), spot.dtype)
    wait, weights, log_level = computed_once(
        jnp.pad(wait, ((0, 1), (0, 0)), constant_values=1),
        jnp.pad(weights, ((0, 1), (0, 0))),
        jnp.pad(at.top - gap, ((0, 1), (0, 0))),
    )
    waited = at.wait(wait)
    put = at.kernel(log_spot[None], log_level, waited, resolution)
    level, discount, yield_discount = jnp.exp(log_level), jnp.exp(-at.r * wait), waited.discount
    of_below, of_put = weights * (at.r - at.q * level), weights * at.q + european
    curvature = put.gamma * (of_put * level + of_below * put.level_slope)
    price, delta, gamma, direct_vega, doubt = map(
        total,
        (
            discount * (of_below * put.below + of_put * put.put),
            yield_discount * (of_put * (put.delta - 1) - of_below * put.mixed),
            yield_discount * curvature,
            yield_discount * curvature * wait,
            put.doubt * (jnp.abs(of_put) + jnp.abs(of_below)),
        ),
    )
    start = jnp.exp(log_spot)
    gamma, rest = gamma / start, jnp.where(log_spot > jnp.log(spot), spot - start, 0.0)
    return Reading(
        price=price + rest * (delta + rest * gamma / 2),
        delta=delta + rest * gamma,
        gamma=gamma,
        level=jnp.where(horizon < 1, 0.0, jnp.exp(log_edge)),
        direct_vega=direct_vega * start * problem.sigma**2 * jnp.exp(2 * problem.alpha * log_spot),
        doubt=doubt,
        tail=(jnp.abs(series[-1]) + jnp.abs(series[-2]) / 4) / gaps[-1] ** 2,
    )


def _crowded(points: int, distance: Array) -> tuple[Array, Array]:
    """A rule on (0, 1) whose points crowd towards 0, down to the time that diffusion needs for `distance`."""
    angle, weight = (jnp.asarray(x[:, None], distance.dtype) for x in rules.angles(points))
    # The integral does not depend on where it is sampled, so derivatives need not follow the points.
    stretch = jnp.log(1.1 + 5 / clipped(lax.stop_gradient(distance), _NEAREST, 1e3))[None]
    growth = jnp.exp(stretch * jnp.sin(angle))
    scale = 1 / (jnp.exp(stretch) - jnp.exp(-stretch))
    root, pace = (growth - 1 / growth) * scale, (growth + 1 / growth) * scale * stretch * jnp.cos(angle)
    elapsed, weights = computed_once(smaller(root**2, 1 - 1e-12), 2 * root * pace * weight)
    return elapsed, weights


def _chebyshev_sum(series: Array, x: Array) -> Array:
    """Clenshaw's recurrence, for coefficients of shape (terms, lanes)."""
    last, before = jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in series[:0:-1]:
        last, before = coefficient[None] + 2 * x * last - before, last
    return series[:1] + x * last - before
