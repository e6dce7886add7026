"""The European call at the exercise boundary, cheap enough for every Runge-Kutta stage.

`closed_form` holds everywhere but costs fifty times more. These two expansions hold for the
moderate variances that the moving grid accepts, and keep the relative accuracy of a tiny call.
Prices are undiscounted, for strike 1. With a = F^-alpha, the Bessel argument is w = a / (alpha^2 v).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.numerics.elementary import exprel, larger, log_gamma, scaled_erfc
from cevjax.numerics.fusion import computed_once

_HANKEL_TERMS = 7
_SERIES_TERMS = 64
_SERIES_BELOW = 8.0  # in w
_SERIES_REACH = 30.0  # past this Poisson mean the call is below 1e-9


class ForwardCall(NamedTuple):
    """C, F C_F, F^2 C_FF, and the derivative of the last in log F."""

    price: Array
    delta: Array
    gamma: Array
    gamma_slope: Array


def forward_call(log_forward: Array, variance: Array, alpha: Array, hankel_only: bool = False) -> ForwardCall:
    """The call on a driftless CEV forward whose variance at the strike is `variance`."""
    # shift = (1 - a) / alpha
    shift, variance = computed_once(log_forward * exprel(-alpha * log_forward), variance)
    a = 1 - alpha * shift
    expansion = _hankel(log_forward, shift, a, variance, alpha)
    if hankel_only:
        return ForwardCall(*computed_once(*expansion))
    needs_series = alpha**2 * variance * _SERIES_BELOW > a

    def with_series() -> ForwardCall:
        series = _poisson(log_forward, *(jnp.where(needs_series, x, 1.0) for x in (a, variance, alpha)))
        return ForwardCall(*(jnp.where(needs_series, *pair) for pair in zip(series, expansion, strict=True)))

    return lax.cond(needs_series.any(), with_series, lambda: expansion)


def _hankel(log_forward: Array, shift: Array, a: Array, variance: Array, alpha: Array) -> ForwardCall:
    """Hankel's expansion of the density at the strike, integrated over variance term by term."""
    precision, inverse_a = 1 / variance, 1 / a
    root_precision, root_forward = jnp.sqrt(precision), jnp.exp(log_forward / 2)
    spread, half_square = computed_once(variance * inverse_a, shift**2 * precision / 2)
    distance = jnp.abs(shift) * root_precision * np.sqrt(0.5)
    (tail,) = computed_once(np.sqrt(np.pi) * scaled_erfc(distance))

    # Every moment carries a factor exp(-half_square), which `scale` holds.
    def add_term(sums: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        term, moment, total, previous_total, moment_slope, density, density_slope = sums
        term = term * spread * ((2 * k - 1) ** 2 * alpha**2 - 1) * (1 / (8 * k))
        following = (1 - half_square * moment) * (1 / (k + 0.5))
        return (
            term,
            following,
            total + term * following,
            previous_total + term * moment,
            moment_slope + k * term * following,
            density + term,
            density_slope + k * term,
        ), None

    # A loop, since written out its derivatives are slow to compile.
    moment, one, zero = 2 - 2 * distance * tail, jnp.ones_like(a), jnp.zeros_like(a)
    start: tuple[Array, ...] = (one, moment, moment, zero, zero, one, zero)
    sums, _ = lax.scan(add_term, start, jnp.arange(1.0, _HANKEL_TERMS))
    _, _, total, previous_total, moment_slope, density, density_slope = sums
    (scale,) = computed_once(root_forward * jnp.exp(-half_square) * jnp.sqrt(spread / (8 * np.pi)))
    total_slope = (
        jnp.where(shift < 0, tail, -tail) * np.sqrt(2) * root_precision - shift * precision * previous_total
    )
    delta = (1 + alpha) / 2 * total + a * total_slope + alpha * moment_slope
    height = 2 * scale * a**2 * precision
    forward = root_forward**2
    return ForwardCall(
        price=scale * total + jnp.where(shift < 0, 0.0, forward - 1),
        delta=scale * delta + jnp.where(shift < 0, 0.0, forward),
        gamma=height * density,
        gamma_slope=height
        * (density * ((1 - 3 * alpha) / 2 - shift * a * precision) + alpha * density_slope),
    )


def _poisson(log_forward: Array, a: Array, variance: Array, alpha: Array) -> ForwardCall:
    """The Poisson mixtures behind the two noncentral chi-square probabilities."""
    order = 0.5 / jnp.abs(alpha)
    y = 0.5 / (alpha**2 * variance)
    x = a * a * y
    in_reach = larger(x, y) < _SERIES_REACH
    x, y = jnp.where(in_reach, x, 1.0), jnp.where(in_reach, y, 1.0)

    def add_term(n: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        x_mass, y_mass, x_total, y_total, x_gamma, y_gamma, below_x, below_y, bessel, bessel_next = sums
        x_total, y_total = x_total + x_mass, y_total + y_mass
        inverse = 1 / (order + n + 1)
        y_gamma_next = y_gamma * y * inverse
        return (
            x_mass * x * (1 / (n + 1)),
            y_mass * y * (1 / (n + 1)),
            x_total,
            y_total,
            x_gamma * x * inverse,
            y_gamma_next,
            below_x + x_gamma * y_total,
            below_y + y_gamma_next * x_total,
            bessel + x_mass * y_gamma,
            bessel_next + x_mass * y_gamma_next,
        )

    zero = jnp.zeros_like(x)
    gamma_terms = [jnp.exp(order * jnp.log(mean) - mean - log_gamma(order + 1)) for mean in (x, y)]
    start = (jnp.exp(-x), jnp.exp(-y), zero, zero, *gamma_terms, zero, zero, zero, zero)
    *_, below_x, below_y, bessel, bessel_next = lax.fori_loop(0, _SERIES_TERMS, add_term, start)

    forward = jnp.exp(log_forward)
    share = 1 - jnp.where(alpha < 0, below_y, below_x)
    weight = jnp.abs(alpha) * jnp.where(alpha < 0, forward, 1.0)
    gamma = weight * a * a / variance * bessel / alpha**2
    gamma_slope = gamma * (jnp.where(alpha < 0, 1.0, 0.0) - 2 * alpha * (1 + x * (bessel_next / bessel - 1)))
    inside = ForwardCall(
        forward * share - jnp.where(alpha < 0, below_x, below_y),
        forward * share + weight * bessel / alpha,
        gamma,
        gamma_slope,
    )
    intrinsic = ForwardCall(larger(forward - 1, 0), jnp.where(forward > 1, forward, 0.0), zero, zero)
    return ForwardCall(*(jnp.where(in_reach, *pair) for pair in zip(inside, intrinsic, strict=True)))
