"""The undiscounted European put Pi(F, L) on a driftless forward F, with the derivatives that we integrate.

With s the standard deviation of log F at its own level, both series below expand the same Bessel function:
Pi grows with log s at the rate 2 sqrt(F L) nu exp(-x - y) I_nu(2 sqrt(x y)). Here nu = 1 / (2 |alpha|),
x = 1 / (2 alpha^2 s^2), and y = x (F / L)^(2 alpha).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.numerics.elementary import clipped, larger, log_gamma, polynomial, scaled_erfc, smaller
from cevjax.numerics.fusion import computed_once

_POWER_TERMS = 20
_POWER_REACH = 15.0  # in x + y
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(5)]


class Series(NamedTuple):
    terms: int  # of Hankel's expansion
    is_wide: bool  # the power series takes over where x + y is small, which reaches any skew
    is_unrolled: bool = False  # several times faster, but its derivatives compile slowly


class Kernel(NamedTuple):
    put: Array  # Pi
    below: Array  # dPi/dL, the probability of ending below L
    delta: Array  # 1 + dPi/dF, the call's delta
    mixed: Array  # G = -d2Pi/dFdL
    gamma: Array  # F d2Pi/dF2, over L
    density: Array  # L d2Pi/dL2, over F
    forward_slope: Array  # of log(dPi/ds), in log F
    level_slope: Array  # the same in log L
    cross_slope: Array  # of that, in log F
    doubt: Array  # the size of the first term left out


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def kernel(log_forward: Array, log_level: Array, deviation: Array, alpha: Array, series: Series) -> Kernel:
    """For arrays with a row for each point; `alpha` has one row."""
    return _summed(log_forward, log_level, deviation, alpha, series)


@kernel.defjvp
def _kernel_jvp(series: Series, primals: tuple, tangents: tuple) -> tuple[Kernel, Kernel]:
    """The kernel holds its own first derivatives, so only alpha's goes through the series."""
    log_forward, log_level, deviation, alpha = primals
    along_alpha = partial(_summed, log_forward, log_level, deviation, series=series)
    put, by_alpha = jax.jvp(along_alpha, (alpha,), (jnp.ones_like(alpha),))
    forward, level = jnp.exp(log_forward), jnp.exp(log_level)
    growth = put.gamma * deviation**2
    slopes = {  # in log F, log L and the logarithm of the deviation at level 1
        "put": (forward * (put.delta - 1), level * put.below, growth * forward * level),
        "below": (-forward * put.mixed, forward * put.density, growth * forward * put.level_slope),
        "delta": (level * put.gamma, -level * put.mixed, growth * level * put.forward_slope),
        "mixed": (
            -put.gamma * put.level_slope,
            -put.density * put.forward_slope,
            -growth * (put.forward_slope * put.level_slope + put.cross_slope),
        ),
    }
    moves = *tangents[:2], tangents[2] / deviation - alpha * tangents[0], tangents[3]
    known = {
        name: sum(map(jnp.multiply, computed_once(*by_others, getattr(by_alpha, name)), moves))
        for name, by_others in slopes.items()
    }
    # Only derivatives of gamma use the rest, and JAX drops what is not used.
    return put, jax.jvp(partial(_summed, series=series), primals, tangents)[1]._replace(**known)


def _summed(log_forward: Array, log_level: Array, deviation: Array, alpha: Array, series: Series) -> Kernel:
    reach = 15 if deviation.dtype == np.float32 else 60
    (up,) = computed_once(jnp.exp(clipped(alpha * (log_forward - log_level) / 2, -reach, reach)))
    expansion = _hankel(log_forward, log_level, up, deviation, alpha, series)
    if not series.is_wide:
        return expansion
    spread, ratio = 2 * (alpha * deviation) ** 2, up**4
    is_small = 1 + ratio < _POWER_REACH * spread
    # Elsewhere the series is summed at harmless values, so that no NaN reaches a derivative.
    x = 1 / jnp.where(is_small, spread, 1.0)
    y = jnp.where(is_small, ratio, 1.0) / jnp.where(is_small, spread, 1.0)
    alpha = jnp.where(jnp.abs(alpha) > 0.01, alpha, 0.01)
    summed = _power_series(log_forward, log_level, x, y, alpha, series.is_unrolled)
    return jax.tree.map(lambda *pair: jnp.where(is_small, *pair), summed, expansion)


def _hankel(
    log_forward: Array, log_level: Array, up: Array, deviation: Array, alpha: Array, series: Series
) -> Kernel:
    """For a small v, the geometric mean of the deviations at F and L. `up` is (F / L)^(alpha / 2).

    The time value is sqrt(F L) v / 2 times the sum of c_k J_k, where c_k are Hankel's terms and J_k is
    the integral over (0, 1) of s^(k - 1/2) phi(d / sqrt(s)).
    """
    span, down = log_forward - log_level, 1 / up
    v, per_v = deviation * down, up / deviation
    is_close = jnp.abs(alpha * span) < 0.5
    close = span * polynomial(_SINHC, smaller((alpha * span / 2) ** 2, 1))
    gap = jnp.where(is_close, close, (up - down) * (1 / jnp.where(jnp.abs(alpha) > 1e-9, alpha, 1.0)))
    d = clipped(gap * per_v, -40, 40)  # standard deviations from L up to F
    (d,) = computed_once(d)
    size = jnp.where(d > 0, d, -d)
    mills, height = computed_once(
        math.sqrt(2 * math.pi) * scaled_erfc(size * math.sqrt(0.5)),
        jnp.exp(-(d * d + log_forward + log_level + math.log(2 * math.pi)) / 2),
    )
    forward, level = jnp.exp(log_forward), jnp.exp(log_level)
    if series.is_wide:
        # Past the power series' reach, so large a v means that F and L are too far apart to matter.
        height = jnp.where(((alpha * v) ** 2 > 1) & (jnp.abs(alpha) > 0.4), 0.0, height)

    # Past this the terms grow, and `height` has made them negligible or `doubt` shows that it has not.
    square = smaller(v * v, 1 / (alpha**2 + 1 / 16))
    moment = value = weighted = 2 - size * mills  # J_k and its sums, over phi(d)
    term = bessel = jnp.ones_like(d)
    bessel_slope = bessel_bend = earlier = jnp.zeros_like(d)
    for k in range(1, series.terms + 1):
        term = term * square * ((2 * k - 1) ** 2 / (8 * k) * alpha**2 - 1 / (8 * k))
        earlier, moment = earlier + term * moment, (2 - d * d * moment) * (1 / (2 * k + 1))
        value, weighted = value + term * moment, weighted + (2 * k + 1) * term * moment
        bessel, bessel_slope, bessel_bend = bessel + term, bessel_slope + k * term, bessel_bend + k * k * term
    even, odd = v * (value + alpha * weighted) / 4, (d * earlier + jnp.where(d > 0, mills, -mills)) / 2
    tilt, peak, steepness = (
        (1 + alpha) / 2 + alpha * bessel_slope / bessel,
        height * bessel * per_v,
        d * per_v,
    )
    put, below, delta = computed_once(
        jnp.where(d > 0, 0.0, level - forward) + height * forward * level * v * value / 2,
        jnp.where(d > 0, 0.0, 1.0) + height * forward * (even + up * odd),
        jnp.where(d > 0, 1.0, 0.0) + height * level * (even - down * odd),
    )
    return Kernel(
        put=put,
        below=below,
        delta=delta,
        mixed=peak * (1 - alpha * v * v * tilt),
        gamma=peak * down**2,
        density=peak * up**2,
        forward_slope=tilt - steepness * down,
        level_slope=tilt + steepness * up,
        cross_slope=per_v**2 + alpha**2 * (bessel_bend / bessel - (bessel_slope / bessel) ** 2),
        doubt=height * forward * v * (square * (alpha**2 + 1 / 25)) ** (series.terms + 1),
    )


def _power_series(
    log_forward: Array, log_level: Array, x: Array, y: Array, alpha: Array, is_unrolled: bool
) -> Kernel:
    """L - Pi is the integral of the Bessel function over all larger deviations, term by term.

    That leaves incomplete gamma functions, E_n = exp(s) times the integral over (0, 1) of
    t^(nu + n - 1) exp(-s t) at s = x + y, which a stable recurrence gives from the top down.
    """
    order = 0.5 / jnp.abs(alpha)
    s, product = x + y, x * y

    def add_term(sums: tuple, reciprocals: tuple) -> tuple[tuple, None]:
        (gamma, even, odd, bessel, bessel_slope), (per_odd, per_even, per_term) = sums, reciprocals
        at_odd = (1 + s * gamma) * per_odd
        gamma, ratio = (1 + s * at_odd) * per_even, product * per_term
        even, odd = gamma + ratio * even, at_odd + ratio * odd
        return (gamma, even, odd, 1 + ratio * bessel, ratio * (bessel_slope + bessel)), None

    k, nu = jnp.arange(_POWER_TERMS, dtype=x.dtype)[:, None, None], order[None]
    reciprocals = 1 / (nu + 2 * k + 1), 1 / (nu + 2 * k), 1 / ((k + 1) * (nu + k + 1))
    zero, top = jnp.zeros_like(s), order + 2 * _POWER_TERMS
    start = 1 / larger(top - s + s / (top + 2 - s), 1), zero, zero, zero, zero
    sums, _ = lax.scan(add_term, start, reciprocals, reverse=True, unroll=is_unrolled)
    even, odd, bessel, bessel_slope = computed_once(*sums[1:])

    is_absorbed = alpha < 0
    (log_norm,) = computed_once(log_gamma(order + 1))
    height = jnp.exp(order * jnp.log(x) - s - log_norm - jnp.where(is_absorbed, log_forward, log_level))
    forward, level = jnp.exp(log_forward), jnp.exp(log_level)
    common, skewed = even / 2 - alpha * bessel, alpha * (x - y) * odd
    peak, tilt = (
        height * bessel * (1 / order),
        jnp.where(is_absorbed, 1.0, 0.0) - 2 * alpha * bessel_slope / bessel,
    )
    return Kernel(
        put=level * (1 - height * forward * order * even),
        below=1 - height * forward * order * (common - skewed),
        delta=1 - height * level * order * (common + skewed),
        mixed=height * (bessel_slope * (1 / order) + jnp.where(is_absorbed, bessel, 0.0)),
        gamma=peak * x,
        density=peak * y,
        forward_slope=tilt + 2 * alpha * x,
        level_slope=tilt + 2 * alpha * y,
        cross_slope=4 * alpha**2 * (product - bessel_slope / bessel * (order + bessel_slope / bessel)),
        doubt=zero,
    )
