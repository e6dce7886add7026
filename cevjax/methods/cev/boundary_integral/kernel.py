"""The undiscounted European put Pi(F, L) on a driftless forward F, with the derivatives that we integrate.

With s the total volatility at F, both series below expand the same Bessel function:
Pi grows with log s at the rate 2 sqrt(F L) nu exp(-x - y) I_nu(2 sqrt(x y)). Here nu = 1 / (2 |alpha|),
x = 1 / (2 alpha^2 s^2), and y = x (F / L)^(2 alpha).
"""

import math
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


class ForwardPut(NamedTuple):
    put: Array  # Pi
    below: Array  # dPi/dL, the probability of ending below L
    delta: Array  # 1 + dPi/dF, the call's delta
    mixed: Array  # G = -d2Pi/dFdL
    gamma: Array  # F d2Pi/dF2, over L
    density: Array  # L d2Pi/dL2, over F
    forward_slope: Array  # of log(dPi/ds), in log F
    level_slope: Array  # the same in log L
    cross_slope: Array  # of that, in log F
    truncation: Array  # the size of the first term left out


def forward_put(
    log_forward: Array,
    log_level: Array,
    volatility: Array,
    alpha: Array,
    *,
    terms: int,
    is_wide: bool,
    is_unrolled: bool = False,
) -> ForwardPut:
    """For arrays with a row for each point; `alpha` has one row.

    Args:
        terms: Of Hankel's expansion.
        is_wide: Whether the power series takes over where x + y is small, which reaches any skew.
        is_unrolled: Makes that series several times faster, but its derivatives slow to compile.
    """
    reach = 15 if volatility.dtype == np.float32 else 60
    up = _stored(jnp.exp(clipped(alpha * (log_forward - log_level) / 2, -reach, reach)))
    expansion = _hankel(log_forward, log_level, up, volatility, alpha, terms, is_wide)
    if not is_wide:
        return expansion._replace(**{x: _stored(getattr(expansion, x)) for x in ("put", "below", "delta")})
    spread, ratio = 2 * (alpha * volatility) ** 2, up**4
    is_small = 1 + ratio < _POWER_REACH * spread
    # Elsewhere the series is summed at harmless values, so that no NaN reaches a derivative.
    x = 1 / jnp.where(is_small, spread, 1.0)
    y = jnp.where(is_small, ratio, 1.0) / jnp.where(is_small, spread, 1.0)
    alpha = jnp.where(jnp.abs(alpha) > 0.01, alpha, 0.01)
    summed = _power_series(log_forward, log_level, x, y, alpha, is_unrolled)
    return jax.tree.map(lambda *pair: _stored(jnp.where(is_small, *pair)), summed, expansion)


def _hankel(
    log_forward: Array,
    log_level: Array,
    up: Array,
    volatility: Array,
    alpha: Array,
    terms: int,
    is_wide: bool,
) -> ForwardPut:
    """For a small v, the geometric mean of the total volatilities at F and L. `up` is (F / L)^(alpha / 2).

    The time value is sqrt(F L) v / 2 times the sum of c_k J_k, where c_k are Hankel's terms and J_k is
    the integral over (0, 1) of s^(k - 1/2) phi(d / sqrt(s)).
    """
    span, down = log_forward - log_level, 1 / up
    v, per_v = volatility * down, up / volatility
    is_close = jnp.abs(alpha * span) < 0.5
    close = polynomial(_SINHC, smaller((alpha * span / 2) ** 2, 1))
    gap = span * jnp.where(is_close, close, (up - down) / jnp.where(is_close, 1.0, alpha * span))
    d = _stored(clipped(gap * per_v, -40, 40))  # standard deviations from L up to F
    size = jnp.where(d > 0, d, -d)
    mills = _stored(math.sqrt(2 * math.pi) * scaled_erfc(size * math.sqrt(0.5)))
    height = _stored(jnp.exp(-(d * d + log_forward + log_level + math.log(2 * math.pi)) / 2))
    forward, level = jnp.exp(log_forward), jnp.exp(log_level)
    square = v * v
    if is_wide:
        # Past the power series' reach, so large a v means that F and L are too far apart to matter.
        height = jnp.where(((alpha * v) ** 2 > 1) & (jnp.abs(alpha) > 0.4), 0.0, height)
        # Past this the terms grow. Either `height` has made them negligible, or `truncation` shows it.
        square = smaller(square, 1 / (alpha**2 + 1 / 16))
    skew = alpha * (alpha * square)

    moment = value = weighted = 2 - size * mills  # J_k and its sums, over phi(d)
    term = bessel = jnp.ones_like(d)
    bessel_slope = bessel_bend = earlier = jnp.zeros_like(d)
    for k in range(1, terms + 1):
        term = term * ((2 * k - 1) ** 2 / (8 * k) * skew - 1 / (8 * k) * square)
        earlier, moment = earlier + term * moment, (2 - d * d * moment) * (1 / (2 * k + 1))
        value, weighted = value + term * moment, weighted + (2 * k + 1) * term * moment
        bessel, bessel_slope, bessel_bend = bessel + term, bessel_slope + k * term, bessel_bend + k * k * term
    even, odd = v * (value + alpha * weighted) / 4, (d * earlier + jnp.where(d > 0, mills, -mills)) / 2
    log_slope = bessel_slope / bessel
    tilt, peak, steepness = 1 / 2 + alpha * (1 / 2 + log_slope), _stored(height * bessel * per_v), d * per_v
    return ForwardPut(
        put=jnp.where(d > 0, 0.0, level - forward) + height * forward * level * v * value / 2,
        below=jnp.where(d > 0, 0.0, 1.0) + height * forward * (even + up * odd),
        delta=jnp.where(d > 0, 1.0, 0.0) + height * level * (even - down * odd),
        mixed=peak * (1 - alpha * v * v * tilt),
        gamma=peak * down**2,
        density=peak * up**2,
        forward_slope=tilt - steepness * down,
        level_slope=tilt + steepness * up,
        cross_slope=per_v**2 + alpha * (alpha * (bessel_bend / bessel - log_slope**2)),
        truncation=height * forward * v * (skew + square / 25) ** (terms + 1),
    )


def _power_series(
    log_forward: Array, log_level: Array, x: Array, y: Array, alpha: Array, is_unrolled: bool
) -> ForwardPut:
    """L - Pi is the integral of the Bessel function over all larger total volatilities, term by term.

    That leaves incomplete gamma functions, E_n = exp(s) times the integral over (0, 1) of
    t^(nu + n - 1) exp(-s t) at s = x + y, which a stable recurrence gives from the top down.
    """
    order = 0.5 / jnp.abs(alpha)
    s, product = x + y, x * y

    def add_term(sums: tuple, reciprocals: Array) -> tuple[tuple, None]:
        (gamma, even, odd, bessel, bessel_slope), (per_odd, per_even, per_term) = sums, reciprocals
        at_odd = (1 + s * gamma) * per_odd
        gamma, ratio = (1 + s * at_odd) * per_even, product * per_term
        even, odd = gamma + ratio * even, at_odd + ratio * odd
        return (gamma, even, odd, 1 + ratio * bessel, ratio * (bessel_slope + bessel)), None

    k = np.arange(_POWER_TERMS, dtype=x.dtype)[:, None, None, None]
    factors, offsets = np.hstack([k**0, k**0, k + 1]), np.hstack([2 * k + 1, 2 * k, k + 1])
    reciprocals = 1 / (factors * (order[None, None] + offsets))
    zero, top = jnp.zeros_like(s), order + 2 * _POWER_TERMS
    start = 1 / larger(top - s + s / (top + 2 - s), 1), zero, zero, zero, zero
    sums, _ = lax.scan(add_term, start, reciprocals, reverse=True, unroll=is_unrolled)
    even, odd, bessel, bessel_slope = map(_stored, sums[1:]) if is_unrolled else sums[1:]

    is_absorbed = alpha < 0
    log_norm = _stored(log_gamma(order + 1))
    height = _stored(
        jnp.exp(order * jnp.log(x) - s - log_norm - jnp.where(is_absorbed, log_forward, log_level))
    )
    forward, level = jnp.exp(log_forward), jnp.exp(log_level)
    common, skewed = even / 2 - alpha * bessel, alpha * (x - y) * odd
    peak, tilt = (
        height * bessel * (1 / order),
        jnp.where(is_absorbed, 1.0, 0.0) - 2 * alpha * bessel_slope / bessel,
    )
    return ForwardPut(
        put=level * (1 - height * forward * order * even),
        below=1 - height * forward * order * (common - skewed),
        delta=1 - height * level * order * (common + skewed),
        mixed=height * (bessel_slope * (1 / order) + jnp.where(is_absorbed, bessel, 0.0)),
        gamma=peak * x,
        density=peak * y,
        forward_slope=tilt + 2 * alpha * x,
        level_slope=tilt + 2 * alpha * y,
        cross_slope=4 * alpha**2 * (product - bessel_slope / bessel * (order + bessel_slope / bessel)),
        truncation=zero,
    )


@jax.custom_jvp
def _stored(value: Array) -> Array:
    """`computed_once`, but for the derivative, which has too few uses to be worth a kernel of its own."""
    return computed_once(value)[0]


_stored.defjvps(lambda change, *_: change)
