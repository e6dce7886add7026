"""The unit put's fixed grid behind the interface of `Method`."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from cevjax.fields import Field
from cevjax.methods import base, fixed_grid
from cevjax.methods.cev.unit_put import UnitPut, UnitValue, in_currency
from cevjax.methods.contract import Contract
from cevjax.methods.method import Accuracy, Method, Tuning, Value
from cevjax.models.cev import CEV
from cevjax.status import MethodUsed


class FixedGrid(Method):
    """Finite differences for CEV with cash dividends in ascending order, and any rates."""

    code: ClassVar[MethodUsed] = MethodUsed.FIXED_GRID
    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _is_refined: bool = eqx.field(static=True, default=False, repr=False)

    @property
    def tuning(self) -> Tuning:
        return Tuning(16, 1_000_000, fuses=True, reads_events=True, needs_float64=True)

    def refined(self) -> Self:
        return type(self)(self.accuracy, True)

    def covers(self, contracts: Contract) -> Field | None:
        if (
            not isinstance(contracts.model, CEV)
            or contracts.curves
            or contracts.model.dividends.fractions is not None
        ):
            return None
        times = contracts.payments.times
        return ~contracts.option.is_bermudan & (times[:, 1:] >= times[:, :-1]).all(axis=1)

    def value(self, contracts: Contract) -> Value:
        put, (times, amounts, _) = UnitPut.of(contracts), contracts.payments
        amounts = amounts + jnp.where(
            contracts.counts_every_event & (times < put.maturity[:, None]), 1e-100, 0
        )
        whole = base.UnitPut(*put, times.T, amounts.T / contracts.option.strike)
        value = fixed_grid.FixedGrid(self.accuracy, self._is_refined).value(whole)
        return in_currency(contracts, put, UnitValue(*value))
