"""The method itself: its settings, and the stages that it tries in turn."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from cevjax.core.fields import Field
from cevjax.core.status import MethodUsed
from cevjax.methods.cev.boundary_integral import checks, valuation
from cevjax.methods.cev.boundary_integral.boundary import with_bounded_start
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.methods.cev.closed_form import ClosedForm
from cevjax.methods.cev.distant import has_distant_boundary
from cevjax.methods.cev.scaled_put import ScaledPut
from cevjax.methods.cev.unit_put import UnitPut, UnitPutMethod, UnitValue
from cevjax.methods.contract import Contract
from cevjax.methods.method import Accuracy, Method, Tuning, check_accuracy
from cevjax.numerics.fusion import computed_once

# For mild skews, and for any.
_SIZES = {
    "low": (Collocation(5, 5, 16, 2, 3, False), Collocation(6, 8, 16, 4, 3, True)),
    "standard": (Collocation(6, 6, 24, 3, 3, False), Collocation(6, 12, 24, 4, 4, True)),
    "high": (Collocation(12, 14, 48, 4, 6, False), Collocation(12, 20, 48, 8, 7, True)),
}
_SLACKS = {"low": 10.0, "standard": 1.0, "high": 0.05}


class BoundaryIntegral(UnitPutMethod):
    """Newton's method on the exercise boundary's integral equation, and one more integral for the price.

    It needs one exercise boundary, no dividend dates, and a constant rate and yield. It checks each answer
    by value matching on the boundary, and gives NOT_CONVERGED where that fails.

    Args:
        accuracy: "low", "standard" or "high".
    """

    code: ClassVar[MethodUsed] = MethodUsed.BOUNDARY_INTEGRAL
    takes_curves: ClassVar[bool] = True

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _is_refined: bool = eqx.field(static=True, default=False, repr=False)
    _is_wide: bool = eqx.field(static=True, default=False, repr=False)
    _follows_closed_form: bool = eqx.field(static=True, default=False, repr=False)

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)

    def refined(self) -> Self:
        return dataclasses.replace(self, _is_refined=True)

    def after_closed_form(self) -> Self:
        """Without the contracts that `ClosedForm` covers too, which saves a compilation."""
        return dataclasses.replace(self, _follows_closed_form=True)

    def stages(self, order: int = 0) -> tuple[Method, ...]:
        own = tuple(type(self)(self.accuracy, self._is_refined, is_wide) for is_wide in (False, True))
        return own if self._follows_closed_form else (_DistantBoundary(), *own)

    @property
    def sizes(self) -> Collocation:
        sizes = _SIZES[self.accuracy][self._is_wide]
        if not self._is_refined:
            return sizes
        nodes, node_points, spot_points, steps, terms, is_wide = sizes
        return Collocation(nodes + 4, 2 * node_points, 2 * spot_points, steps + 2, terms + 2, is_wide)

    @property
    def tuning(self) -> Tuning:
        nodes, node_points, spot_points, *_ = self.sizes
        lanes = 32 if self._is_wide else 64  # wider chunks spread the cost of dispatch
        return Tuning(lanes, 300 * (nodes * node_points + spot_points), is_cheap=True, has_adjoint=True)

    def covers_put(self, put: UnitPut) -> Field:
        return checks.is_attempted(put, self._is_wide)

    def value_put(self, put: UnitPut) -> UnitValue:
        scaled, spot = self.as_rows(put)
        reading, residuals = valuation.value(scaled, spot, self.sizes)
        price, delta, gamma, boundary = (row[0] for row in reading)
        is_accepted, zero = self.accepts(scaled, spot, reading.boundary, residuals), jnp.zeros_like(price)
        return UnitValue(price, delta, gamma, boundary, put.spot <= boundary, is_accepted, zero, zero)

    def as_rows(self, put: UnitPut) -> tuple[ScaledPut, Array]:
        """The put and its spot, ready to meet arrays with a row for each point."""
        scaled = with_bounded_start(ScaledPut.of(put)) if self._is_wide else ScaledPut.of(put)
        *fields, spot = computed_once(jnp.stack([*scaled, put.spot]))[0][:, None]
        return ScaledPut(*fields), spot

    def accepts(self, put: ScaledPut, spot: Array, boundary: Array, residuals: checks.Residuals) -> Array:
        errors = checks.estimated_errors(*lax.stop_gradient((put, spot, boundary, residuals)))
        return checks.is_accepted(errors, _SLACKS[self.accuracy])


class _DistantBoundary(ClosedForm):
    """The American contracts that have a boundary, but the European price."""

    code: ClassVar[MethodUsed] = MethodUsed.BOUNDARY_INTEGRAL

    def covers(self, contracts: Contract) -> Field | None:
        return has_distant_boundary(contracts) if contracts.model.is_cev else None
