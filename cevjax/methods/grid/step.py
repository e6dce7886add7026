"""One step back in time: the two-stage, L-stable SDIRK scheme, each stage a Brennan-Schwartz sweep."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.ladder import as_rows, as_slabs
from cevjax.methods.grid.nodes import Nodes, by_lane
from cevjax.numerics.elementary import larger, smaller
from cevjax.numerics.recurrences import floored, linear, previous, slack

_SIZE = 1 - 1 / math.sqrt(2)  # of a stage's implicit solve, in steps
_STAGES = np.array([[_SIZE, 0], [1, math.sqrt(2)]])  # how far back each gets, and its momentum
_EXCHANGES = 3  # between diffusion and switching, in a stage
_NO_FLOOR = -1e30


class Interval(NamedTuple):
    """A step, by slab and lane."""

    later: Array
    earlier: Array
    frame: Array | float
    frame_rate: Array | float
    may_exercise: Array

    def at(self, share: Array | float) -> tuple[Array, Array]:
        """The time part of the way back, and the factor by which the nodes have moved by then."""
        time = self.later - share * (self.later - self.earlier)
        is_still = isinstance(self.frame, float)
        return time, jnp.ones_like(time) if is_still else jnp.exp(self.frame + self.frame_rate * time)


class State(NamedTuple):
    values: Array
    # With regimes, the values before the last switching: only these equal the payoff where it is taken.
    unmixed: Array | None = None


class _Matrix(NamedTuple):
    """Rows (-behind, own + behind + ahead, -ahead), with the pivots of an elimination towards the first."""

    behind: Array
    ahead: Array
    inverse_pivot: Array
    step_back: Array  # the previous node's level, less this one's
    lift_per_carry: Array  # the value over payoff one cell from the boundary, over the carry of exercise


def _turned(values: Array, turns: bool) -> Array:
    """As rows, in the order of a sweep."""
    return as_rows(values)[::-1] if turns else as_rows(values)


def _unturned(rows: Array, turns: bool) -> Array:
    return as_slabs(rows[::-1] if turns else rows)


def _eliminate(
    nodes: Nodes, size: Array, own: Array, rates: tuple[Array, ...], fading: Array, turns: bool
) -> _Matrix:
    """`rates` are those of moving to the node behind and ahead. `turns` sweeps from the other end."""
    order = slice(None, None, -1 if turns else 1)
    rates, gaps = rates[order], (nodes.gap_behind, nodes.gap_ahead)[order]
    behind, ahead = size * rates[0], size * rates[1]
    kept = slack(*(_turned(x, turns) for x in jnp.broadcast_arrays(own, behind, ahead)))
    inverse = 1 / (own + behind + ahead * _unturned(previous(kept, reverse=True), turns))
    lift = gaps[0] ** 2 / ((rates[0] + fading) * gaps[0] ** 2 + rates[1] * gaps[1] ** 2)
    return _Matrix(behind, ahead, inverse, nodes.level * gaps[0], lift)


def _pasted(excess: Array, factor: Array, lift: Array) -> Array:
    """The value over payoff of a node whose cell behind holds the boundary; elsewhere it does not bind.

    There the value over payoff is a parabola of known curvature. With the boundary a share x of the cell
    away, lift x^2 = excess + factor lift (1 - x)^2. A plain max would snap the boundary to a node, which
    spoils first derivatives near it and second derivatives everywhere.
    """
    reach = smaller(excess + factor * lift, (1 + factor) * lift)
    applies = (lift > 1e-20) & (reach > 1e-9 * lift)
    reach, lift = jnp.where(applies, reach, 1.0), jnp.where(applies, lift, 1.0)
    pull = factor * lift
    share = reach / (pull + jnp.sqrt(pull**2 + (lift - pull) * reach))
    return jnp.where(applies, lift * share**2, 0.0)


def step(nodes: Nodes, state: State, interval: Interval, is_thorough: bool) -> State:
    """The coefficients are those of the step's middle."""
    contracts, size, middle = nodes.contracts, _SIZE * (interval.later - interval.earlier), interval.at(0.5)
    rate, drift = nodes.rates(*middle)
    residual = drift - interval.frame_rate
    # Where the drift would make a weight negative, the differences lean upwind.
    pulls = residual * nodes.gap_ahead, residual * nodes.gap_behind
    variance = larger(nodes.variance(*middle), larger(*pulls))
    behind, ahead = (variance - pulls[0]) * nodes.per_gap_behind, (variance - pulls[1]) * nodes.per_gap_ahead
    # Past its first node, a call is proportional to the level.
    escape = interval.frame_rate + jnp.where(nodes.per_gap_behind == 0, larger(residual, 0), 0.0)
    own = larger(1 + size * (rate - jnp.where(nodes.is_call, escape, 0.0)), 0.1)
    # The parabola at the boundary takes time to form, and a drift squeezes it.
    fading = 2 / by_lane(lax.stop_gradient(contracts.maturity)) + abs(
        lax.stop_gradient(drift) / nodes.gap_behind
    )
    directions = (False, True) if is_thorough else (False,)
    matrices = [_eliminate(nodes, size, own, (behind, ahead), fading, turns) for turns in directions]

    def diffuse(known: Array, moved: Array, inflow: Array | float) -> Array:
        constant, slope = nodes.payoff(moved)
        payoff = constant + slope * nodes.level
        carry = rate * payoff - drift * slope * nodes.level - inflow

        def sweep(matrix: _Matrix, turns: bool) -> Array:
            """After the elimination, a value is offset + factor x the previous value."""
            rows = (as_rows(x * matrix.inverse_pivot) for x in (known, matrix.ahead))
            offset, factor = as_slabs(linear(*rows, reverse=not turns)), matrix.behind * matrix.inverse_pivot
            excess = offset + factor * (payoff + slope * matrix.step_back) - payoff
            floor = payoff + _pasted(excess, factor, carry * matrix.lift_per_carry)
            floor = jnp.where(interval.may_exercise & (payoff > 0), floor, _NO_FLOOR)
            return _unturned(floored(*(_turned(x, turns) for x in (offset, factor, floor))), turns)

        # One sweep is exact if exercise reaches the first node. The larger of two is, for any one interval.
        values = list(map(sweep, matrices, directions))
        return larger(*values) if is_thorough else values[0]

    if contracts.regimes > 1:
        generator, identity = contracts.each(Contract.generator), np.eye(contracts.regimes)[None, None]
        settling = jnp.linalg.inv(identity - size[:, 0, 0, :, None, None] * generator[None])

    def stage(before: State, numbers: Array) -> tuple[State, None]:
        known, moved = before.values + numbers[1] * (before.values - state.values), interval.at(numbers[0])[1]
        if contracts.regimes == 1:
            return State(diffuse(known, moved, 0.0)), None

        def exchange(trial: State, _: None) -> tuple[State, None]:
            """Douglas's splitting, which stays accurate however fast the switching is."""
            inflow = jnp.einsum("lij,snjl->snil", generator, trial.values - trial.values[:, :, :1])
            unmixed = diffuse(known + size * inflow, moved, inflow)
            return State(jnp.einsum("slij,snjl->snil", settling, unmixed - size * inflow), unmixed), None

        return lax.scan(exchange, before, length=_EXCHANGES)[0], None

    return lax.scan(stage, state, _STAGES)[0]
