"""Elementary functions that stay accurate at their removable singularities, and vectorise."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def larger(x: ArrayLike, y: ArrayLike) -> Array:
    """`jnp.maximum` with a derivative that is one select, where JAX's splits ties with a division."""
    return jnp.where(jnp.less(x, y), y, x)


def smaller(x: ArrayLike, y: ArrayLike) -> Array:
    return jnp.where(jnp.greater(x, y), y, x)


def clipped(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    return smaller(larger(x, low), high)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first. Unlike `jnp.polyval` it makes no loop, so it fuses."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _series_near_zero(function: Callable[[Array], Array], term: Callable[[int], float], x: Array) -> Array:
    """With fewer digits to lose to cancellation, float32 keeps to the series for longer."""
    radius, terms = (0.01, 7) if x.dtype == np.float64 else (0.3, 12)
    is_small, series = jnp.abs(x) < radius, [term(k) for k in range(terms)]
    return jnp.where(
        is_small, polynomial(series, jnp.where(is_small, x, 0.0)), function(jnp.where(is_small, 1.0, x))
    )


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    return _series_near_zero(lambda x: (jnp.exp(x) - 1) / x, lambda k: 1 / math.factorial(k + 1), x)


def log_exprel(x: Array) -> Array:
    """log(exprel(x)), without overflow."""
    is_positive = x > 0
    return jnp.where(is_positive, x, 0.0) + jnp.log(exprel(jnp.where(is_positive, -x, x)))


def logrel(x: Array) -> Array:
    """log(1 + x) / x."""
    return _series_near_zero(lambda x: jnp.log(1 + x) / x, lambda k: (-1) ** k / (k + 1), x)


def atanrel(x: Array) -> Array:
    """arctan(x) / x."""
    return _series_near_zero(lambda x: jnp.arctan(x) / x, lambda k: (1, 0, -1, 0)[k % 4] / (k + 1), x)


def cos_and_sin(x: Array) -> tuple[Array, Array]:
    """To 1e-14 for |x| up to 100. XLA's own call the C library for one number at a time."""
    half_turns = jnp.floor(x * (1 / math.pi) + 0.5)
    rest, sign = x - math.pi * half_turns, 1 - 2 * half_turns + 4 * jnp.floor(half_turns / 2)
    cos, sinc = (
        polynomial([(-1) ** k / math.factorial(2 * k + odd) for k in range(10)], rest**2) for odd in (0, 1)
    )
    return sign * cos, sign * rest * sinc


def _scaled_erfc_coefficients() -> list[float]:
    # erfcx(x) / t is nearly a polynomial in t = 1 / (1 + x / 3).
    def smooth(t: np.ndarray) -> np.ndarray:
        return np.array([math.exp(x * x) * math.erfc(x) for x in 3 / t - 3]) / t

    fit = np.polynomial.Chebyshev.interpolate(smooth, 13, domain=[0.2, 1])
    return np.asarray(fit.convert(kind=np.polynomial.Polynomial).coef, float).tolist()


_SCALED_ERFC = _scaled_erfc_coefficients()


@jax.custom_jvp
def scaled_erfc(x: Array) -> Array:
    """exp(x^2) erfc(x) to 1e-10 for 0 <= x <= 12, at a fifth of the cost of XLA's erfc."""
    t = 3 / (3 + x)
    return t * polynomial(_SCALED_ERFC, t)


scaled_erfc.defjvps(lambda dx, value, x: dx * (2 * x * value - 2 / math.sqrt(math.pi)))


def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivatives of x."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))


def log_gamma(x: Array) -> Array:
    """To 1e-11 for x >= 1. Its derivatives of every order are a few operations, where JAX's are hundreds."""
    y = x + 6
    per_y = 1 / y
    correction = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], per_y**2) * per_y
    rising = math.prod((x + k) * per_y for k in range(6))
    return (x - 0.5) * jnp.log(y) - y + math.log(2 * math.pi) / 2 + correction - jnp.log(rising)
