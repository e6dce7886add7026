"""Which puts a stage attempts, and which of its answers it accepts.

The collocation imposes smooth pasting at its nodes, which a false boundary can satisfy too. Only the true one
gives value matching, which the solve does not use, so that checks the answer. `python -m experiments.cutoffs`
shows what each limit here keeps out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.core.fields import array_module
from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.boundary import power, with_bounded_start
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.methods.cev.unit_put import UnitPut

# These only spare a solve, and its compilation, that the checks would mostly refuse.
_MILD_SKEW = 0.4  # |alpha| times the total volatility
_MILD_VOLATILITY = 1.2
_DRIFT_UP, _DRIFT_DOWN = 2.5, 6.0  # in total volatilities
# These bound the domain on which the checks were tested.
_HIGHEST_RATE = 1.0  # rT and |q|T
_HIGHEST_VOLATILITY = 1e3


def is_attempted(unit: UnitPut, is_wide: bool) -> Array:
    xp, put = array_module(unit.spot), ScaledPut.of(unit)
    r, q, sigma, alpha, top = with_bounded_start(put) if is_wide else put
    volatility = put.volatility(top)
    is_smooth = (r - q < _DRIFT_UP * volatility) & (q - r < _DRIFT_DOWN * volatility)
    # Below this, rounding in the logarithm of a level is no longer small beside the boundary's depth.
    is_resolved = volatility > 1e4 * float(np.finfo(unit.spot.dtype).eps)
    is_inside = put.has_one_boundary & is_smooth & is_resolved & (xp.maximum(r, abs(q)) < _HIGHEST_RATE)
    if is_wide:
        # Near zero, a negative yield can earn more than the rate does, and split the exercise region.
        return is_inside & ((alpha > -0.4) | (q >= -r)) & (volatility < _HIGHEST_VOLATILITY)
    largest = xp.maximum(volatility, xp.minimum(sigma, unit.spot_sigma * xp.sqrt(unit.maturity)))
    return is_inside & (abs(alpha) * largest < _MILD_SKEW) & (largest < _MILD_VOLATILITY)


class Residuals(NamedTuple):
    """What would be zero in an exact answer."""

    value: Array  # at each node, the price on the boundary less the payoff
    pasting: Array  # at each node, the residual of its equation
    quadrature: Array  # of an integral at the spot whose value is known
    truncation: Array  # the size of the first term that the kernel leaves out, in each integral


class Errors(NamedTuple):
    """Estimates from the residuals, or the most that is accepted of each."""

    price: Array | float
    delta: Array | float
    boundary: Array | float  # relative
    rho: Array | float
    pasting: Array | float
    quadrature: Array | float
    truncation: Array | float


TOLERANCES = Errors(
    price=1e-5, delta=4e-4, boundary=5e-3, rho=2e-3, pasting=2e-3, quadrature=5e-5, truncation=1e-4
)
_LOW_SPOT = 0.25  # (S / B(0))^power


def estimated_errors(put: ScaledPut, spot: Array, boundary: Array, residuals: Residuals) -> Errors:
    """Each has a column for each lane, whose worst row counts. `boundary` is today's."""
    # By the maximum principle the mismatch bounds the price's error. Diffusion damps the early nodes'.
    tau = jnp.asarray(rules.roots(len(residuals.value))[:, None] ** 2, boundary.dtype)
    rounding = 8 * float(np.finfo(boundary.dtype).eps)
    mismatch = jnp.maximum(tau * jnp.abs(residuals.value) - rounding, 0)
    # It is spread over a standard deviation, or over the range in which the volatility changes.
    per_width = jnp.maximum(1 / put.volatility(put.top), put.alpha)
    # Beside what exercise earns it is an error in the gap, which moves the boundary most as that nears zero.
    fall = jnp.where(boundary > 0, (boundary * jnp.exp(-put.top)) ** power(put), jnp.inf)
    relative = mismatch / (jnp.maximum(put.r, put.r - put.q) * fall)
    # The mismatch then changes quickly with the parameters, which spoils the Greeks of a spot that is as low.
    is_low = power(put) * (jnp.log(spot) - put.top) < np.log(_LOW_SPOT).item()
    return Errors(
        price=mismatch,
        delta=mismatch * per_width,
        boundary=relative / jnp.maximum(power(put), 1),
        rho=jnp.where(is_low, relative, 0.0),
        pasting=jnp.abs(residuals.pasting),
        quadrature=jnp.abs(residuals.quadrature),
        truncation=residuals.truncation,
    )


def is_accepted(errors: Errors, slack: float) -> Array:
    """`slack` scales the tolerances. NaN is refused."""
    passes = [error < slack * most for error, most in zip(errors, TOLERANCES, strict=True)]
    return jnp.concatenate(passes).all(axis=0)
