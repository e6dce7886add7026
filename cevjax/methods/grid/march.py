"""From the payoff back to today, block by block."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.events import before_dividend, with_exercise
from cevjax.methods.grid.ladder import GRID_OF_SLAB, STEPS, STRIDES
from cevjax.methods.grid.nodes import Nodes, by_lane
from cevjax.methods.grid.schedule import Block
from cevjax.methods.grid.step import Interval, State, step

# By step and slab: whether its grid takes a step, and at which of the block's times that ends.
_TAKES_STEP = np.arange(STEPS)[:, None] % STRIDES[GRID_OF_SLAB] == 0
_STEP_END = np.arange(STEPS)[:, None] + STRIDES[GRID_OF_SLAB] * _TAKES_STEP

# Reverse mode runs such a function again, and keeps only its arguments. That saves memory, and time too:
# a step is sooner repeated than its workings are fetched from outside the cache.
_repeated = partial(jax.checkpoint, prevent_cse=False)


def _before_event(nodes: Nodes, block: Block, values: Array) -> Array:
    moved = jnp.exp(by_lane(block.frame + block.frame_rate * block.times[0]))
    if nodes.contracts.model.dividends.times.shape[-1]:
        amount = by_lane(block.amount) / (nodes.unit * moved)
        held = before_dividend(nodes, values, amount, by_lane(block.fraction))
        values = jnp.where(by_lane(block.pays), held, values)
    # Today's choice is left to the readout, which needs the smooth value of holding.
    return jnp.where(
        by_lane(block.is_date & (block.times[0] > 0)), with_exercise(nodes, values, moved), values
    )


def _through_block(nodes: Nodes, is_thorough: bool, block: Block, state: State) -> State:
    has_event = (block.pays | block.is_date).any()
    values = lax.cond(
        has_event, _repeated(partial(_before_event, nodes, block)), lambda values: values, state.values
    )
    may_exercise = by_lane(nodes.contracts.option.is_american & (block.times[0] > 0))
    frame, frame_rate = (by_lane(block.frame), by_lane(block.frame_rate)) if is_thorough else (0.0, 0.0)

    @_repeated
    def advance(state: State, given: tuple[Array, Array, Array]) -> tuple[State, None]:
        later, earlier, takes_step = by_lane(given[0]), given[1][:, None, None], given[2][:, None, None, None]
        stepped = step(nodes, state, Interval(later, earlier, frame, frame_rate, may_exercise), is_thorough)
        return jax.tree.map(partial(jnp.where, takes_step & by_lane(block.is_active)), stepped, state), None

    steps = block.times[:-1], block.times[_STEP_END], _TAKES_STEP
    return lax.scan(advance, state._replace(values=values), steps)[0]


def march(nodes: Nodes, schedules: Array, is_thorough: bool) -> State:
    """Today's values. Only if `is_thorough` do the nodes move, and may exercise have two boundaries."""

    @_repeated
    def through(state: State, row: Array) -> tuple[State, None]:
        def work(state: State, row: Array) -> State:
            return _through_block(nodes, is_thorough, Block.of(row), state)

        return lax.cond(Block.of(row).is_active.any(), work, lambda state, _: state, state, row), None

    regimes = nodes.contracts.regimes
    nothing = jnp.zeros((*nodes.level.shape[:2], regimes, nodes.level.shape[-1]))
    return lax.scan(through, State(nothing, nothing), schedules)[0]
