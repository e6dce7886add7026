"""The semi-discrete system for the early-exercise premium e = American - European.

The grid is z = z_f + y L for y in [0, 1]. Arrays have one column per contract.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.cev.moving_grid.operators import Operators, Profile, apply, operators
from cevjax.methods.cev.moving_grid.problem import Front, Problem
from cevjax.numerics.elementary import larger
from cevjax.numerics.fusion import computed_once

_CLOSEST_TO_ZERO = 0.25  # the boundary's least distance from S = 0, in z and units of sqrt(tau)


class Discretisation(NamedTuple):
    cells: int
    width: float  # L / sqrt(tau) near expiry
    settling: float  # how soon L stops growing, where the drift does not decide it
    start: float  # the clock's first reading
    stretch: float
    layer: float  # where an upward drift b dominates, L levels off at this over b
    hardest: float  # the limit of r (alpha v)^2 at the boundary, which grows as that nears zero


class State(NamedTuple):
    """Both parts are scaled to change slowly."""

    premium: Array  # e / (r tau) at every node but the first
    depth: Array  # of the boundary below its limit, in standard deviations of log S


class Snapshot(NamedTuple):
    """The solution at one time."""

    front: Front
    length: Array
    growth_in_time: Array  # d log L / d tau at a fixed boundary
    squeeze: Array  # 1 where L is the distance to S = infinity, 0 where that is far
    profile: Profile  # in y, and in units of r tau


class Clock(NamedTuple):
    """How time and the grid's length L advance.

    s in [0, 1] drives a reading u, with tau = softplus(u) / settling, and L^2 is proportional to
    d tau / du. So L grows as sqrt(tau) and then levels off, and the stiffness is the same throughout.
    """

    settling: Array
    downward_drift: Array
    start: Array | float  # the first reading

    @classmethod
    def of(cls, problem: Problem, settings: Discretisation) -> "Clock":
        # The converged price does not depend on the clock, so derivatives need not follow it.
        problem = lax.stop_gradient(problem)
        # An upward drift b confines the premium to a layer of width 1 / b; a downward one spreads it.
        upward = larger(problem.r - problem.q, 0) / problem.sigma
        settling = settings.settling + (upward * settings.width / settings.layer) ** 2
        return cls(settling, larger(-problem.drift(problem.limit_volatility), 0), settings.start)

    @property
    def end(self) -> Array:
        """The reading today."""
        return self.settling + jnp.log(1 - jnp.exp(-self.settling))


class PremiumSystem(eqx.Module):
    """d(state)/ds for s in [0, 1]."""

    problem: Problem
    clock: Clock
    clock_span: Array
    settings: Discretisation = eqx.field(static=True)

    def __init__(self, problem: Problem, clock: Clock, settings: Discretisation) -> None:
        self.problem, self.clock, self.settings = problem, clock, settings
        self.clock_span = clock.end - clock.start

    @property
    def operators(self) -> Operators:
        return operators(self.settings.cells, self.settings.stretch)

    def time(self, s: Array | float) -> tuple[Array, Array]:
        """tau, and d tau / du."""
        reading = jnp.exp(self.clock.start + s * self.clock_span)
        return jnp.log1p(reading) / self.clock.settling, reading / ((1 + reading) * self.clock.settling)

    def length(self, tau: Array, pace: Array, volatility: Array) -> tuple[Array, Array, Array]:
        """L, with its growth and squeeze as in `Snapshot`."""
        settling, downward_drift, _ = self.clock
        diffusive = self.settings.width * jnp.sqrt(pace)
        free = diffusive + downward_drift * tau
        growth = (diffusive * (1 - settling * pace) + 2 * pace * downward_drift) / (2 * pace * free)
        # For alpha > 0 the whole half-line is a finite stretch of z, which L must not pass.
        room = 1 / (1 + (free * larger(self.problem.alpha, 0) * volatility) ** 8)
        return free * jnp.sqrt(jnp.sqrt(jnp.sqrt(room))), growth * room, 1 - room

    def locate(self, tau: Array, state: State) -> tuple[Array, Array]:
        """The boundary's depth, and whether it is running into zero; then the depth is a harmless 0."""
        problem = self.problem
        depth = state.depth * problem.limit_volatility * jnp.sqrt(tau)
        is_lost = -problem.alpha * problem.volatility(depth) * jnp.sqrt(tau) > 1 / _CLOSEST_TO_ZERO
        return computed_once(jnp.where(is_lost, 0.0, depth))[0], is_lost

    def snapshot(self, tau: Array, pace: Array, state: State, front: Front) -> Snapshot:
        length, growth, squeeze = computed_once(*self.length(tau, pace, front.volatility))
        scale = 1 / (self.problem.r * tau)
        curvature = (front.gap_curvature + 2 * front.carry) * length**2 * scale
        value, slope, curvature = computed_once(
            front.gap * scale, front.gap_slope * length * scale, curvature
        )
        profile = Profile(value, state.premium, slope, curvature)
        return Snapshot(front, length, growth, squeeze, profile)

    def boundary_speed(self, tau: Array, now: Snapshot, inner_curvature: Array) -> Array:
        """d z_f / d tau, from the premium's third derivative at the boundary."""
        front, h = now.front, self.operators.nodes[1]
        value, inner, slope, curvature = now.profile
        # Two one-sided estimates at the first inner node, combined so that their leading errors cancel.
        remainder = inner[0] - value - h * slope - h**2 / 2 * curvature
        third = 12 / h**3 * remainder - (inner_curvature - curvature) * (1 / h)
        excess_third = third * self.problem.r * tau * (1 / now.length) ** 3 - front.gap_third
        return (2 * front.carry_slope - excess_third) / (4 * front.carry) - self.problem.drift(
            front.volatility
        )

    def __call__(self, s: Array, state: State, args: None = None) -> State:
        problem, y = self.problem, self.operators.nodes[1:, None]
        tau, pace = self.time(s)
        depth, is_lost = self.locate(tau, state)
        now = self.snapshot(tau, pace, state, problem.front(depth, tau))
        slope = apply(self.operators.slope[1:], now.profile)
        curvature = apply(self.operators.curvature[1:], now.profile)
        (speed,) = computed_once(self.boundary_speed(tau, now, curvature[0]))

        # Every coefficient is per unit of s. The drift is linear in y plus a multiple of 1 / m.
        rate = jnp.where(is_lost, 0.0, pace * self.clock_span)
        per_length, volatility = rate * (1 / now.length), now.front.volatility
        bend = problem.alpha * volatility * now.length  # m = 1 - bend y, relative to the boundary's
        carry_drift = (problem.r - problem.q) / volatility
        widening = now.growth_in_time - now.squeeze * problem.alpha * volatility * speed
        # Where the grid ends at S = infinity, the singular drift times the zero slope is a diffusion.
        at_infinity = now.squeeze * problem.alpha * (1 + problem.alpha) / larger(problem.alpha, 1) ** 2
        diffusion, at_infinity, constant, linear, singular, bend, decay = _as_rows(
            per_length * (1 / now.length) / 2,
            at_infinity,
            per_length * (carry_drift + speed),
            rate * widening - per_length * carry_drift * bend,
            per_length * (1 + problem.alpha) * volatility / 2,
            bend,
            rate * (1 / tau + problem.r),
        )
        transport = constant + y * linear - singular * (1 / (1 - (y < 1) * y * bend))
        premium_rate = (
            (1 + (y == 1).astype(float) * at_infinity) * diffusion * curvature
            + transport * slope
            - decay * state.premium
        )
        depth_rate = (
            -speed * volatility / (problem.limit_volatility * jnp.sqrt(tau)) - state.depth * (1 / tau) / 2
        )
        return State(premium_rate, rate * depth_rate)


def _as_rows(*coefficients: Array) -> list[Array]:
    """Each contract's coefficients, stored, in the shape that broadcasts over the nodes."""
    return [coefficient[None] for coefficient in computed_once(*coefficients)]
