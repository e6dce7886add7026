"""Puts whose boundary is out of reach and hardly moves, as for most calls on an index."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from cevjax.core.fields import array_module
from cevjax.core.status import MethodUsed
from cevjax.methods.cev.boundary_integral.checks import has_one_boundary
from cevjax.methods.cev.boundary_integral.guess import settled_depth
from cevjax.methods.cev.boundary_integral.problem import Problem
from cevjax.methods.cev.closed_form import ClosedForm, european_put
from cevjax.methods.cev.unit_put import UnitPut, UnitPutMethod, UnitValue
from cevjax.methods.method import Tuning
from cevjax.numerics.fusion import fields_computed_once

_NO_PREMIUM = -23.0  # its logarithm, in strikes
_SHALLOW = 4e-3  # a depth whose estimate puts the boundary within 5e-4


class DistantBoundary(UnitPutMethod):
    """The European price, and an estimate of the boundary. Its equation would be stiff, and is not needed."""

    code: ClassVar[MethodUsed] = MethodUsed.BOUNDARY_INTEGRAL
    takes_curves: ClassVar[bool] = True

    @property
    def tuning(self) -> Tuning:
        return ClosedForm().tuning

    def refined(self) -> Self:
        return self

    def covers_put(self, put: UnitPut) -> Array:
        xp, problem = array_module(put.spot), Problem.of(put)
        r, q, _, alpha, top, _ = problem
        # The premium is at most r times the chance of getting down to r / q, which a Gaussian tail bounds.
        span = xp.log(put.spot) + r - q - top
        power = xp.where(abs(alpha) > 1e-3, alpha, 1e-3)
        distance = -xp.expm1(-power * span) / (
            power * problem.deviation * xp.exp(xp.maximum(alpha, 0) * (q - r))
        )
        is_remote = (span > 0) & (xp.log(r) + (span + q - r - distance**2) / 2 < _NO_PREMIUM)
        is_still = settled_depth(problem, 1.0) * (1 + abs(alpha) / 10) < _SHALLOW
        return has_one_boundary(problem) & (q > r) & is_remote & is_still & (-top > 6 * problem.deviation)

    def value_put(self, put: UnitPut) -> UnitValue:
        problem, zero = Problem.of(put), jnp.zeros_like(put.spot)
        boundary = jnp.exp(problem.top - settled_depth(problem, 1.0))
        return UnitValue(*european_put(fields_computed_once(put)), boundary, zero > 0, zero == 0, zero, zero)
