"""From contracts to arrays: first the time steps and the mesh, then the coefficients on them.

In an eager call this runs in NumPy, and only the mesh and the sampling of the model are compiled.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cevjax.core.fields import Field, array_module
from cevjax.methods.contract import Contract
from cevjax.methods.grid.coefficients import Instants, Sampler, by_interval, by_step, intervals, tabulate
from cevjax.methods.grid.march import Equation
from cevjax.methods.grid.mesh import HUGE, SURVEYED, Mesh, Survey, mesh
from cevjax.methods.grid.outlook import FAR, Outlook, drift_path
from cevjax.methods.grid.schedule import Plan, blocks_of, plan
from cevjax.models.curve import pieces
from cevjax.numerics.tables import padded

LEAST_SHARE = 1e-8  # of the spot in the strike, or the reverse; one that is less is lifted to this
# Beyond these, coarse grids can agree by chance. All are over the life.
_USUAL_TOTAL_VOLATILITY, _USUAL_PAYOUT, _USUAL_INTEREST = 2.0, 0.2, 0.5


class Resolution(NamedTuple):
    nodes: int  # of the fine grid
    blocks: int  # in a life without events
    is_general: bool = False  # the mesh may follow the drift, and exercise may have two boundaries


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outline:
    """What stays fixed under differentiation."""

    unit: Array  # the spot, or the one that the mesh is centred on
    lifts: Array  # what takes the spot and the strike to where they have logarithms
    plan: Plan
    mesh: Mesh
    total_volatility: Array  # at the spot
    is_extreme: Array
    is_by_interval: bool = dataclasses.field(metadata={"static": True})  # or else each step is sampled
    rows: int | None = dataclasses.field(metadata={"static": True})  # of a `Table`; None samples in the march


def outline(contracts: Contract, spots: Field, resolution: Resolution, run: Callable[..., Any]) -> Outline:
    """`spots` are those that each lane will be read at, and `run` is as `ArrayMethod.outline` has it."""
    xp, strike = array_module(spots), contracts.option.strike
    unit = xp.clip(strike, spots.min(axis=0), spots.max(axis=0))
    least = LEAST_SHARE * xp.maximum(xp.maximum(unit, strike), 1e-30)
    lifts = xp.maximum(least[None] - xp.stack([unit, strike]), 0)
    contracts, unit, spots = contracts.lifted(lifts[0]), unit + lifts[0], spots + lifts[:1]
    outlook, is_steady = Outlook.of(contracts, unit, strike + lifts[1]), contracts.is_steady
    is_by_interval = is_steady or contracts.model.is_piecewise_constant
    least_room = 64 if is_by_interval or resolution.is_general else 16

    def room(count: int) -> int:
        """Few sizes, so that few kernels serve every schedule."""
        return next(least_room * 4**i for i in range(12) if least_room * 4**i >= count) if xp is np else count

    def volatility_at(instants: Instants, places: Field, rows: int = 1) -> Array:
        wanted = Instants(*(padded(x, rows, -1) for x in instants))
        sampler = Sampler(contracts, None, unit[None] * xp.exp(places))
        return run(tabulate, sampler, wanted, rows=len(instants.row)).samples.volatility.max(axis=2)

    def variances(instants: Instants, lengths: Array, rows: int) -> Array:
        volatility = volatility_at(instants, SURVEYED[:, None], rows)
        # The mesh must extend over an invalid volatility, to report it.
        return lengths[:, None] * xp.where(volatility >= 0, xp.minimum(volatility, 10 * HUGE), 1.0) ** 2

    window, clock = outlook.window(volatility_at) if resolution.is_general else xp.zeros((0, len(unit))), None
    # Two boundaries take a negative rate or a drift function. Most chunks need no general march.
    if xp is np and (window == outlook.maturity).all() and not contracts.has_drift:
        window = window if (pieces(contracts.model.rate)[-1] < 0).any() else window[:0]
    instants, lengths = intervals(contracts)
    if is_by_interval and (xp is np or not len(window) or not is_steady):
        parts = variances(instants, lengths, 1 if is_steady else room(len(lengths)))
        clock = None if is_steady else (instants.time - lengths / 2, lengths, parts[:, len(SURVEYED) // 2])
    steps = plan(contracts, window, resolution.blocks, clock)
    blocks, size = blocks_of(contracts, steps, unit), room(max(len(steps.rank), len(lengths)))
    spans = blocks.times[:, 0] - blocks.times[:, -1]
    is_by_interval &= blocks.speed is None or (xp is np and not blocks.speed.any())
    if not is_by_interval:
        parts = variances(Instants(*(x[:, -1] for x in by_step(blocks))), spans, size)
    rows, variance = len(lengths) if is_by_interval else None, parts.sum(axis=0)
    if xp is np:
        rows = 1 + 7 * size if len(window) or not is_by_interval else 1 if is_steady else size
        steps = Plan._make([*(padded(x, size) for x in steps[:-1]), window])

    moved = 0 * unit if blocks.speed is None else (blocks.speed * spans).sum(axis=0)
    end = xp.clip(outlook.drift * outlook.time_that_matters - moved, -FAR, FAR)
    path = run(drift_path, contracts, unit) if contracts.has_drift else xp.stack([end, end, end, 0 * end])
    span = xp.log(xp.stack([spots.min(axis=0), spots.max(axis=0)]) / unit[None])
    total = xp.sqrt(variance[len(SURVEYED) // 2])
    is_extreme = (
        (total > _USUAL_TOTAL_VOLATILITY)
        | (outlook.fractions + outlook.cash * xp.exp(-span[0]) > _USUAL_PAYOUT)
        | (xp.maximum(abs(outlook.drift), abs(outlook.decay)) * outlook.maturity > _USUAL_INTEREST)
    )
    ones = np.broadcast_to(1.0, (resolution.nodes, len(unit)))
    survey, like = Survey(outlook, variance, moved, path, span), Mesh._make([ones, ones, ones[0] > 0])
    placed = run(mesh, survey, settings=(resolution.nodes,), like=like)
    return Outline(unit, lifts, steps, placed, total, is_extreme, is_by_interval, rows)


def equation(contracts: Contract, fixed: Outline) -> tuple[Equation, Instants | None]:
    """The equation on that mesh, which derivatives follow, and when to sample the model for a `Table`."""
    xp, contracts = array_module(fixed.unit), contracts.lifted(fixed.lifts[0])
    size, used = len(fixed.plan.rank), fixed.plan.is_active.any(axis=1).sum() if xp is np else None
    steps = Plan._make(
        [*(x[:used] for x in fixed.plan[:-1]), fixed.plan.window]
    )  # spares NumPy the idle blocks
    blocks, unit = blocks_of(contracts, steps, fixed.unit), fixed.unit[None]
    levels = unit * fixed.mesh.levels if contracts.has_drift else None
    sampler = Sampler(contracts, levels, unit * fixed.mesh.volatility_levels)
    if fixed.is_by_interval:
        sampled = Instants(*(x[: fixed.rows] for x in intervals(contracts)[0]))
        # A general stage is told of each step, as if its mesh moved, so that one kernel serves.
        wanted = by_interval(contracts, blocks, 1 if blocks.speed is None else 7)
    else:
        wanted = by_step(blocks)
        sampled = Instants(*(xp.pad(x.reshape(-1, x.shape[-1]), ((1, 0), (0, 0))) for x in wanted))
    blocks, wanted = jax.tree.map(lambda x: padded(x, size), (blocks, wanted))
    posed = Equation(
        blocks, wanted, sampler, contracts.generator, contracts.option.is_american, contracts.maturity
    )
    return posed, None if fixed.rows is None else Instants(*(padded(x, fixed.rows, -1) for x in sampled))
