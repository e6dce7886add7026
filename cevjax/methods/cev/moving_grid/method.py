"""The method itself: its settings and its domain."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from cevjax.core.fields import Field, array_module
from cevjax.core.status import MethodUsed
from cevjax.methods.cev.moving_grid.problem import Problem
from cevjax.methods.cev.moving_grid.readout import read
from cevjax.methods.cev.moving_grid.start import initial_state
from cevjax.methods.cev.moving_grid.stepping import advance
from cevjax.methods.cev.moving_grid.system import Clock, Discretisation, PremiumSystem
from cevjax.methods.cev.unit_put import UnitPut, UnitPutMethod, UnitValue
from cevjax.methods.contract import Contract
from cevjax.methods.method import Accuracy, Tuning, check_accuracy
from cevjax.numerics.fusion import fields_computed_once

_DISCRETISATIONS = {
    "low": Discretisation(cells=8, width=8.0, settling=2.8, start=-2.0, stretch=0.1, layer=5.0, hardest=0.3),
    "standard": Discretisation(
        cells=12, width=8.0, settling=2.8, start=-3.0, stretch=0.1, layer=5.0, hardest=0.3
    ),
    "high": Discretisation(
        cells=32, width=11.0, settling=2.0, start=-6.0, stretch=0.3, layer=8.0, hardest=0.08
    ),
}


class MovingGrid(UnitPutMethod):
    """Front-fixing with compact differences and Dormand-Prince, on a grid that follows the solution.

    It needs one exercise boundary that stays away from zero, and no cash dividends.
    """

    code: ClassVar[MethodUsed] = MethodUsed.MOVING_GRID

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _is_refined: bool = eqx.field(static=True, default=False, repr=False)

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)

    def refined(self) -> Self:
        return type(self)(self.accuracy, True)

    @property
    def tuning(self) -> Tuning:
        return Tuning(lanes=32, bytes_per_lane=50_000, fuses=True, needs_float64=True)

    def _system(self, put: UnitPut) -> PremiumSystem:
        settings = _DISCRETISATIONS[self.accuracy]
        if self._is_refined:
            cells, width, settling, start, stretch, layer, hardest = settings
            settings = Discretisation(2 * cells, width + 2, settling, start - 2, stretch, layer + 2, hardest)
        problem = fields_computed_once(Problem.of(put))
        return PremiumSystem(problem, Clock.of(problem, settings), settings)

    def covers_put(self, put: UnitPut) -> Field:
        xp = array_module(put.spot)
        r, q, sigma, alpha, _, limit_volatility = Problem.of(put)
        volatility = xp.maximum(sigma, limit_volatility)
        return (
            (r > 1e-10)
            & (abs(xp.log(put.spot)) * (1 + abs(alpha)) < 20)
            & (xp.maximum(r, r - q) < 0.25)
            & (volatility < 1.0)
            & (abs(r - q) < 2 * xp.minimum(sigma, limit_volatility))
            & (abs(alpha) * volatility < 1)
        )

    def effort(self, contracts: Contract) -> Field:
        # A large alpha squeezes the grid, or needs the slower series for the European price.
        problem = Problem.of(UnitPut.of(contracts))
        skew = problem.alpha * problem.limit_volatility
        return array_module(skew).maximum(4 * skew, -skew) + abs(problem.r - problem.q) / problem.sigma

    def value_put(self, put: UnitPut) -> UnitValue:
        put = fields_computed_once(put)
        system = self._system(put)
        state, outcome = advance(system, initial_state(system))
        value = fields_computed_once(read(put, system, state))
        return value._replace(
            converged=value.converged & (outcome.succeeded > 0),
            accepted_steps=jnp.full(put.spot.shape, outcome.accepted_steps),
            rejected_steps=jnp.full(put.spot.shape, outcome.rejected_steps),
        )
