"""One solve of a chunk on the three nested grids."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from cevjax.methods.contract import Contract
from cevjax.methods.grid.frame import window
from cevjax.methods.grid.ladder import STEPS, as_rows
from cevjax.methods.grid.march import march
from cevjax.methods.grid.mesh import mesh
from cevjax.methods.grid.nodes import Nodes, varies_in_time
from cevjax.methods.grid.readout import Reading, read
from cevjax.methods.grid.schedule import Block, schedule
from cevjax.methods.grid.survey import is_extreme, variances
from cevjax.numerics.elementary import larger

LEAST_SHARE = 1e-8  # of the spot in the strike, or the reverse; one that is less is lifted to this


class Resolution(NamedTuple):
    nodes: int  # of the fine grid
    lean_nodes: int  # the same for a steady volatility with dividends, which take many steps
    blocks: int  # in a life without events
    lean_blocks: int
    is_thorough: bool  # the nodes may follow the drift, and exercise may have two boundaries


class Solved(NamedTuple):
    reading: Reading
    is_suited: Array  # false where only a thorough solve will do
    is_extreme: Array
    is_date: Array  # today is an event, before which the holder may exercise
    steps: Array
    is_lean: bool


def _off_zero(contracts: Contract) -> Contract:
    """With the spot and the strike lifted to where they have logarithms, and their derivatives kept."""
    model, strike = contracts.model, contracts.option.strike
    least = lax.stop_gradient(LEAST_SHARE * larger(larger(model.spot, strike), 1e-30))
    levels = [x + lax.stop_gradient(larger(least - x, 0)) for x in (model.spot, strike)]
    contracts = eqx.tree_at(lambda old: [old.model.spot, old.option.strike], contracts, levels)
    if not model.has_field("reference_spot"):
        return contracts
    reference = jnp.where(model.reference_spot > 0, model.reference_spot, least)
    return eqx.tree_at(lambda old: old.model.reference_spot, contracts, reference)


def solve(contracts: Contract, resolution: Resolution) -> Solved:
    contracts, is_thorough = _off_zero(contracts), resolution.is_thorough
    fixed = lax.stop_gradient(contracts)
    is_surface = varies_in_time(fixed)
    is_steady = not is_thorough and not is_surface
    is_lean = not is_surface and contracts.model.dividends.times.shape[-1] > 0
    count = resolution.lean_nodes if is_lean else resolution.nodes
    per_life = resolution.lean_blocks if is_lean else resolution.blocks

    moving = fixed.each(window, axis=-1) if is_thorough else None
    schedules = contracts.each(partial(schedule, per_life=per_life), moving, axis=-1)
    blocks = Block.of(lax.stop_gradient(schedules).swapaxes(0, 1))
    frame = blocks.frame[0] + blocks.frame_rate[0] * fixed.maturity
    variance = variances(fixed, lax.stop_gradient(schedules), is_steady)
    placed = fixed.each(partial(mesh, nodes=count), variance.T, frame, axis=-1)
    nodes = Nodes.of(contracts, placed, is_steady)

    values, nodal = march(nodes, schedules, is_thorough)
    is_date = (blocks.is_date & (blocks.times[0] == 0)).any(axis=0)
    rows = map(as_rows, (nodes.level[:, :, 0], values if contracts.regimes > 1 else nodal, nodal))
    reading = contracts.each(read, *rows, placed.spot_node, is_date, axis=-1)
    steps = STEPS * blocks.is_active.sum(axis=0)
    is_suited = is_thorough | ~placed.must_move
    return Solved(reading, is_suited, fixed.each(is_extreme, variance), is_date, steps, is_lean)
