"""From the payoff back to today, block by block. It is given arrays, and knows no model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.fields import Field
from cevjax.methods.grid.coefficients import Instants
from cevjax.methods.grid.events import before_dividend, with_exercise
from cevjax.methods.grid.nodes import Nodes
from cevjax.methods.grid.schedule import Blocks
from cevjax.methods.grid.step import Operator, step
from cevjax.numerics.elementary import smaller
from cevjax.numerics.loops import count_down
from cevjax.numerics.richardson import GRID_OF_SLAB, STEPS, STRIDES, as_slabs, by_lane
from cevjax.numerics.switching import State

_MOST_VOLATILITY = 1e8
# By step of the fine grid and slab: at which of the block's times it starts and ends. A coarser grid
# waits for the fine one, by steps of no length.
_STRIDES = STRIDES[GRID_OF_SLAB]
_STARTS, _ENDS = ((np.arange(STEPS)[:, None] + i) // _STRIDES * _STRIDES for i in (0, 1))
_OWN_SAMPLES = np.array([[0, 1, 2, 3], [4, 4, 5, 5], [6, 6, 6, 6]])  # by grid and step
# Reverse mode repeats such a function, which is sooner done than fetching its workings from memory.
_repeated = partial(jax.checkpoint, prevent_cse=False)


class Equation(NamedTuple):
    """All that the march needs besides the nodes. The last axis is the lanes."""

    blocks: Blocks
    instants: Instants  # one for each block, or one for each of its seven steps
    coefficients: Any  # a `Table` or a `Sampler`
    generator: Array | None
    is_american: Field
    maturity: Array

    def sampled(self, nodes: Nodes, block: Blocks, instants: Instants) -> tuple[Array, Array]:
        """The variance, and the drift over the level, at the nodes: for all the steps, or for each."""

        def at_nodes(samples: Array) -> Array:
            own = [samples] * 3 if len(samples) == 1 else [samples[steps] for steps in _OWN_SAMPLES]
            rows = jnp.concatenate([x[:, ::n] for x, n in zip(own, STRIDES.tolist(), strict=True)], axis=1)
            return jax.vmap(as_slabs)(rows)

        volatility, drift = self.coefficients.at(instants)
        # A negative volatility becomes NaN, which spreads to the price.
        volatility = at_nodes(jnp.where(volatility < 0, jnp.nan, smaller(volatility, _MOST_VOLATILITY)))
        growth = by_lane(block.rate - block.dividend_yield[None])[None] if drift is None else at_nodes(drift)
        return jnp.where(nodes.is_inner[None], volatility, 0.0) ** 2, growth


def _where_due(is_due: Array, event: Callable[[Array], Array], values: Array) -> Array:
    """A branch for each event also keeps XLA from fusing two into one loop that it cannot vectorise."""
    applied = _repeated(lambda values: jnp.where(by_lane(is_due), event(values), values))
    return lax.cond(is_due.any(), applied, lambda values: values, values)


def _before_event(nodes: Nodes, block: Blocks, values: Array, moved: Array | float) -> Array:
    if block.drop is not None:
        amount, fraction = by_lane(block.drop[0]) / moved, by_lane(block.drop[1])
        values = _where_due(block.pays, lambda x: before_dividend(nodes, x, amount, fraction), values)
    # Today's choice is left to the reading, which needs the smooth value of holding.
    return _where_due(block.is_date & (block.times[0] > 0), lambda x: with_exercise(nodes, x, moved), values)


def _through_block(is_reversible: bool, given: tuple[Nodes, Equation], index: Array, state: State) -> State:
    nodes, equation = given
    block, instants = jax.tree.map(lambda x: x[index], (equation.blocks, equation.instants))
    is_american = by_lane(equation.is_american & (block.times[0] > 0))
    speed = 0.0 if block.speed is None else by_lane(block.speed)
    operator = partial(Operator.of, nodes, by_lane(block.rate), speed, by_lane(equation.maturity))
    variance, drift = equation.sampled(nodes, block, instants)
    steady = operator(variance[0], drift[0]) if len(variance) == 1 else None

    def moved(time: Array) -> Array | float:
        return 1.0 if block.speed is None else jnp.exp(by_lane(block.shift) + speed * time)

    @_repeated
    def advance(state: State, given: tuple) -> tuple[State, None]:
        later, earlier, is_step = (x.reshape(len(x), 1, 1, -1) for x in given[:3])
        now = steady or operator(given[3], given[4] if len(given) > 4 else drift[0])
        # Stages in a loop compile sooner, but reverse mode would stack up their workings.
        terms = later, earlier, is_american & is_step, moved, equation.generator
        return step(nodes, now, state, *terms, twice=block.speed is not None, unroll=is_reversible), None

    varying = (x for x in (variance, drift) if len(x) > 1)
    steps = block.times[_STARTS], block.times[_ENDS], _ENDS > _STARTS, *varying
    values = _before_event(nodes, block, state.values, moved(by_lane(block.times[0])))
    return lax.scan(advance, state._replace(values=values), steps)[0]


def march(nodes: Nodes, equation: Equation, is_reversible: bool) -> State:
    """Today's values, with derivatives in reverse mode or else in forward mode."""
    is_active = equation.blocks.is_active.any(axis=1)
    nothing = jnp.zeros((*nodes.level.shape[:2], *equation.blocks.rate.shape[1:]))
    count, most = is_active.sum(dtype=np.uint32), len(is_active) if is_reversible else None
    start = State(nothing, None if equation.generator is None else nothing)
    return State(*count_down(partial(_through_block, is_reversible), (nodes, equation), start, count, most))
