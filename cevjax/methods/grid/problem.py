"""From contracts to arrays: the time steps, what the mesh must know, and when to sample the model.

In an eager call this runs in NumPy, and arrays are padded to a few sizes, so that few kernels serve.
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
from cevjax.methods.grid.mesh import HUGE, SURVEYED, Survey
from cevjax.methods.grid.outlook import FAR, Outlook, drift_path
from cevjax.methods.grid.schedule import Plan, blocks_of, plan
from cevjax.models.curve import pieces
from cevjax.numerics.tables import padded, room

LEAST_SHARE = 1e-8  # of the spot in the strike, or the reverse; one that is less is lifted to this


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
    survey: Survey
    nodes: int = dataclasses.field(metadata={"static": True})
    is_by_interval: bool = dataclasses.field(metadata={"static": True})  # or else each step is sampled
    rows: int | None = dataclasses.field(metadata={"static": True})  # of a `Table`; None samples in the march


class _Probe(NamedTuple):
    """The volatility before there is a mesh. Places are log(S / unit)."""

    contracts: Contract
    unit: Array
    run: Callable[..., Any]

    def volatility(self, instants: Instants, places: Field, rows: int = 1) -> Array:
        wanted = Instants(*(padded(x, rows, -1) for x in instants))
        sampler = Sampler(self.contracts, None, self.unit[None] * array_module(self.unit).exp(places))
        return self.run(tabulate, sampler, wanted, rows=len(instants.row)).samples.volatility.max(axis=2)

    def variances(self, instants: Instants, lengths: Array, rows: int) -> Array:
        xp, volatility = array_module(self.unit), self.volatility(instants, SURVEYED[:, None], rows)
        # The mesh must extend over an invalid volatility, to report it.
        return lengths[:, None] * xp.where(volatility >= 0, xp.minimum(volatility, 10 * HUGE), 1.0) ** 2


def outline(contracts: Contract, spots: Field, resolution: Resolution, run: Callable[..., Any]) -> Outline:
    """`spots` are those that each lane will be read at, and `run` is as `ArrayMethod.outline` has it."""
    xp, strike = array_module(spots), contracts.option.strike
    unit = xp.clip(strike, spots.min(axis=0), spots.max(axis=0))
    least = LEAST_SHARE * xp.maximum(xp.maximum(unit, strike), 1e-30)
    lifts = xp.maximum(least[None] - xp.stack([unit, strike]), 0)
    contracts, unit, spots = contracts.lifted(lifts[0]), unit + lifts[0], spots + lifts[:1]
    outlook, probe = Outlook.of(contracts, unit, strike + lifts[1]), _Probe(contracts, unit, run)
    window = _window(outlook, probe) if resolution.is_general else xp.zeros((0, len(unit)))
    steps, variance, moved, is_by_interval, rows = _in_time(probe, window, resolution)

    end = xp.clip(outlook.drift * outlook.time_that_matters - moved, -FAR, FAR)
    path = run(drift_path, contracts, unit) if contracts.has_drift else xp.stack([end, end, end, 0 * end])
    span = xp.log(xp.stack([spots.min(axis=0), spots.max(axis=0)]) / unit[None])
    survey = Survey(outlook, variance, moved, path, span)
    return Outline(unit, lifts, steps, survey, resolution.nodes, is_by_interval, rows)


def _window(outlook: Outlook, probe: _Probe) -> Array:
    """When the mesh moves, or no rows where NumPy can tell that the plain march will do."""
    window, contracts = outlook.window(probe.volatility), probe.contracts
    if array_module(window) is not np or contracts.has_drift:
        return window
    # Two boundaries take a negative rate or a drift function.
    is_plain = (window == outlook.maturity).all() and (pieces(contracts.model.rate)[-1] >= 0).all()
    return window[:0] if is_plain else window


def _in_time(probe: _Probe, window: Array, resolution: Resolution) -> tuple[Plan, Array, Array, bool, Any]:
    """The plan, the variance over the life, how far the mesh moves, and `Outline`'s last two fields."""
    (contracts, unit, _), is_eager = probe, array_module(probe.unit) is np
    is_steady, (instants, lengths), clock = contracts.is_steady, intervals(contracts), None
    is_by_interval = is_steady or contracts.model.is_piecewise_constant

    def rows_for(count: int) -> int:
        return room(count, 64 if is_by_interval or resolution.is_general else 16) if is_eager else count

    if is_by_interval and (is_eager or not len(window) or not is_steady):
        parts = probe.variances(instants, lengths, 1 if is_steady else rows_for(len(lengths)))
        clock = None if is_steady else (instants.time - lengths / 2, lengths, parts[:, len(SURVEYED) // 2])
    steps, moved = plan(contracts, window, resolution.blocks, clock), 0 * unit
    size = rows_for(max(len(steps.rank), len(lengths)))
    if len(window) or not is_by_interval:
        blocks = blocks_of(contracts, steps, unit)
        spans = blocks.times[:, 0] - blocks.times[:, -1]
        if blocks.speed is not None:
            moved = (blocks.speed * spans).sum(axis=0)
            is_by_interval &= is_eager and not blocks.speed.any()
        if not is_by_interval:
            parts = probe.variances(Instants(*(x[:, -1] for x in by_step(blocks))), spans, size)
    rows = len(lengths) if is_by_interval else None
    if is_eager:
        rows = 1 + 7 * size if len(window) or not is_by_interval else 1 if is_steady else size
        steps = Plan._make([*(padded(x, size) for x in steps[:-1]), window])
    return steps, parts.sum(axis=0), moved, is_by_interval, rows


def equation(contracts: Contract, fixed: Outline) -> tuple[Equation, Instants | None]:
    """The equation but for its coefficients, and when to sample those for a `Table`."""
    xp, size = array_module(fixed.unit), len(fixed.plan.rank)
    used = fixed.plan.is_active.any(axis=1).sum() if xp is np else None  # spares NumPy the idle blocks
    steps = Plan._make([*(x[:used] for x in fixed.plan[:-1]), fixed.plan.window])
    blocks = blocks_of(contracts, steps, fixed.unit)
    if fixed.is_by_interval:
        sampled = Instants(*(x[: fixed.rows] for x in intervals(contracts)[0]))
        # A general stage is told of each step, as if its mesh moved, so that one kernel serves.
        wanted = by_interval(contracts, blocks, 1 if blocks.speed is None else 7)
    else:
        wanted = by_step(blocks)
        sampled = Instants(*(xp.pad(x.reshape(-1, x.shape[-1]), ((1, 0), (0, 0))) for x in wanted))
    blocks, wanted = jax.tree.map(lambda x: padded(x, size), (blocks, wanted))
    terms = contracts.generator, contracts.option.is_american, contracts.maturity
    posed = Equation(blocks, wanted, None, *terms)
    return posed, None if fixed.rows is None else Instants(*(padded(x, fixed.rows, -1) for x in sampled))
