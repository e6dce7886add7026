"""The model's volatility and drift at the nodes. Nothing else in the grid calls the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.fields import Field, array_module
from cevjax.methods.contract import Contract
from cevjax.methods.grid.schedule import Blocks

# The ends of a block's seven steps: the fine grid's four, the middle one's two and the coarse one's.
_STEP_STARTS, _STEP_ENDS = np.array([0, 1, 2, 3, 0, 2, 0]), np.array([1, 2, 3, 4, 2, 4, 4])


class Instants(NamedTuple):
    """When coefficients are wanted. The last axis is the lanes."""

    time: Array
    shift: Array  # of the mesh by then, in log S
    row: Array  # of a `Table`; negative if the instant is idle


class Samples(NamedTuple):
    """By instant, node of the fine grid, regime and lane."""

    volatility: Array
    drift: Array | None  # over the level; only if the model has a drift function


class Sampler(NamedTuple):
    """Asks the model each time."""

    contracts: Contract
    levels: Array | None  # in currency, by node and lane; None if no drift is wanted
    volatility_levels: Array  # the same, kept within the process's reach

    def at(self, instants: Instants) -> Samples:
        def of_lane(
            contract: Contract, levels: Array | None, reachable: Array, time: Array, moved: Array
        ) -> Samples:
            def at_nodes(function: Any, levels: Array) -> Array:
                return jax.vmap(jax.vmap(function, (None, 0)))(time, moved[:, None] * levels[None])

            def growth(time: Array, level: Array) -> Array:
                return contract.drift(time, level) / level

            drift = None if levels is None else at_nodes(growth, levels)
            return Samples(at_nodes(contract.volatility, reachable), drift)

        arguments = self.levels, self.volatility_levels, instants.time, jnp.exp(instants.shift)
        return self.contracts.each(of_lane, *arguments, axis=-1)


class Table(NamedTuple):
    """Looks up what was sampled before, and so holds nothing of the model."""

    samples: Samples

    def at(self, instants: Instants) -> Samples:
        rows = jnp.maximum(instants.row, 0)[:, None, None]
        return jax.tree.map(lambda x: jnp.take_along_axis(x, rows, 0, mode="promise_in_bounds"), self.samples)


def tabulate(sampler: Sampler, instants: Instants) -> Table:
    """Instants whose row is negative in every lane are skipped."""

    @jax.checkpoint
    def sampled(instant: Instants) -> Samples:
        return jax.tree.map(lambda x: x[0], sampler.at(jax.tree.map(lambda x: x[None], instant)))

    def if_wanted(instant: Instants) -> Samples:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sampled, instant))
        return lax.cond((instant.row >= 0).any(), sampled, lambda _: blank, instant)

    return Table(sampler.at(instants) if len(instants.row) == 1 else lax.map(if_wanted, instants))


def _jumps(contracts: Contract) -> Field:
    jumps = contracts.model_jump_times.T
    return jumps[:0] if contracts.is_steady else array_module(jumps).sort(jumps, axis=0)


def intervals(contracts: Contract) -> tuple[Instants, Array]:
    """The middles and the lengths of the intervals between the model's jumps."""
    maturity, jumps, xp = contracts.maturity[None], _jumps(contracts), array_module(contracts.maturity)
    used = (jumps < maturity).any(axis=1).sum() + 1 if xp is np else None
    starts, ends = (xp.concatenate(x)[:used] for x in ([0 * maturity, jumps], [jumps, maturity]))
    rows = xp.where(starts < maturity, np.arange(len(starts), dtype=np.int32)[:, None], -1)
    return Instants((starts + ends) / 2, 0 * starts, rows), ends - starts


def by_interval(contracts: Contract, blocks: Blocks, repeats: int) -> Instants:
    """Which of the `intervals` each block lies in."""
    middle, jumps = blocks.times[:, 2:3], _jumps(contracts)[None]
    is_past = (jumps < middle) & (jumps < contracts.maturity[None, None])
    found = middle, 0 * middle, is_past.sum(axis=1, keepdims=True, dtype=np.int32)
    return Instants(*(x.repeat(repeats, axis=1) for x in found))


def by_step(blocks: Blocks) -> Instants:
    """The middles of each block's steps. Row 0 is left for today."""
    xp, time = array_module(blocks.times), (blocks.times[:, _STEP_STARTS] + blocks.times[:, _STEP_ENDS]) / 2
    shift = 0 * time if blocks.speed is None else blocks.shift[:, None] + blocks.speed[:, None] * time
    rows = 1 + np.arange(time[..., 0].size, dtype=np.int32).reshape(len(time), -1, 1)
    return Instants(time, shift, xp.where(blocks.is_active[:, None], rows, np.int32(-1)))
