"""The sigma that reproduces a quote, by Newton's method on sigma and the boundary together."""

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
from cevjax.methods.cev.boundary_integral.valuation import Valuation
from cevjax.methods.cev.unit_put import UnitPut, swapped
from cevjax.methods.contract import Contract, QuotedContract
from cevjax.methods.method import Implied, Method, Tuning

_TRIALS = 5
_LONGEST_STEP = 0.25  # in log sigma


class _Trial(NamedTuple):
    log_factor: Array  # on the model's sigma
    unknowns: Array
    error: Array  # relative, before the last step
    is_accepted: Array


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
        unit, sizes = UnitPut.of(contracts), self.forward.sizes
        start, spot = self.forward.as_rows(unit)
        _, scale = swapped(unit.from_call, contracts.model.spot, contracts.option.strike)
        floor = jnp.maximum(jnp.maximum(1 - spot, jnp.exp(-start.r) - spot * jnp.exp(-start.q)), 0)
        target, zero = jnp.sqrt((contracts.quote / scale)[None] - floor), jnp.zeros_like(spot)

        def next_trial(_: Array, last: _Trial) -> _Trial:
            put = start._replace(sigma=start.sigma * jnp.exp(last.log_factor))
            valuation = Valuation(put, spot, last.unknowns, sizes, is_differentiated=False)
            (reading, residuals), sensitivities = valuation.read(), valuation.sensitivities()
            vega, correction = sensitivities.price[:, None]
            by_sigma, newton_step = sensitivities.unknowns.swapaxes(0, 1)
            # Signed so, the root of the time value is nearly straight in sigma, even across the boundary.
            root = jnp.sqrt(jnp.abs(reading.price + correction - floor))
            residual = jnp.where(spot > reading.boundary, root, -root) - target
            step = jnp.clip(-2 * root * residual / jnp.abs(vega), -_LONGEST_STEP, _LONGEST_STEP)
            # The gaps are nearly powers of sigma.
            moved = (last.unknowns + newton_step) * jnp.exp(step * by_sigma / last.unknowns)
            return _Trial(
                last.log_factor + step,
                pasting.damped(put, last.unknowns, moved - last.unknowns, sizes),
                jnp.maximum(jnp.abs(step), jnp.abs(residual) / target),
                self.forward.accepts(put, spot, reading.boundary, residuals),
            )

        first = _Trial(zero, first_guess(start, sizes), zero, zero[0] > 0)
        found = lax.fori_loop(0, _TRIALS, next_trial, first)
        factor = jnp.exp(found.log_factor[0])
        is_covered = self.forward.covers_put(unit._replace(spot_sigma=unit.spot_sigma * factor))
        is_settled = found.error[0] < (1e-4 if zero.dtype == np.float64 else 1e-3)  # the last step squared it
        is_found = found.is_accepted & is_covered & is_settled
        status = jnp.where(is_found, float(Status.OK), float(Status.NOT_CONVERGED))
        return Implied(contracts.model.sigma * factor, status)
