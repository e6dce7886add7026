"""The boundary's equation. With L = B(tau - u), integrals over u from 0 to tau, and the kernel at S = B(tau):

    exp(-q tau) delta(1, tau) + q integral of exp(-q u) (delta + L G) = r integral of exp(-q u) G

It says that the put's delta is -1 at the boundary. The residual is the logarithm of the ratio of its sides.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.cev.boundary_integral import rules
from cevjax.methods.cev.boundary_integral.guess import first_guess
from cevjax.methods.cev.boundary_integral.problem import Problem, Resolution, Wait
from cevjax.numerics.contraction import combined
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.elimination import solve_small
from cevjax.numerics.fusion import computed_once


class Boundary(NamedTuple):
    gaps: Array  # at the nodes, which span the horizon
    horizon: Array  # the time before expiry at which the boundary reaches zero, or else 1

    @classmethod
    def of(cls, problem: Problem, unknowns: Array, resolution: Resolution) -> "Boundary":
        """The unknowns are the gaps. What the last has past the widest gap shortens the horizon."""
        if not resolution.is_wide:
            return cls(unknowns, jnp.ones_like(problem.r))
        excess = larger(unknowns[-1] - problem.widest_gap, 0)
        return cls(
            *computed_once(smaller(unknowns, problem.widest_gap[None]), jnp.exp(-problem.power * excess))
        )


def waits(problem: Problem, resolution: Resolution, horizon: Array | None = None) -> Wait:
    times = jnp.asarray(rules.collocation(resolution.nodes, resolution.points).waits, problem.r.dtype)
    return problem.as_row().wait(times if horizon is None else times * horizon[None])


def residual(
    problem: Problem, unknowns: Array, resolution: Resolution, wait: Wait | None = None
) -> tuple[Array, Array]:
    """The residual at each node, and its Jacobian, with shapes (nodes, lanes) and (nodes, nodes, lanes)."""
    nodes, is_wide = resolution.nodes, resolution.is_wide
    rule, at = rules.collocation(nodes, resolution.points), problem.as_row()
    gaps, horizon = Boundary.of(problem, unknowns, resolution)
    if wait is None:
        wait = waits(problem, resolution, horizon)
    weights, european = (jnp.asarray(x, gaps.dtype) for x in (rule.weights, rule.weights == 0))
    weights *= horizon[None]

    square, ceiling = combined(rule.basis, gaps**2), at.widest_gap**2 if is_wide else np.inf
    past = jnp.sqrt(clipped(square, 1e-30, ceiling))
    own_depth, past_depth = (at.depth(gaps), at.depth(past)) if is_wide else (gaps, past)
    log_level = (1 - european) * (at.top - past_depth)
    put = at.kernel(combined(rule.owner, at.top - own_depth), log_level, wait, resolution)
    level = jnp.exp(log_level)

    # A negative yield's integral changes sides, so that both stay positive.
    paid, earned = larger(at.q, 0) * weights, larger(-at.q, 0) * weights
    in_cost, in_gain = (paid + european, paid * level), (earned, at.r * weights + earned * level)
    cost, gain = (
        combined(rule.owner.T, wait.discount * (of_delta * put.delta + of_mixed * put.mixed))
        for of_delta, of_mixed in (in_cost, in_gain)
    )

    # Slopes of the residual times the cost: in each point's delta and G, then in its log F and log L.
    ratio = combined(rule.owner, cost / gain)
    by_delta, by_mixed = (wait.discount * (a - ratio * b) for a, b in zip(in_cost, in_gain, strict=True))
    by_forward = put.gamma * (by_delta * level - by_mixed * put.level_slope)
    by_level = -by_mixed * put.density * put.forward_slope
    own, past_pace = -combined(rule.owner.T, by_forward), past
    if is_wide:
        own, past_pace = own / (1 - at.power * gaps), past * (1 - at.power * past)
    is_free = (square > 1e-30) & (square < ceiling)  # a clipped interpolant has no slope
    others = combined(rule.owner_by_basis, jnp.where(is_free, -by_level, 0.0) / past_pace)
    is_own = np.eye(nodes, dtype=bool)[..., None]
    jacobian = others.reshape(nodes, nodes, -1) * gaps[None] + jnp.where(is_own, own[:, None], 0.0)
    if is_wide:
        # The kernel is homogeneous, so its slope in the deviation follows from the other two.
        by_deviation = (by_forward + by_level + (by_mixed - by_delta * level) * put.mixed) / smaller(
            at.alpha, -0.1
        )
        by_horizon = combined(
            rule.owner.T,
            (by_delta * put.delta + by_mixed * put.mixed) * (1 - european - at.q * wait.time)
            + by_forward * wait.carry
            + by_deviation * wait.time / (2 * wait.spread**2),
        )
        is_horizon = is_own[-1:] & (horizon < 1)[None, None]
        jacobian = jnp.where(is_horizon, -(at.power * by_horizon)[:, None], jacobian)
    return jnp.log(cost / gain), jacobian / cost[:, None]


def newton_step(
    problem: Problem, unknowns: Array, resolution: Resolution, wait: Wait | None = None
) -> tuple[Array, Array]:
    """Better unknowns, and the full step towards them. It is never differentiated."""
    resolution = resolution._replace(series=resolution.series._replace(is_unrolled=True))
    misses, jacobian = residual(problem, unknowns, resolution, wait)
    step = -solve_small(jacobian, misses[:, None])[:, 0]
    highest = 1.5 * unknowns
    if resolution.is_wide:
        # Only the last node may reach zero, and only if alpha lets the boundary get there.
        may_pass = (jnp.arange(len(step)) == len(step) - 1)[:, None] & (problem.alpha < -0.5)[None]
        highest = jnp.where(
            may_pass, highest, jnp.minimum(highest, (unknowns + 3 * problem.widest_gap[None]) / 4)
        )
    return jnp.clip(unknowns + step, unknowns / 2, highest), step


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve(problem: Problem, resolution: Resolution) -> tuple[Array, Array]:
    """The unknowns, and Newton's last step. Derivatives of any order come from the converged equations."""
    start, wait = first_guess(problem, resolution), None if resolution.is_wide else waits(problem, resolution)
    return lax.fori_loop(
        0,
        resolution.newton_steps,
        lambda _, state: newton_step(problem, state[0], resolution, wait),
        (start, start),
    )


@solve.defjvp
def _solve_jvp(resolution: Resolution, primals: tuple, tangents: tuple) -> tuple:
    (problem,) = primals
    unknowns, step = solve(problem, resolution)
    _, change, jacobian = jax.jvp(
        lambda problem: residual(problem, unknowns, resolution), primals, tangents, has_aux=True
    )
    identity = jnp.broadcast_to(jnp.eye(len(step), dtype=step.dtype)[..., None], jacobian.shape)
    return (unknowns, step), (
        -(solve_small(jacobian, identity) * change[None]).sum(axis=1),
        jnp.zeros_like(step),
    )
