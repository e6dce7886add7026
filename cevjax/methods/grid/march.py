"""From the payoff back to today, block by block."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.methods.grid.events import before_dividend, with_exercise
from cevjax.methods.grid.ladder import GRID_OF_SLAB, STEPS, STRIDES
from cevjax.methods.grid.nodes import Nodes, by_lane
from cevjax.methods.grid.schedule import Blocks
from cevjax.methods.grid.step import Interval, State, step

# By step and slab: whether its grid takes a step, and at which of the block's times that ends.
_TAKES_STEP = np.arange(STEPS)[:, None] % STRIDES[GRID_OF_SLAB] == 0
_STEP_END = np.arange(STEPS)[:, None] + STRIDES[GRID_OF_SLAB] * _TAKES_STEP


def _select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _after_event(nodes: Nodes, values: Array, block: Blocks) -> Array:
    moved = jnp.exp(by_lane(block.frame))
    if nodes.contracts.model.dividends.times.shape[-1]:
        amount = by_lane(block.amount) / (nodes.unit * moved)
        held = before_dividend(nodes, values, amount, by_lane(block.fraction))
        values = jnp.where(by_lane(block.pays), held, values)
    # Today's choice is left to the readout, which needs the smooth value of holding.
    return jnp.where(
        by_lane(block.is_date & (block.times[0] > 0)), with_exercise(nodes, values, moved), values
    )


def _through_block(nodes: Nodes, sweeps_twice: bool, state: State, block: Blocks) -> State:
    if nodes.contracts.model.dividends.times.shape[-1] or nodes.contracts.exercise_times.shape[-1]:
        has_event = (block.pays | block.is_date).any()
        values = lax.cond(
            has_event, partial(_after_event, nodes), lambda values, _: values, state.values, block
        )
        state = state._replace(values=values)
    may_exercise = by_lane(nodes.contracts.option.is_american & (block.times[0] > 0))

    def advance(state: State, given: tuple[Array, Array, Array]) -> tuple[State, None]:
        later, earlier, takes_step = by_lane(given[0]), given[1][:, None, None], given[2][:, None, None, None]
        frame = by_lane(block.frame) + by_lane(block.frame_rate) * (later - by_lane(block.times[0]))
        interval = Interval(later, earlier, frame, by_lane(block.frame_rate), may_exercise)
        return _select(
            takes_step & by_lane(block.is_active), step(nodes, state, interval, sweeps_twice), state
        ), None

    return lax.scan(advance, state, (block.times[:-1], block.times[_STEP_END], jnp.asarray(_TAKES_STEP)))[0]


def march(nodes: Nodes, blocks: Blocks, sweeps_twice: bool) -> State:
    """Today's values. `sweeps_twice` allows for exercise between two boundaries."""
    shape = (*nodes.level.shape[:2], nodes.contracts.regimes, nodes.level.shape[-1])
    payoff = with_exercise(nodes, jnp.zeros(shape), jnp.exp(by_lane(blocks.frame[0])))

    # Reverse mode keeps one array of values a block, and repeats the block for the rest.
    @partial(jax.checkpoint, prevent_cse=False)
    def through(state: State, block: Blocks) -> tuple[State, None]:
        work = partial(_through_block, nodes, sweeps_twice)
        return lax.cond(block.is_active.any(), work, lambda state, _: state, state, block), None

    return lax.scan(through, State(payoff, payoff if nodes.contracts.regimes > 1 else None), blocks)[0]
