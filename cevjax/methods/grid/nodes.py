"""A chunk's nodes, and the model's coefficients on them.

Levels are in units of the spot, and move with the frame. A put's values are in units of the spot, and a
call's in those of the moving spot, so that either decays at a steady rate deep in the money.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Var

from cevjax.core.fields import Field
from cevjax.methods.contract import Contract
from cevjax.methods.grid.ladder import SLABS, Ladder, as_slabs
from cevjax.methods.grid.mesh import Mesh
from cevjax.numerics.elementary import smaller
from cevjax.numerics.recurrences import previous

_MOST_VOLATILITY = 1e8


def varies_in_time(contracts: Contract) -> bool:
    """Whether the time enters the volatility's formula."""
    lanes = contracts.maturity
    program = jax.make_jaxpr(lambda time: contracts.each(Contract.volatility, time, lanes))(lanes).jaxpr
    reached = set(program.invars)
    for equation in program.eqns:
        if any(isinstance(given, Var) and given in reached for given in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(result, Var) and result in reached for result in program.outvars)


def capped(volatility: Array) -> Array:
    """A negative volatility becomes NaN, which spreads to the price."""
    return jnp.where(volatility < 0, jnp.nan, smaller(volatility, _MOST_VOLATILITY))


class Nodes(NamedTuple):
    """Arrays that broadcast to (slabs, nodes of a slab, regimes, lanes)."""

    contracts: Contract
    unit: Array  # the spot, held fixed under differentiation
    level: Array
    gap_behind: Array  # to the previous node, over the level; an end node mirrors its one gap
    gap_ahead: Array
    per_gap_behind: Array  # turns a variance into the rate of moving there; zero past an end
    per_gap_ahead: Array
    asked_at: Array  # the level whose volatility the node has
    steady_variance: Array | None

    @classmethod
    def of(cls, contracts: Contract, mesh: Mesh, is_steady: bool) -> Self:
        fine = len(mesh.y)
        ladder = Ladder(fine + fine // 2 + fine // 4)
        y, asked_at = (ladder.from_fine(x)[:, None] for x in (mesh.y, mesh.asked_at))
        is_first, is_last = ladder.is_first[:, None, None], ladder.is_last[:, None, None]
        level = jnp.exp(y)
        behind, ahead = ((previous(level, reverse) - level) / level for reverse in (False, True))
        behind, ahead = jnp.where(is_first, -ahead, behind), jnp.where(is_last, -behind, ahead)
        fields = (
            level,
            behind,
            ahead,
            jnp.where(is_first, 0.0, 1 / (behind * (behind - ahead))),
            jnp.where(is_last, 0.0, 1 / (ahead * (ahead - behind))),
            jnp.exp(asked_at),
        )
        unit = by_lane(lax.stop_gradient(contracts.model.spot))
        nodes = cls._make([contracts, unit, *map(as_slabs, fields), None])
        if not is_steady:
            return nodes
        today = jnp.zeros((SLABS, *unit.shape[1:]))
        return nodes._replace(steady_variance=nodes.variance(today, today + 1))

    @property
    def is_call(self) -> Array:
        return by_lane(self.contracts.option.is_call)

    @property
    def is_inner(self) -> Array:
        return (self.per_gap_behind > 0) & (self.per_gap_ahead > 0)

    def variance(self, time: Array, moved: Array) -> Array:
        """Of returns. `time` and `moved`, the factor by which the nodes have moved, are by slab."""
        if self.steady_variance is not None:
            return self.steady_variance
        volatility = self._evaluate(Contract.volatility, time, self.unit * moved * self.asked_at)
        return jnp.where(self.is_inner, capped(volatility) ** 2, 0.0)

    def rates(self, time: Array, moved: Array) -> tuple[Array, Array]:
        """The rate, and the drift over the level."""
        rate = self._evaluate(lambda contract, time, _: contract.rate(time), time, time)
        if self.contracts.has_drift:
            level = self.unit * moved * self.level
            return rate, self._evaluate(Contract.drift, time, level) / level
        return rate, rate - self._evaluate(
            lambda contract, time, _: contract.dividend_yield(time)[None], time, time
        )

    def payoff(self, moved: Array) -> tuple[Array, Array]:
        """The payoff's constant and its slope in `level`. It is negative out of the money."""
        strike = by_lane(self.contracts.option.strike) / self.unit
        return jnp.where(self.is_call, -strike / moved, strike), jnp.where(self.is_call, 1.0, -moved)

    def _evaluate(self, function: Callable[..., Array], time: Array, level: Array) -> Array:
        def of_lane(contract: Contract, times: Array, levels: Array) -> Array:
            return jax.vmap(jax.vmap(lambda *at: function(contract, *at), (None, 0)))(times, levels)

        return self.contracts.each(of_lane, time[:, 0, 0], level[:, :, 0], axis=-1)


def by_lane(values: Field) -> Array:
    return jnp.asarray(values)[None, None, None]
