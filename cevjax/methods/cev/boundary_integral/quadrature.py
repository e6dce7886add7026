"""Where the integrals over time are sampled: one for each node of the boundary, and one for the spot."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.boundary import Boundary
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.numerics.contraction import combined
from cevjax.numerics.elementary import clipped, exprel, larger, smaller

_NEAREST = 1e-3  # in standard deviations: closer to the boundary than this, a Taylor step finishes the way


class Points(NamedTuple):
    """A row for each point. The last two fields are constant columns."""

    log_spot: Array  # where the integral is taken
    time: Array  # u, from then
    weight: Array
    square: Array  # the boundary's square gap at u
    is_european: np.ndarray  # the row is no point, but the European put: its weight is 0
    is_node: np.ndarray


def joined(first: Points, second: Points) -> Points:
    arrays = (jnp.concatenate(pair) for pair in zip(first[:-2], second[:-2], strict=True))
    masks = (np.concatenate(pair) for pair in zip(first[-2:], second[-2:], strict=True))
    return Points._make((*arrays, *masks))


def node_points(boundary: Boundary, sizes: Collocation) -> Points:
    rule, gaps = rules.node_rule(sizes.nodes, sizes.node_points), boundary.gaps
    return Points(
        log_spot=combined(rule.owner, boundary.log_level(gaps)),
        time=jnp.asarray(rule.times, gaps.dtype) * boundary.horizon,
        weight=jnp.asarray(rule.weights, gaps.dtype) * boundary.horizon,
        square=combined(rule.basis, gaps**2),
        is_european=rule.weights == 0,
        is_node=np.full(rule.times.shape, True),
    )


class SpotPoints(NamedTuple):
    points: Points
    place: Array  # of each in the boundary's interpolant, on (-1, 1)
    growth: Array  # the derivative of its square gap in the logarithm of the time to expiry
    spot: Array  # where the integral is taken, which is never at or past the boundary
    overshoot: Array  # how far that is above the true spot
    distance: Array  # from there to the boundary, in standard deviations


def spot_points(boundary: Boundary, spot: Array, sizes: Collocation) -> SpotPoints:
    """They concentrate near today, down to the time that diffusion needs to reach the boundary."""
    rule, horizon = rules.spot_rule(sizes.spot_points, sizes.is_wide), boundary.horizon
    # An integral does not depend on where it is sampled, so derivatives need not follow the points.
    put, log_edge, true_spot = lax.stop_gradient((boundary.put, boundary.log_level(boundary.gaps)[-1:], spot))
    volatility = put.volatility(log_edge)
    nearest = jnp.exp(log_edge + smaller(_NEAREST * volatility, 0.01))
    overshoot = jnp.where(horizon < 1, 0.0, larger(nearest - true_spot, 0))
    log_spot = jnp.log(spot + overshoot)
    above = larger(lax.stop_gradient(log_spot) - log_edge, 0)
    distance = above * exprel(smaller(-put.alpha * above, 30)) / volatility

    if sizes.is_wide:
        # Until the horizon the boundary is at zero, and only absorption earns the premium.
        lead = lax.stop_gradient(1 - horizon)
        share, weight = _concentrated(rule, jnp.sqrt(distance**2 + jnp.where(rule.is_early, 0.0, lead)))
        time = jnp.where(rule.is_early, larger(1 - horizon, 1e-9) * share, 1 - horizon + horizon * share)
        weight *= jnp.where(rule.is_early, 1 - horizon, horizon)
        share = jnp.where(rule.is_early, 0.0, share)
    else:
        share, weight = _concentrated(rule, distance)
        time = share
    place, is_european = 2 * jnp.sqrt(1 - share) - 1, rule.weights == 0
    to_both = np.concatenate([rules.to_series(sizes.nodes), rules.to_growth_series(sizes.nodes)])
    series, growth_series = jnp.split(combined(to_both, boundary.gaps**2)[:, None], 2)
    points = Points(
        log_spot=jnp.broadcast_to(log_spot, time.shape),
        time=jnp.where(is_european, 1.0, time),
        weight=weight,
        square=chebyshev_sum(series, place),
        is_european=is_european,
        is_node=np.full(is_european.shape, False),
    )
    growth = jnp.where(rule.is_early, 0.0, chebyshev_sum(growth_series, place))
    return SpotPoints(points, place, growth, spot + overshoot, overshoot, distance)


def _concentrated(rule: rules.SpotRule, distance: Array) -> tuple[Array, Array]:
    """The rule's times and weights on (0, 1), with the root of time as a hyperbolic sine of the place."""
    places, weights = (jnp.asarray(x, distance.dtype) for x in rule[:2])
    ratio = 1.1 + 5 / clipped(distance, _NEAREST, 1e3)
    stretch = jnp.log(ratio)
    rising = jnp.exp(stretch * places)
    scale = ratio / (rising * (ratio**2 - 1))
    root, slope = (rising**2 - 1) * scale, (rising**2 + 1) * scale * stretch
    return smaller(root**2, 1 - 1e-12), 2 * root * slope * weights


def chebyshev_sum(series: Array, x: Array) -> Array:
    """Clenshaw's recurrence, for coefficients on a first axis that broadcast with x."""
    last, before = series[-1], jnp.zeros_like(series[-1])
    for coefficient in series[-2:0:-1]:
        last, before = coefficient + 2 * x * last - before, last
    return series[0] + x * last - before
