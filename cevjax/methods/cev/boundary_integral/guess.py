"""Where Newton's method starts: the boundary's known limits, joined smoothly.

The constants were fitted to converged boundaries, and put a typical one within 2%. They decide only how
often the checks pass. Distances are in the coordinate (S^-alpha - 1) / alpha, whose diffusion is constant.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.boundary import power, widest_gap
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.numerics.elementary import exprel, logrel
from cevjax.numerics.fusion import computed_once


def first_guess(put: ScaledPut, sizes: Collocation) -> Array:
    """The unknowns of `Boundary`."""
    tau = jnp.asarray(rules.roots(sizes.nodes)[:, None] ** 2, put.r.dtype)
    if not sizes.is_wide:
        return _depth(put, _distance(put, tau))
    to_zero = 1 / jnp.maximum(-put.alpha, 1e-3)

    def towards_zero(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        horizon = jnp.minimum(last[0] * (to_zero / last[1][-1:]) ** 1.5, 1)
        horizon = jnp.where(put.alpha < -0.5, horizon, 1.0)
        return horizon, _distance(put, tau * horizon)

    start = 0.3 * (to_zero / put.volatility(put.top)) ** 2, jnp.broadcast_to(to_zero, (len(tau), put.r.size))
    horizon, distance = lax.fori_loop(0, 3, towards_zero, start)
    (depth,) = computed_once(
        _depth(put, jnp.where(horizon < 1, distance * to_zero / distance[-1:], distance))
    )
    gaps = jnp.minimum(depth * exprel(-power(put) * depth), 0.995 * widest_gap(put))
    past_widest = widest_gap(put) - jnp.log(horizon) / jnp.maximum(power(put), 1e-3)
    return jnp.where((tau == 1) & (horizon < 1), past_widest, gaps)


def _depth(put: ScaledPut, distance: Array) -> Array:
    return distance * logrel(jnp.maximum(put.alpha * distance, -0.999))


def _distance(put: ScaledPut, tau: Array) -> Array:
    """From B(0) to B(tau), relative to B(0)."""
    r, q, sigma, alpha, top = put
    at_strike, at_top = sigma * jnp.sqrt(tau), put.volatility(top) * jnp.sqrt(tau)
    # From the strike it is sqrt(log(odds)) standard deviations near expiry, and at most sigma^2 / 2r.
    carry = jnp.maximum(r * tau - q * tau, 0) + jnp.clip(q * tau, 0, r * tau) * at_strike / (0.77 + at_strike)
    odds = (at_strike / carry) ** 2 / (8 * np.pi)
    deviations = jnp.sqrt(jnp.log(1 + odds * (0.7 + 12 / (1 + 4 * jnp.sqrt(jnp.sqrt(odds))))))
    from_strike = deviations + (
        jnp.maximum(q * tau - r * tau, 0) / at_strike - (at_strike + alpha * at_strike) / 4
    )
    (to_top,) = computed_once(-top * exprel(alpha * top))
    from_top = put.depth_far_from_strike(tau) / at_top * (1 + 0.13 * (at_top + alpha * at_top) / (1 + at_top))
    farther = jnp.maximum(from_strike - to_top / at_top, 0)
    return computed_once(at_top * jnp.sqrt(jnp.sqrt(farther**4 + from_top**4)))[0]
