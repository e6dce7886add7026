"""The plan under `jit` or on an accelerator, where the arrays never leave their devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.core.fields import is_traced, require_float64
from cevjax.core.status import Status
from cevjax.methods.method import Method
from cevjax.pricing.inputs import Inputs
from cevjax.pricing.request import Request
from cevjax.pricing.stage import Job, prepare, solve_all, solve_first
from cevjax.pricing.table import Row, is_pending, unsolved
from cevjax.pricing.validity import is_valid
from cevjax.runtime.chunks import lanes_that_fit
from cevjax.runtime.placement import split_columns

_SMALL_BATCH = 1000  # of which a handful reach the grid
_BYTES_PER_DERIVATIVE = 6  # for each byte of a plain solve
_MOST_COSTLY_LANES = 4096  # a chunk of a costly method takes as long with one contract due as with all
_EVENTS_PER_SCRATCH = 8  # a method's `bytes_per_lane` allows for this many dividends and exercise dates


def route_on_devices(request: Request, on_cpu: bool, mesh: Any, inputs: Inputs) -> Array:
    """The table. Each stage loops only over its own contracts, split over the mesh if there is one.

    On known values each stage is a program of its own, and the host waits only to skip the costly ones.
    """
    table = _unsolved(request, inputs)
    for stage in _worth_compiling(request, inputs) if on_cpu else request.stages:
        if not (stage.tuning.is_cheap or is_traced(table) or is_pending(table[Row.STATUS]).any()):
            break
        table = _advance(request, stage, on_cpu, mesh, inputs, table)
    return table


def _worth_compiling(request: Request, inputs: Inputs) -> list[Method]:
    """The stages, less the coarsest of three grids where the grid only retries what the formulas refuse.

    That grid makes many contracts cheap. In a small batch these are few or none, and it takes a quarter of
    the compilation.
    """
    stages, contracts = list(request.stages), inputs.contracts
    costly = [stage for stage in stages if not stage.tuning.is_cheap]
    is_plain = contracts.model.is_cev and not contracts.curves and not inputs.layout.has_events
    if is_plain and inputs.count < _SMALL_BATCH and len(request.methods) > 1 and len(costly) > 2:
        stages.remove(costly[0])
    return stages


@partial(jax.jit, static_argnums=0)
def _unsolved(request: Request, inputs: Inputs) -> Array:
    return jnp.asarray(unsolved(request.height(inputs.layout), is_valid(inputs)))


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _advance(request: Request, stage: Method, on_cpu: bool, mesh: Any, inputs: Inputs, table: Array) -> Array:
    def advance(shared: tuple, columns: Array, table: Array) -> Array:
        share = Inputs(inputs.layout, columns, shared)
        if (is_covered := stage.covers(share.contracts)) is None:
            return table
        is_due = jnp.logical_and(is_pending(table[Row.STATUS]), is_covered)
        if stage.tuning.needs_float64 and table.dtype != np.float64:
            if len(request.methods) == 1:
                require_float64(f"Under jit or on an accelerator, {type(stage).__name__}")
            return table.at[Row.STATUS].set(jnp.where(is_due, float(Status.NEEDS_FLOAT64), table[Row.STATUS]))
        return jnp.where(is_due[None], _solve_due(request, stage, on_cpu, share, is_due)[: len(table)], table)

    return split_columns(mesh, advance, inputs.shared, jnp.asarray(inputs.columns), table)


def _solve_due(request: Request, stage: Method, on_cpu: bool, inputs: Inputs, is_due: Array) -> Array:
    """A table that holds the stage's answers in the columns that are due."""
    effort = stage.effort(inputs.contracts)
    job, picks, inputs = prepare(stage, request.derivatives, inputs, on_cpu, is_reused=False)
    lanes = stage.tuning.lanes if on_cpu else accelerator_lanes(job, inputs)
    if stage.tuning.is_cheap and not on_cpu:
        return solve_all(job, lanes, picks, inputs)
    if effort is None:
        (order,) = jnp.nonzero(is_due, size=inputs.count)
        place = jnp.cumsum(is_due) - 1
    else:
        order = jnp.argsort(jnp.where(is_due, jnp.nan_to_num(effort), jnp.inf))
        place = jnp.zeros_like(order).at[order].set(jnp.arange(inputs.count, dtype=order.dtype))
    return solve_first(job, lanes, picks, inputs.taken(order), is_due.sum(dtype=jnp.int32))[:, place]


def accelerator_lanes(job: Job, inputs: Inputs) -> int:
    """Scratch memory grows with the order of the derivative, the events and the regimes."""
    contracts, tuning = inputs.contracts, job.method.tuning
    events = (contracts.payments.times, contracts.exercise_times, contracts.jump_times)
    schedules = 1 + sum(times.shape[-1] for times in events) // _EVENTS_PER_SCRATCH
    scratch = tuning.bytes_per_lane * schedules * contracts.regimes * _BYTES_PER_DERIVATIVE ** len(job.steps)
    return lanes_that_fit(inputs.count, scratch, None if tuning.is_cheap else _MOST_COSTLY_LANES)
