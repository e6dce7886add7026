"""The method itself: three nested grids, extrapolated, and finer ones for a price that has not settled."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from cevjax.fields import Field, array_module
from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import side, window
from cevjax.methods.grid.ladder import STEPS, as_rows
from cevjax.methods.grid.march import march
from cevjax.methods.grid.mesh import mesh
from cevjax.methods.grid.nodes import Nodes, varies_in_time
from cevjax.methods.grid.readout import Reading, read
from cevjax.methods.grid.schedule import Block, schedule
from cevjax.methods.grid.survey import variances
from cevjax.methods.method import Accuracy, Method, Tuning, Value, check_accuracy
from cevjax.numerics.elementary import larger
from cevjax.status import MethodUsed, Status


class _Stage(NamedTuple):
    nodes: int  # of the fine grid
    blocks: int  # in a life without events
    tolerance: float  # of the change in the extrapolated price, over max(spot, strike)
    lanes: int
    is_thorough: bool = True  # the nodes may follow the drift, and exercise may have two boundaries


_LEAST_SHARE = 1e-8  # of the spot in the strike, or the reverse
_STAGES = {
    "low": (_Stage(160, 4, 1e-4, 32, False), _Stage(480, 16, 1e-4, 4), _Stage(1920, 96, 2e-4, 1)),
    "standard": (_Stage(160, 6, 1e-5, 32, False), _Stage(480, 20, 1e-5, 4), _Stage(2560, 128, 2e-5, 1)),
    "high": (_Stage(640, 32, 1e-7, 8, False), _Stage(2560, 128, 1e-6, 1), _Stage(5120, 256, 2e-5, 1)),
}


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
        return stage._replace(nodes=stage.nodes * self._refinement, blocks=stage.blocks * self._refinement)

    @property
    def tuning(self) -> Tuning:
        stage = self._settings
        return Tuning(
            stage.lanes, 1000 * stage.nodes, has_adjoint=True, reads_events=True, needs_float64=True
        )

    def stages(self) -> tuple[Self, ...]:
        count = len(_STAGES[self.accuracy])
        return tuple(type(self)(self.accuracy, stage, self._refinement) for stage in range(count))

    def refined(self) -> Self:
        return type(self)(self.accuracy, self._stage, 2 * self._refinement)

    def covers(self, contracts: Contract) -> Field:
        return contracts.maturity > 0

    def effort(self, contracts: Contract) -> Field:
        """Contracts with the same events share their blocks."""
        maturity = contracts.maturity
        xp = array_module(maturity)
        times = xp.concatenate(
            [contracts.payments.times, contracts.exercise_times, contracts.jump_times], axis=-1
        )
        return (times < maturity[..., None]).sum(axis=-1).astype(maturity.dtype) + maturity / (1 + maturity)

    def solve(self, contracts: Contract) -> tuple[Reading, Array, Array]:
        stage, fixed = self._settings, lax.stop_gradient(contracts)
        is_steady = not stage.is_thorough and not varies_in_time(fixed)
        moving = fixed.each(window, axis=-1) if stage.is_thorough else None
        schedules = contracts.each(lambda *given: schedule(*given, stage.blocks), moving, axis=-1)
        blocks = Block.of(lax.stop_gradient(schedules).swapaxes(0, 1))
        frame = blocks.frame[0] + blocks.frame_rate[0] * fixed.maturity
        variance = variances(fixed, lax.stop_gradient(schedules), is_steady)
        placed = fixed.each(lambda *given: mesh(*given, stage.nodes), variance.T, frame, axis=-1)
        nodes = Nodes.of(contracts, placed, is_steady)
        values, nodal = march(nodes, schedules, stage.is_thorough)
        is_date = (blocks.is_date & (blocks.times[0] == 0)).any(axis=0)
        rows = (as_rows(x) for x in (nodes.level[:, :, 0], values if contracts.regimes > 1 else nodal, nodal))
        reading = contracts.each(read, *rows, placed.spot_node, is_date, axis=-1)
        is_suited = stage.is_thorough | ~placed.must_move
        return reading, is_suited, is_date, STEPS * blocks.is_active.sum(axis=0)

    def value(self, contracts: Contract) -> Value:
        given, contracts = contracts, _off_zero(contracts)
        reading, is_suited, is_date, steps = self.solve(contracts)
        fine, middle, coarse = reading.price
        size = jnp.maximum(contracts.model.spot, contracts.option.strike)
        # Two extrapolations can agree by chance, but not while the grids are still far apart.
        change = (
            jnp.maximum(abs(_limit(fine, middle) - _limit(middle, coarse)), abs(fine - middle) / 40) / size
        )
        if self._stage == len(_STAGES[self.accuracy]) - 1:
            # With no finer grid to try, it is enough that the two finest nearly agree.
            change = jnp.minimum(change, (abs(fine - middle) / 2 + abs(middle - coarse) / 32) / size)
        status = jnp.where(is_suited & (change <= self._settings.tolerance), Status.OK, Status.NOT_CONVERGED)
        status = jnp.where(jnp.isnan(fine), Status.INVALID_INPUT, status)

        # Gamma jumps at the boundary, so grids that put the spot on different sides cannot be combined.
        agree = is_date | (reading.is_exercised[0] == reading.is_exercised[1])
        price, delta, gamma, theta = (jnp.where(agree, _limit(x[0], x[1]), x[0]) for x in reading[:4])
        slope = side(contracts)
        payoff = slope * (given.model.spot - given.option.strike)
        may_exercise = contracts.option.is_american | is_date
        is_exercised = (reading.is_exercised[0] & ~is_date) | (may_exercise & (payoff > 0) & (price < payoff))
        is_lifted = contracts.model.spot > given.model.spot  # its cells are too small to show a curvature
        is_convex = ~contracts.has_dividends & (not contracts.has_drift)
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


def _off_zero(contracts: Contract) -> Contract:
    """With the spot and the strike lifted to where they have logarithms, and their derivatives kept."""
    model, strike = contracts.model, contracts.option.strike
    least = lax.stop_gradient(_LEAST_SHARE * larger(larger(model.spot, strike), 1e-30))
    levels = [x + lax.stop_gradient(larger(least - x, 0)) for x in (model.spot, strike)]
    contracts = eqx.tree_at(lambda old: [old.model.spot, old.option.strike], contracts, levels)
    if not hasattr(model, "reference_spot"):
        return contracts
    reference = jnp.where(model.reference_spot > 0, model.reference_spot, least)
    return eqx.tree_at(lambda old: old.model.reference_spot, contracts, reference)


def _limit(fine: Array, coarse: Array) -> Array:
    return fine + (fine - coarse) / 3
