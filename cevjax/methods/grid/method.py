"""The method itself: three nested grids, extrapolated, and finer ones for a price that has not settled."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cevjax.core.fields import Field, array_module
from cevjax.core.status import MethodUsed, Status
from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import side
from cevjax.methods.grid.solve import LEAST_SHARE, Resolution, solve
from cevjax.methods.method import Accuracy, Method, Tuning, Value, check_accuracy
from cevjax.numerics.elementary import larger


class _Stage(NamedTuple):
    resolution: Resolution
    lanes: int
    tolerance: float  # of the estimated error, over max(spot, strike)
    is_strict: bool = False  # the coarsest grid must confirm the other two
    caution: float = 1.0  # the share of the tolerance that an extreme contract gets


_STAGES = {
    "low": (
        _Stage(Resolution(160, 160, 4, 4, False), 32, 2e-4),
        _Stage(Resolution(480, 480, 16, 16, True), 4, 2e-4),
        _Stage(Resolution(2560, 2560, 128, 128, True), 1, 2e-4),
    ),
    "standard": (
        _Stage(Resolution(320, 160, 8, 6, False), 32, 1e-5, is_strict=True, caution=0.1),
        _Stage(Resolution(640, 480, 20, 14, True), 4, 1e-5, caution=0.7),
        _Stage(Resolution(5120, 5120, 64, 64, True), 1, 2e-5),
    ),
    "high": (
        _Stage(Resolution(1280, 640, 32, 32, False), 8, 3e-7, is_strict=True),
        _Stage(Resolution(2560, 2560, 128, 128, True), 1, 1e-6),
        _Stage(Resolution(10240, 10240, 128, 128, True), 1, 2e-5),
    ),
}
_BYTES_PER_NODE = 1000


class FixedGrid(Method):
    """Finite differences for every contract and model.

    Three nested grids give an extrapolated price and a check of it. A contract that fails goes to finer ones.

    Args:
        accuracy: "low", "standard" or "high".
    """

    code: ClassVar[MethodUsed] = MethodUsed.FIXED_GRID

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _stage: int = eqx.field(static=True, default=0, repr=False)
    _refinement: int = eqx.field(static=True, default=1, repr=False)

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)

    @property
    def _settings(self) -> _Stage:
        stage = _STAGES[self.accuracy][self._stage]
        *counts, is_thorough = stage.resolution
        finer = Resolution._make([*(self._refinement * count for count in counts), is_thorough])
        return stage._replace(resolution=finer)

    @property
    def tuning(self) -> Tuning:
        stage = self._settings
        scratch = _BYTES_PER_NODE * stage.resolution.nodes
        return Tuning(stage.lanes, scratch, has_adjoint=True, reads_events=True, needs_float64=True)

    def stages(self, order: int = 0) -> tuple[Self, ...]:
        # A second derivative is the small difference of two large terms, one of them from the boundary.
        first = int(order > 1 and self.accuracy == "standard")
        stages = range(first, len(_STAGES[self.accuracy]))
        return tuple(type(self)(self.accuracy, stage, self._refinement) for stage in stages)

    def refined(self) -> Self:
        return type(self)(self.accuracy, self._stage, 2 * self._refinement)

    def covers(self, contracts: Contract) -> Field:
        return contracts.maturity > 0

    def effort(self, contracts: Contract) -> Field:
        """Contracts with the same events have about as many blocks."""
        maturity, events = (
            contracts.maturity,
            [contracts.payments.times, contracts.exercise_times, contracts.jump_times],
        )
        times = array_module(maturity).concatenate(events, axis=-1)
        return (times < maturity[..., None]).sum(axis=-1).astype(maturity.dtype) + maturity / (1 + maturity)

    def value(self, contracts: Contract) -> Value:
        stage, spot, strike = self._settings, contracts.model.spot, contracts.option.strike
        reading, is_suited, is_extreme, is_date, steps, is_lean = solve(contracts, stage.resolution)
        tolerance = stage.tolerance * jnp.where(is_extreme, stage.caution, 1.0)
        # With so few nodes the coarsest grid's own error is most of the estimate.
        tolerance *= 2 if is_lean and stage.is_strict else 1
        is_settled = _error(reading.price, stage.is_strict) <= tolerance * larger(larger(spot, strike), 1e-30)
        status = jnp.where(is_suited & is_settled, int(Status.OK), int(Status.NOT_CONVERGED))
        # Only a volatility or a drift that is negative or NaN puts a NaN on the grid.
        status = jnp.where(jnp.isnan(reading.price[0]), int(Status.INVALID_INPUT), status)

        # Gamma jumps at the boundary, so grids that put the spot on different sides cannot be combined.
        agree = is_date | (reading.is_exercised[0] == reading.is_exercised[1])
        price, delta, gamma, theta = (jnp.where(agree, _extrapolated(x[0], x[1]), x[0]) for x in reading[:4])
        slope = side(contracts)
        payoff, may_exercise = slope * (spot - strike), contracts.option.is_american | is_date
        is_exercised = (reading.is_exercised[0] & ~is_date) | (may_exercise & (payoff > 0) & (price < payoff))
        is_convex = ~contracts.has_dividends & (not contracts.has_drift)
        is_lifted = spot < LEAST_SHARE * strike  # its cells are too small to show a curvature
        return Value(
            price=jnp.where(is_exercised, payoff, larger(price, 0)),
            delta=jnp.where(is_exercised, slope, slope * larger(slope * delta, 0)),
            gamma=jnp.where(is_exercised | is_lifted | (is_convex & (gamma < 0)), 0.0, gamma),
            theta=jnp.where(is_exercised, 0.0, theta),
            boundary=reading.boundary,
            status=status,
            accepted_steps=steps,
            rejected_steps=jnp.zeros_like(steps),
        )


def _extrapolated(fine: Array, coarse: Array) -> Array:
    return fine + (fine - coarse) / 3


def _error(prices: Array, is_strict: bool) -> Array:
    """A bound for that of the extrapolated price, as a rule several times too large."""
    fine, middle, coarse = prices
    # Two extrapolations can agree by chance, but not while the grids are still far apart.
    change = larger(abs(_extrapolated(fine, middle) - _extrapolated(middle, coarse)), abs(fine - middle) / 40)
    # This one holds at first order too, which is all that upwind differences have.
    spread = 0.6 * abs(fine - middle) + abs(middle - coarse) / 30
    return change if is_strict else jnp.minimum(change, spread)
