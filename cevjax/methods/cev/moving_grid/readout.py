"""Price, Greeks and boundary from today's state."""

import jax
import jax.numpy as jnp
from jax import Array

from cevjax.methods.cev.moving_grid.operators import apply
from cevjax.methods.cev.moving_grid.problem import Front
from cevjax.methods.cev.moving_grid.system import PremiumSystem, Snapshot, State
from cevjax.methods.cev.unit_put import UnitPut, UnitValue
from cevjax.numerics.elementary import clipped, exprel, larger, smaller
from cevjax.numerics.fusion import computed_once
from cevjax.numerics.hermite import quintic_hermite


def read(put: UnitPut, system: PremiumSystem, state: State) -> UnitValue:
    problem = system.problem
    tau, pace = system.time(1.0)
    depth, is_lost = system.locate(tau, state)
    spot_depth = problem.log_limit - jnp.log(put.spot)
    # One evaluation of the European price serves the boundary and the spot, so compiles once.
    twice, tau_twice = jax.tree.map(lambda x: jnp.tile(x, 2), (problem, tau))
    both = computed_once(*twice.front(jnp.concatenate([depth, smaller(spot_depth, depth)]), tau_twice))
    front, at_spot = (Front(*half) for half in zip(*(jnp.split(field, 2) for field in both), strict=True))
    above = depth - spot_depth
    distance = above * exprel(-put.alpha * above) / front.volatility
    now = system.snapshot(tau, pace, state, front)
    e, e_z, e_zz = computed_once(*_premium_at(system, now, distance))

    # The price is 1 - S + e - g.
    z_s = 1 / (put.spot * at_spot.volatility)
    slope = (e_z - at_spot.gap_slope) * z_s
    # The error grows with the premium and with the square of the boundary's nearness to zero.
    is_resolved = ~is_lost & (
        problem.r * larger(-put.alpha * front.volatility, 0) ** 2 < system.settings.hardest
    )
    return UnitValue(
        price=1 - put.spot - at_spot.gap + e,
        delta=slope - 1,
        gamma=(e_zz - at_spot.gap_curvature) * z_s**2 - (1 + put.alpha) * slope / put.spot,
        boundary=jnp.exp(problem.log_limit - depth),
        is_exercised=above <= 0,
        converged=is_resolved,
        accepted_steps=jnp.zeros_like(depth),
        rejected_steps=jnp.zeros_like(depth),
    )


def _premium_at(system: PremiumSystem, now: Snapshot, distance: Array) -> tuple[Array, Array, Array]:
    """Today's premium and its first two derivatives in z, at a distance in z from the boundary."""
    nodes, slope, curvature = system.operators
    values, y = jnp.concatenate([now.profile.value[None], now.profile.inner]), distance / now.length
    e, e_y, e_yy = quintic_hermite(
        nodes, values, apply(slope, now.profile), apply(curvature, now.profile), clipped(y, 0, 1)
    )
    # Past the grid the premium is below the error, but it should still fade like a price.
    beyond = clipped(y - 1, 0, 10) * now.length
    fade = system.problem.r * jnp.exp(-(beyond**2))
    return (
        fade * e,
        fade * (e_y / now.length - 2 * beyond * e),
        fade * jnp.where(y > 1, (4 * beyond**2 - 2) * e, e_yy / now.length**2),
    )
