"""The method itself: its settings, and the stages that it tries in turn."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from cevjax.core.fields import Field
from cevjax.core.status import MethodUsed
from cevjax.methods.cev.boundary_integral import pasting, premium
from cevjax.methods.cev.boundary_integral.checks import is_in_range, is_trusted
from cevjax.methods.cev.boundary_integral.distant import DistantBoundary
from cevjax.methods.cev.boundary_integral.kernel import Series
from cevjax.methods.cev.boundary_integral.problem import Problem, Resolution
from cevjax.methods.cev.unit_put import UnitPut, UnitPutMethod, UnitValue
from cevjax.methods.method import Accuracy, Method, Tuning, check_accuracy
from cevjax.numerics.fusion import fields_computed_once

# For mild skews; for any; and a closer look at the few that those cannot vouch for, to spare the grid.
_RESOLUTIONS = {
    "low": (Resolution(5, 5, 16, 2, Series(3, False)), Resolution(6, 6, 16, 4, Series(3, True))),
    "standard": (
        Resolution(6, 6, 24, 3, Series(3, False)),
        Resolution(6, 9, 24, 4, Series(4, True)),
        Resolution(9, 16, 32, 12, Series(6, True)),
    ),
    "high": (Resolution(12, 14, 48, 4, Series(6, False)), Resolution(12, 20, 48, 8, Series(7, True))),
}
_SLACKS = {"low": 10.0, "standard": 1.0, "high": 0.02}


class BoundaryIntegral(UnitPutMethod):
    """Newton's method on the exercise boundary's integral equation, and one more integral for the price.

    It needs one exercise boundary, no dividend dates, and a constant rate and yield. It checks each
    answer, and gives NOT_CONVERGED where it cannot vouch for one.

    Args:
        accuracy: "low", "standard" or "high".
    """

    code: ClassVar[MethodUsed] = MethodUsed.BOUNDARY_INTEGRAL
    takes_curves: ClassVar[bool] = True

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _is_refined: bool = eqx.field(static=True, default=False, repr=False)
    _stage: int = eqx.field(static=True, default=0, repr=False)

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)

    def refined(self) -> Self:
        return type(self)(self.accuracy, True)

    def stages(self, order: int = 0) -> tuple[Method, ...]:
        count = len(_RESOLUTIONS[self.accuracy])
        return DistantBoundary(), *(type(self)(self.accuracy, self._is_refined, i) for i in range(count))

    @property
    def resolution(self) -> Resolution:
        plain = _RESOLUTIONS[self.accuracy][self._stage]
        if not self._is_refined:
            return plain
        nodes, points, price_points, steps, series = plain
        return Resolution(
            nodes + 4, 2 * points, 2 * price_points, steps + 2, series._replace(terms=series.terms + 2)
        )

    @property
    def tuning(self) -> Tuning:
        nodes, points, price_points, *_ = self.resolution
        lanes = 32 if self.resolution.is_wide else 64  # wider chunks spread the cost of dispatch
        return Tuning(lanes, 200 * (nodes * points + price_points), is_cheap=True, has_adjoint=True)

    def covers_put(self, put: UnitPut) -> Field:
        return is_in_range(put, self.resolution)

    def value_put(self, put: UnitPut) -> UnitValue:
        problem = fields_computed_once(Problem.of(put))
        solved = pasting.solve(problem.starting_at_top(), self.resolution)
        reading, is_sound = self.read(problem, put.spot, *solved)
        zero = jnp.zeros_like(put.spot)
        return UnitValue(*reading[:4], put.spot <= reading.level, is_sound, zero, zero)

    def read(
        self, problem: Problem, spot: Array, unknowns: Array, step: Array
    ) -> tuple[premium.Reading, Array]:
        """The reading of a solved boundary, and whether it passes the checks."""
        boundary = pasting.Boundary.of(problem, unknowns, self.resolution)
        reading = premium.read(problem, boundary, spot, self.resolution)
        still = lax.stop_gradient((problem, reading, jnp.abs(step / unknowns).max(axis=0)))
        return reading, is_trusted(*still, self.resolution, _SLACKS[self.accuracy])
