"""The method itself: its settings and its domain."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cevjax.methods.base import Accuracy, Method, UnitPut, UnitValue, check_accuracy
from cevjax.methods.cev.moving_grid.problem import Problem
from cevjax.methods.cev.moving_grid.readout import read
from cevjax.methods.cev.moving_grid.start import initial_state
from cevjax.methods.cev.moving_grid.stepping import advance
from cevjax.methods.cev.moving_grid.system import Clock, PremiumSystem, Resolution
from cevjax.numerics.elementary import larger, smaller
from cevjax.numerics.fusion import fields_computed_once
from cevjax.status import MethodUsed

_RESOLUTIONS = {
    "low": Resolution(cells=8, width=8.0, settling=2.8, start=-2.0, stretch=0.1, layer=5.0, hardest=0.3),
    "standard": Resolution(
        cells=12, width=8.0, settling=2.8, start=-3.0, stretch=0.1, layer=5.0, hardest=0.3
    ),
    "high": Resolution(cells=32, width=11.0, settling=2.0, start=-6.0, stretch=0.3, layer=8.0, hardest=0.08),
}


class MovingGrid(Method):
    """Front-fixing with compact differences and Dormand-Prince, on a grid that follows the solution.

    It needs one exercise boundary that stays away from zero, and no cash dividends.
    """

    code: ClassVar[MethodUsed] = MethodUsed.MOVING_GRID
    lanes: ClassVar[int] = 16
    fuses: ClassVar[bool] = True

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _is_refined: bool = eqx.field(static=True, default=False, repr=False)

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)

    def refined(self) -> Self:
        return type(self)(self.accuracy, True)

    def lanes_at(self, order: int) -> int:
        # Wider chunks vectorise better, while the state is small enough to stay in the cache.
        is_small = order <= 1 and self.accuracy != "high" and not self._is_refined
        return 4 * self.lanes if is_small else self.lanes

    def _system(self, put: UnitPut) -> PremiumSystem:
        resolution = _RESOLUTIONS[self.accuracy]
        if self._is_refined:
            cells, width, settling, start, stretch, layer, hardest = resolution
            resolution = Resolution(2 * cells, width + 2, settling, start - 2, stretch, layer + 2, hardest)
        problem = fields_computed_once(Problem.of(put))
        return PremiumSystem(problem, Clock.of(problem, resolution), resolution)

    def covers(self, put: UnitPut) -> Array:
        r, q, sigma, alpha, _, limit_volatility = Problem.of(put)
        volatility = larger(sigma, limit_volatility)
        return (
            put.is_american
            & ~put.has_dividends
            & (r > 1e-10)
            & (jnp.abs(jnp.log(put.spot)) * (1 + jnp.abs(alpha)) < 20)
            & (larger(r, r - q) < 0.25)
            & (volatility < 1.0)
            & (jnp.abs(r - q) < 2 * smaller(sigma, limit_volatility))
            & (jnp.abs(alpha) * volatility < 1)
        )

    def effort(self, put: UnitPut) -> Array:
        system = self._system(put)
        # A large alpha squeezes the grid, or needs the slower series for the European price.
        skew = system.problem.alpha * system.problem.limit_volatility
        return system.clock_span * (1 + larger(4 * skew, -skew) ** 2)

    def value(self, put: UnitPut) -> UnitValue:
        system = self._system(put)
        state, outcome = advance(system, initial_state(system))
        value = read(put, system, state)
        return value._replace(
            converged=value.converged & (outcome.succeeded > 0),
            accepted_steps=jnp.full(put.spot.shape, outcome.accepted_steps),
            rejected_steps=jnp.full(put.spot.shape, outcome.rejected_steps),
        )
