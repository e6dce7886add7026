"""One step back in time: the two-stage, L-stable SDIRK scheme, each stage a Brennan-Schwartz sweep."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cevjax.methods.contract import Contract
from cevjax.methods.grid.ladder import as_rows, as_slabs
from cevjax.methods.grid.nodes import Nodes, by_lane
from cevjax.numerics.elementary import larger, smaller
from cevjax.numerics.recurrences import floored, linear, previous, slack

_STAGE = 1 - 1 / math.sqrt(2)  # of a step
_EXCHANGES = 3  # between diffusion and switching, in a stage
_NO_FLOOR = -1e30


class Interval(NamedTuple):
    """A step, by slab and lane."""

    later: Array
    earlier: Array
    frame: Array  # at the later time
    frame_rate: Array
    may_exercise: Array

    def at(self, share: float) -> tuple[Array, Array]:
        """The time part of the way back, and the factor by which the nodes have moved by then."""
        back = share * (self.later - self.earlier)
        return self.later - back, jnp.exp(self.frame - self.frame_rate * back)


class State(NamedTuple):
    values: Array
    # With regimes, the values before the last switching: only these equal the payoff where it is taken.
    unmixed: Array | None = None


class _Sweep(NamedTuple):
    """A stage's matrix, eliminated towards its first row. Then value = offset + factor x previous value."""

    inverse_pivot: Array
    gathered: Array  # the weight of the following row's offset
    factor: Array
    lift_per_carry: Array  # the value over payoff one cell from the boundary, over the carry of exercise
    step_back: Array  # the previous node's level, less this one's
    level: Array


def _eliminate(nodes: Nodes, own: Array, behind: Array, ahead: Array, leaving: Array, turns: bool) -> _Sweep:
    gaps = nodes.gap_behind, nodes.gap_ahead
    if turns:
        behind, ahead, gaps = ahead, behind, gaps[::-1]
    rows = [as_rows(x) for x in jnp.broadcast_arrays(own, behind, ahead)]
    following = previous(slack(*(x[::-1] if turns else x for x in rows)), reverse=True)
    inverse = 1 / (own + behind + ahead * as_slabs(following[::-1] if turns else following))
    lift = -gaps[0] / gaps[1] / leaving
    return _Sweep(inverse, ahead * inverse, behind * inverse, lift, nodes.level * gaps[0], nodes.level)


def _pasted(excess: Array, factor: Array, lift: Array) -> Array:
    """The value over payoff of a node whose cell behind holds the exercise boundary; elsewhere it does not bind.

    There the value over payoff is a parabola of known curvature. With the boundary a share x of the cell
    away, lift x^2 = excess + factor lift (1 - x)^2. A plain max would snap the boundary to a node, which
    spoils first derivatives near it and second derivatives everywhere.
    """
    reach = smaller(excess + factor * lift, (1 + factor) * lift)
    applies = (lift > 1e-30) & (reach > 1e-9 * lift)
    reach = jnp.where(applies, reach, 1.0) / jnp.where(applies, lift, 1.0)
    share = reach / (factor + jnp.sqrt(factor**2 + (1 - factor) * reach))
    return jnp.where(applies, lift * share**2, 0.0)


def step(nodes: Nodes, state: State, interval: Interval, sweeps_twice: bool) -> State:
    """The coefficients are those of the step's middle."""
    size, middle = _STAGE * (interval.later - interval.earlier), interval.at(0.5)
    rate, drift = nodes.rates(*middle)
    residual = drift - interval.frame_rate
    # Where the drift would make a weight negative, the differences lean upwind.
    pulls = residual * nodes.gap_ahead, residual * nodes.gap_behind
    variance = larger(nodes.variance(*middle), larger(*pulls))
    behind, ahead = (variance - pulls[0]) * nodes.per_gap_behind, (variance - pulls[1]) * nodes.per_gap_ahead
    # Past its first node, a call is proportional to the level.
    escape = interval.frame_rate + jnp.where(nodes.per_gap_behind == 0, larger(residual, 0), 0.0)
    own = larger(1 + size * (rate - jnp.where(nodes.is_call, escape, 0.0)), 0.1)
    # The parabola at the boundary takes time to form, so it fades out where a cell is hardly ever left.
    leaving = behind + ahead + 2 / by_lane(jax.lax.stop_gradient(nodes.contracts.maturity))
    turns = (False, True) if sweeps_twice else (False,)
    sweeps = [_eliminate(nodes, own, size * behind, size * ahead, leaving, turned) for turned in turns]

    def diffuse(known: Array, moved: Array, inflow: Array | float) -> Array:
        constant, slope = nodes.payoff(moved)
        payoff = constant + slope * nodes.level
        carry = rate * payoff - drift * slope * nodes.level - inflow

        def through(sweep: _Sweep, turned: bool) -> Array:
            rows = as_rows(known * sweep.inverse_pivot), as_rows(sweep.gathered)
            offset = as_slabs(linear(*rows, reverse=not turned))
            excess = offset + sweep.factor * (payoff + slope * sweep.step_back) - payoff
            floor = payoff + _pasted(excess, sweep.factor, carry * sweep.lift_per_carry)
            floor = jnp.where(interval.may_exercise & (payoff > 0), floor, _NO_FLOOR)
            order = slice(None, None, -1 if turned else 1)
            return as_slabs(floored(*(as_rows(x)[order] for x in (offset, sweep.factor, floor)))[order])

        # One sweep is exact if exercise reaches the first node. The larger of two is, for any one interval.
        values = [through(sweep, turned) for sweep, turned in zip(sweeps, turns, strict=True)]
        return larger(*values) if sweeps_twice else values[0]

    if nodes.contracts.regimes == 1:
        partway = diffuse(state.values, interval.at(_STAGE)[1], 0.0)
        return State(diffuse(partway + math.sqrt(2) * (partway - state.values), interval.at(1.0)[1], 0.0))

    generator = nodes.contracts.each(Contract.generator)
    settling = jnp.linalg.inv(
        jnp.eye(nodes.contracts.regimes)[None, None] - size[:, 0, 0, :, None, None] * generator[None]
    )

    def stage(known: Array, state: State, moved: Array) -> State:
        def exchange(state: State, _: None) -> tuple[State, None]:
            inflow = jnp.einsum("lij,snjl->snil", generator, state.values - state.values[:, :, :1])
            unmixed = diffuse(known + size * inflow, moved, inflow)
            return State(jnp.einsum("slij,snjl->snil", settling, unmixed - size * inflow), unmixed), None

        return jax.lax.scan(exchange, state, length=_EXCHANGES)[0]

    first = stage(state.values, state, interval.at(_STAGE)[1])
    return stage(first.values + math.sqrt(2) * (first.values - state.values), first, interval.at(1.0)[1])
