"""One step back in time: the two-stage, L-stable SDIRK scheme, each stage a Brennan-Schwartz sweep."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.ladder import as_rows, as_slabs
from cevjax.methods.grid.nodes import Nodes, by_lane
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.fusion import computed_once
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
    """The two differ beside an exercise boundary, and by the last switching of regimes."""

    values: Array  # what the next step starts from
    nodal: Array  # the last sweep's, which equal the payoff where it is taken


def _mirrored(values: Array, image: Array, shape: tuple[int, ...]) -> Array:
    """`values`, and beside them as further lanes `image` with its rows in reverse."""
    values, image = (jnp.broadcast_to(x, shape) for x in (values, image))
    return jnp.concatenate([values, image[::-1, ::-1]], axis=-1)


def _least(x: Array, y: Array) -> Array:
    """The one nearer zero, or zero if their signs differ."""
    return clipped(x, smaller(y, 0), larger(y, 0))


def _pasted(excess: Array, factor: Array, inverse_pivot: Array, lift: Array) -> tuple[Array, Array]:
    """For a node whose cell behind holds the boundary: its value over payoff, and what its sample misses.

    Snapping the boundary to a node would spoil first derivatives near it, and second ones everywhere.
    So let it lie a share x of the cell away. The value over payoff is a parabola: lift x^2 at the node, and
    lift (1 - x)^2 if continued to the one behind. A sum over nodes misses lift x (x - 1/2) (x - 1) / 3 of its
    integral, by Euler and Maclaurin. With both in the node's equation, that is a cubic in x.
    """
    reach = excess + factor * larger(lift, 0)
    # Exactly one node takes the boundary, even if by its own parabola that lies a little past its cell.
    is_first_free = (reach > 0) & (as_slabs(previous(as_rows(reach))) <= 0)
    applies = is_first_free & (lift > 1e-20) & (reach < 2 * (1 + factor) * lift)
    # The cubic is dear, so it is solved at one node of each slab.
    nodes = lax.broadcasted_iota(np.int32, reach.shape, 1)
    node = jnp.where(applies, nodes, -1).max(axis=1, keepdims=True)
    reach, factor, inverse_pivot, lift = (
        jnp.where(node >= 0, jnp.take_along_axis(x, larger(node, 0), 1, mode="promise_in_bounds"), 1.0)
        for x in (reach, factor, inverse_pivot, lift)
    )
    share = _share_of_cell(reach / lift, factor, inverse_pivot)
    raised, missed = computed_once(lift * share**2, lift * share * (share - 0.5) * (share - 1) / 3)
    return jnp.where(nodes == node, raised, 0.0), jnp.where(nodes == node, missed, 0.0)


def _share_of_cell(reach: Array, factor: Array, inverse_pivot: Array) -> Array:
    """The cubic's root: first as if x^3 were x^2, and then by a step of Newton's."""
    cubic, first = inverse_pivot / 3, 2 * factor + inverse_pivot / 6
    second = 1 + factor - first
    share = 2 * reach / (first + jnp.sqrt(larger(first**2 + 4 * second * reach, 1e-30)))
    return share + cubic * share**2 * (1 - share) / (first + share * (2 * second + cubic * (3 * share - 2)))


def _matrix(
    nodes: Nodes, size: Array, variance: Array, rate: Array, drift: Array, frame_rate: Array | float
) -> tuple[Array, ...]:
    """A stage's rows (-behind, own + behind + ahead, -ahead), and a parabola's bend per unit of carry."""
    residual, gaps = drift - frame_rate, (nodes.gap_behind, nodes.gap_ahead)
    # Where the drift would make a weight negative, the differences lean upwind.
    variance = larger(variance, larger(residual * gaps[0], residual * gaps[1]))
    behind = (variance - residual * gaps[1]) * nodes.per_gap_behind
    ahead = (variance - residual * gaps[0]) * nodes.per_gap_ahead
    # Past its first node, a call is proportional to the level.
    escape = frame_rate + jnp.where(nodes.per_gap_behind == 0, larger(residual, 0), 0.0)
    own = larger(1 + size * (rate - jnp.where(nodes.is_call, escape, 0.0)), 0.1)
    # The parabola at the boundary takes time to form, and a drift squeezes it.
    fading = lax.stop_gradient(2 * gaps[0] ** 2 / by_lane(nodes.contracts.maturity) + abs(drift * gaps[0]))
    return own, size * behind, size * ahead, 1 / (behind * gaps[0] ** 2 + ahead * gaps[1] ** 2 + fading)


def step(nodes: Nodes, state: State, interval: Interval, is_thorough: bool) -> State:
    """The coefficients are those of the step's middle."""
    contracts, middle = nodes.contracts, interval.at(0.5)
    (size,) = computed_once(_SIZE * (interval.later - interval.earlier))
    rate, drift = nodes.rates(*middle)
    own, behind, ahead, bend = _matrix(nodes, size, nodes.variance(*middle), rate, drift, interval.frame_rate)

    # One sweep is exact if exercise reaches the first node. With a second from the other end, the larger
    # of the two is exact for any one interval of exercise.
    def swept(values: Array, image: Array | None = None) -> Array:
        shape = state.values.shape
        return _mirrored(values, values if image is None else image, shape) if is_thorough else values

    own, behind, ahead = jnp.broadcast_arrays(swept(own), swept(behind, ahead), swept(ahead, behind))
    following = as_slabs(previous(slack(as_rows(own), as_rows(behind), as_rows(ahead)), reverse=True))
    inverse_pivot = 1 / (own + behind + ahead * following)
    factor, gap = behind * inverse_pivot, swept(nodes.gap_behind, nodes.gap_ahead)

    per_size = jnp.where(size > 0, 1 / jnp.where(size > 0, size, 1.0), 0.0)

    def diffuse(known: Array, moved: Array, inflow: Array | float) -> State:
        constant, slope = nodes.payoff(moved)
        payoff, sloping = constant + slope * nodes.level, slope * nodes.level
        # Where the boundary moves in over values above the payoff, they lessen the carry of exercise.
        surplus = swept(known - size * inflow - payoff)
        surplus = _least(surplus, as_slabs(previous(as_rows(surplus)))) * swept(per_size)
        lift = (swept(rate * payoff - drift * sloping - inflow) - surplus) * swept(bend) * gap**2
        # After the elimination, a value is offset + factor x the previous value.
        offset = linear(as_rows(swept(known) * inverse_pivot), as_rows(ahead * inverse_pivot), reverse=True)
        floor, may_exercise = swept(payoff), swept(interval.may_exercise & (payoff > 0))
        excess = as_slabs(offset) + factor * (floor + swept(sloping) * gap) - floor
        raised, missed = _pasted(excess, factor, inverse_pivot, jnp.where(may_exercise, lift, 0.0))
        floor = jnp.where(may_exercise, floor + raised, _NO_FLOOR)
        nodal = as_slabs(floored(offset - as_rows(inverse_pivot * missed), as_rows(factor), as_rows(floor)))
        both = State(nodal + missed, nodal)
        if not is_thorough:
            return both
        lanes = known.shape[-1]
        forth, back = State(*(x[..., :lanes] for x in both)), State(*(x[::-1, ::-1, :, lanes:] for x in both))
        return jax.tree.map(partial(jnp.where, forth.values < back.values), back, forth)

    if contracts.regimes > 1:
        generator, identity = contracts.each(Contract.generator), np.eye(contracts.regimes)[None, None]
        settling = jnp.linalg.inv(identity - size[:, 0, 0, :, None, None] * generator[None])

    def stage(before: State, numbers: Array) -> tuple[State, None]:
        back, momentum = computed_once(*numbers)
        known, moved = before.values + momentum * (before.values - state.values), interval.at(back)[1]
        if contracts.regimes == 1:
            return diffuse(known, moved, 0.0), None

        def exchange(trial: State, _: None) -> tuple[State, None]:
            """Douglas's splitting, which stays accurate however fast the switching is."""
            inflow = jnp.einsum("lij,snjl->snil", generator, trial.values - trial.values[:, :, :1])
            unmixed, nodal = diffuse(known + size * inflow, moved, inflow)
            return State(jnp.einsum("slij,snjl->snil", settling, unmixed - size * inflow), nodal), None

        return lax.scan(exchange, before, length=_EXCHANGES)[0], None

    return lax.scan(stage, state, jnp.asarray(_STAGES))[0]
