"""One solve passes through every shorter maturity, and its state is smooth in the strike.

So a few strikes' states, kept at each maturity, can be interpolated to any strike and read there.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.base import Method, UnitPut, UnitValue
from cevjax.methods.cev.moving_grid.problem import Problem
from cevjax.methods.cev.moving_grid.readout import read
from cevjax.methods.cev.moving_grid.start import initial_state
from cevjax.methods.cev.moving_grid.stepping import advance
from cevjax.methods.cev.moving_grid.system import Clock, PremiumSystem, Resolution, State
from cevjax.numerics.rows import set_row
from cevjax.status import MethodUsed

# Finer than standard, since the grid is widest for its time before it levels off.
_RESOLUTION = Resolution(cells=14, width=8.0, settling=2.8, start=-3.0, stretch=0.1, layer=5.0, hardest=0.3)
# A record is the premium at the nodes, the depth, and the clock's settling and drift.
STATE_ROWS = _RESOLUTION.cells + 1
RECORD_ROWS = STATE_ROWS + 2


def records(longest: UnitPut, maturities: Array, count: Array) -> Array:
    """Records of shape (maturities, rows, lanes) at the first `count` ascending maturities, or NaN."""
    settling, drift, _ = Clock.of(Problem.of(longest), _RESOLUTION)
    drift = jnp.full_like(drift, drift.max())  # each lane's own has a kink in the strike

    def system_for(i: Array | int, start: Array) -> PremiumSystem:
        share = maturities[i] / longest.maturity
        problem = Problem.of(longest._replace(maturity=share * longest.maturity))
        return PremiumSystem(problem, Clock(settling * share, drift * jnp.sqrt(share), start), _RESOLUTION)

    def to_next(i: Array, progress: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        start, state, table = progress
        system = system_for(i, start)
        state, outcome = advance(system, state)
        has_failed = system.locate(jnp.ones_like(start), state)[1] | (outcome.succeeded == 0)
        state = State(state.premium, jnp.where(has_failed, jnp.nan, state.depth))
        record = jnp.concatenate([state.premium, jnp.stack([state.depth, *system.clock[:2]])])
        return system.clock.end, state, set_row(table, record, i)

    start = _RESOLUTION.start + jnp.log(maturities[0] / longest.maturity)
    table = jnp.zeros((len(maturities), RECORD_ROWS, *start.shape))
    return lax.fori_loop(0, count, to_next, (start, initial_state(system_for(0, start)), table))[-1]


class FromRecord(Method):
    """Reads each contract's price off the record that comes with it."""

    code: ClassVar[MethodUsed] = MethodUsed.SHARED
    lanes: ClassVar[int] = 64
    fuses: ClassVar[bool] = True
    is_formula: ClassVar[bool] = True
    given_rows: ClassVar[int] = RECORD_ROWS

    def covers(self, put: UnitPut) -> Array:
        return jnp.ones(put.spot.shape, bool)

    def value(self, put: UnitPut) -> UnitValue:
        assert put.given is not None
        premium, (depth, settling, drift) = put.given[:-3], put.given[-3:]
        system = PremiumSystem(Problem.of(put), Clock(settling, drift, 0.0), _RESOLUTION)
        return read(put, system, State(premium, depth))

    def refined(self) -> Self:
        return self
