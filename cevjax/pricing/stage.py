"""The compiled work of one stage: a method, with its derivatives, over many contracts a chunk at a time."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cevjax.methods.contract import COEFFICIENT_FIELDS
from cevjax.methods.method import Implied, Method, Value
from cevjax.numerics.fusion import as_one_kernel
from cevjax.pricing.inputs import Inputs, Layout
from cevjax.pricing.table import Row, with_failures_marked
from cevjax.runtime.chunks import map_all, map_first
from cevjax.runtime.derivatives import Derivative, Picks, Rows, Step, plan_steps, with_derivative

# For so few, forward mode through a time loop is smaller than its adjoint, and about as fast.
_FEW_DIRECTIONS = 2


class Job(NamedTuple):
    """What a stage is compiled for, besides the layout of its inputs."""

    method: Method
    steps: tuple[Step, ...]
    on_cpu: bool


def prepare(
    method: Method, derivatives: tuple[Derivative, ...], inputs: Inputs, on_cpu: bool, is_reused: bool = True
) -> tuple[Job, Picks, Inputs]:
    """The job, and the inputs that it reads.

    A job that `is_reused` serves the derivatives in any of the scalar fields, and is larger for it. Any
    other is part of a program that compiles whole, and takes the form that compiles soonest.
    """
    tuning, slots = method.tuning, inputs.layout.slots
    directions = sum(slots[leaf].size for _, by in derivatives[:1] for leaf in by)
    has_adjoint = tuning.has_adjoint and (is_reused or tuning.is_cheap or directions > _FEW_DIRECTIONS)
    strips, steps, picks = _planned(inputs.layout, derivatives, has_adjoint, tuning.reads_events, is_reused)
    if steps and steps[0].is_reverse:
        varied = [slots[leaf] for leaf in derivatives[0].by]
        is_narrow = len(steps) == 1 and all(x.is_shared or x.name in COEFFICIENT_FIELDS for x in varied)
        method = method.reversible("coefficients" if is_narrow else "everything")
    return Job(method, steps, on_cpu), picks, inputs.without_events() if strips else inputs


@lru_cache(256)
def _planned(
    layout: Layout,
    derivatives: tuple[Derivative, ...],
    has_adjoint: bool,
    reads_events: bool,
    is_reused: bool,
) -> tuple[bool, tuple[Step, ...], Picks]:
    """Whether the events are left out, and the steps for the leaves that remain."""
    is_read = reads_events or any(layout.slots[leaf].traits.is_event for _, by in derivatives for leaf in by)
    slots = (layout if is_read else layout.without_events[0]).slots
    if not is_read:
        old, new = (
            [i for i, slot in enumerate(x) if not slot.traits.is_event] for x in (layout.slots, slots)
        )
        derivatives = tuple(Derivative(of, tuple(new[old.index(i)] for i in by)) for of, by in derivatives)
    scalars = [i for i, slot in enumerate(slots) if is_reused and not (slot.shape or slot.is_shared)]
    return not is_read, *plan_steps(derivatives, [slot.size for slot in slots], scalars, has_adjoint)


def rows_of(method: Method, answer: Value | Implied) -> list[Array]:
    """The answer as the first rows of a table."""
    named = answer._asdict() | {"method": int(method.code)}
    rows = (jnp.asarray(named.get(row.name.lower(), 0)).astype(float) for row in Row)
    return [jnp.broadcast_to(row, (1, len(answer.status))) for row in rows]


def solve_chunk(job: Job, picks: Picks, chunk: Inputs) -> Array:
    """The table of a chunk that the method covers."""

    def values(leaves: list[Array]) -> list[Array]:
        return rows_of(job.method, job.method.value(chunk.layout.contracts(leaves).shifted()))

    rows: Rows = values
    for step, wanted in zip(job.steps, picks, strict=True):
        rows = partial(with_derivative, rows, step, wanted)
    return jnp.concatenate(rows(chunk.layout.leaves(chunk.columns, chunk.shared)))


def _columnwise(job: Job, picks: Picks, inputs: Inputs) -> Callable[[Array], Array]:
    traced_once = jax.jit(partial(solve_chunk, job))
    return lambda columns: traced_once(picks, inputs.with_columns(columns))


def solve_first(job: Job, lanes: int, picks: Picks, inputs: Inputs, count: Array) -> Array:
    """A table that holds the answers for the first `count` columns."""

    def chunks(picks: Picks, inputs: Inputs, count: Array) -> Array:
        return map_first(_columnwise(job, picks, inputs), lanes, jnp.asarray(inputs.columns), count)

    is_fused = job.on_cpu and job.method.tuning.fuses
    table = as_one_kernel(chunks, picks, inputs, count) if is_fused else chunks(picks, inputs, count)
    return with_failures_marked(table[:, : inputs.count])


def solve_all(job: Job, lanes: int, picks: Picks, inputs: Inputs) -> Array:
    """The table of every column, with a static number of chunks. Those not covered hold nonsense."""
    return with_failures_marked(map_all(_columnwise(job, picks, inputs), lanes, jnp.asarray(inputs.columns)))
