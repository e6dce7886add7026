"""The sigma that reproduces a quote, found with one boundary that follows sigma from trial to trial."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.fields import Field
from cevjax.core.status import MethodUsed, Status
from cevjax.methods.cev.boundary_integral import pasting
from cevjax.methods.cev.boundary_integral.guess import first_guess
from cevjax.methods.cev.boundary_integral.method import BoundaryIntegral
from cevjax.methods.cev.boundary_integral.problem import Problem
from cevjax.methods.cev.unit_put import UnitPut, swapped
from cevjax.methods.contract import Contract, QuotedContract
from cevjax.methods.method import Implied, Method, Tuning

_TRIALS = 7
_LONGEST_STEP = 0.25  # in log sigma


class _Trial(NamedTuple):
    log_factor: Array  # on the model's sigma
    correction: Array  # the boundary's unknowns over their first guess, which changes slowly with sigma
    miss: Array
    slope: Array  # of the miss
    step: Array  # that led to `log_factor`
    is_sound: Array


class Inverse(Method):
    """A stage of `BoundaryIntegral` run backwards. The model's sigma must be near the answer."""

    code: ClassVar[MethodUsed] = MethodUsed.BOUNDARY_INTEGRAL

    forward: BoundaryIntegral = eqx.field(static=True)

    @property
    def tuning(self) -> Tuning:
        return self.forward.tuning

    def refined(self) -> Self:
        return type(self)(self.forward.refined())

    def stages(self, order: int = 0) -> tuple[Method, ...]:
        return tuple(Inverse(stage) for stage in self.forward.stages() if isinstance(stage, BoundaryIntegral))

    def covers(self, contracts: Contract) -> Field | None:
        return self.forward.covers(contracts)

    def value(self, contracts: Contract) -> Implied:
        assert isinstance(contracts, QuotedContract)
        put, resolution = UnitPut.of(contracts), self.forward.resolution
        start, zero = Problem.of(put), jnp.zeros_like(put.spot)
        _, scale = swapped(put.from_call, contracts.model.spot, contracts.option.strike)
        floor = jnp.maximum(jnp.maximum(1 - put.spot, jnp.exp(-start.r) - put.spot * jnp.exp(-start.q)), 0)
        target = jnp.sqrt(contracts.quote / scale - floor)
        settled = 1e-6 if zero.dtype == np.float64 else 1e-4

        def next_trial(count: Array, last: _Trial) -> _Trial:
            problem = start._replace(sigma=start.sigma * jnp.exp(last.log_factor))
            from_top = problem.starting_at_top()
            guess = first_guess(from_top, resolution)
            unknowns, step = pasting.newton_step(from_top, guess * last.correction, resolution)
            reading, is_sound = self.forward.read(problem, put.spot, unknowns, step)
            # Signed so, the root of the time value is nearly straight in sigma, even across the boundary.
            root = jnp.sqrt(jnp.abs(reading.price - floor)) * jnp.where(
                put.spot > reading.level, 1, -1
            ).astype(zero.dtype)
            miss = root - target
            secant = (miss - last.miss) / last.step
            slope = jnp.where((jnp.abs(last.step) > settled) & (secant > 0), secant, last.slope)
            slope = jnp.where(count == 0, reading.direct_vega / (jnp.abs(root) + target), slope)
            change = jnp.clip(-miss / slope, -_LONGEST_STEP, _LONGEST_STEP)
            return _Trial(last.log_factor + change, unknowns / guess, miss, slope, change, is_sound)

        ones = jnp.ones((resolution.nodes, len(zero)), zero.dtype)
        found = lax.fori_loop(0, _TRIALS, next_trial, _Trial(zero, ones, zero, zero, zero, zero > 0))
        factor = jnp.exp(found.log_factor)
        is_covered = self.forward.covers_put(put._replace(spot_sigma=put.spot_sigma * factor))
        is_found = found.is_sound & is_covered & (jnp.abs(found.step) < settled)
        status = jnp.where(is_found, float(Status.OK), float(Status.NOT_CONVERGED))
        return Implied(contracts.model.sigma * factor, status)
