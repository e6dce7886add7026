"""The compiled work: one method, with its derivatives, over many contracts a chunk at a time."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.status import Status
from cevjax.methods.method import Method
from cevjax.numerics.fusion import as_one_kernel, can_fuse
from cevjax.runtime.derivatives import CODES, Derivative, Row, Rows, Step, plan_steps, with_derivative
from cevjax.runtime.inputs import Inputs


class Job(NamedTuple):
    """What a kernel is compiled for, besides the layout of its inputs."""

    method: Method
    steps: tuple[Step, ...]


Picks = tuple[np.ndarray, ...]

_planned_steps = lru_cache(256)(plan_steps)


def prepare(method: Method, derivatives: Sequence[Derivative], inputs: Inputs) -> tuple[Job, Picks, Inputs]:
    """The job, and the inputs that it reads."""
    tuning, slots = method.tuning, inputs.layout.slots
    if not tuning.reads_events and not any(slots[leaf].is_event for _, by in derivatives for leaf in by):
        inputs = inputs.without_events()
    steps, picks = _planned_steps(inputs.layout, tuple(derivatives), tuning.has_adjoint)
    return Job(method, steps), picks, inputs


@partial(jax.jit, static_argnums=0)
def solve_chunk(job: Job, picks: Picks, chunk: Inputs) -> Array:
    """The table of a chunk that the method covers."""

    def values(leaves: list[Array]) -> list[Array]:
        value = job.method.value(chunk.layout.contracts(leaves).shifted())
        named = value._asdict() | {"method": int(job.method.code)}
        rows = (jnp.asarray(named[row.name.lower()]).astype(float) for row in Row)
        return [jnp.broadcast_to(row, (1, chunk.count)) for row in rows]

    rows: Rows = values
    for step, wanted in zip(job.steps, picks, strict=True):
        rows = partial(with_derivative, rows, step, wanted)
    return jnp.concatenate(rows(chunk.layout.leaves(chunk.columns, chunk.shared)))


def over_chunks(function: Callable[[Inputs], Array], lanes: int, inputs: Inputs, count: Array) -> Array:
    """function(chunk) for the first `count` columns. The rest cost nothing, and hold no answer."""

    def chunk_at(i: Array) -> Array:
        # Spare lanes repeat the last contract, which cannot slow the chunk.
        chosen = jnp.minimum(i * lanes + jnp.arange(lanes, dtype=i.dtype), count - 1)
        return function(inputs.taken(chosen))

    def store(i: Array, table: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, chunk_at(i), i * lanes, axis=1)

    like = jax.eval_shape(chunk_at, count)
    blank = jnp.zeros((len(like), inputs.count + -inputs.count % lanes), like.dtype)
    return lax.fori_loop(0 * count, (count + lanes - 1) // lanes, store, blank)


def solve_first(job: Job, lanes: int, on_cpu: bool, picks: Picks, inputs: Inputs, count: Array) -> Array:
    """A table that holds the answers for the first `count` columns."""

    def chunks(picks: Picks, inputs: Inputs, count: Array) -> Array:
        return over_chunks(partial(solve_chunk, job, picks), lanes, inputs, count)

    is_fused = on_cpu and job.method.tuning.fuses and can_fuse()
    table = as_one_kernel(chunks, picks, inputs, count) if is_fused else chunks(picks, inputs, count)
    return with_failures_marked(table[:, : inputs.count])


def solve_all(job: Job, lanes: int, picks: Picks, inputs: Inputs) -> Array:
    """The table of every column, with a static number of chunks. Those not covered hold nonsense."""
    padded = jnp.pad(inputs.columns, ((0, 0), (0, -inputs.count % lanes)), mode="edge")
    chunks = padded.reshape(len(padded), -1, lanes).swapaxes(0, 1)
    tables = lax.map(lambda columns: solve_chunk(job, picks, inputs.with_columns(columns)), chunks)
    return with_failures_marked(tables.swapaxes(0, 1).reshape(tables.shape[1], -1)[:, : inputs.count])


def with_failures_marked(table: Array) -> Array:
    """A number that is not finite is a failure, and a failure has no numbers."""
    rows = np.arange(len(table))[:, None]
    # An infinite boundary is an answer: the call is never exercised.
    is_finite = (jnp.isfinite(table) | ((rows == Row.BOUNDARY) & (table > 0))).all(axis=0)
    status = table[Row.STATUS]
    status = jnp.where(is_finite | (status > 0), status, float(Status.NOT_CONVERGED))[None]
    table = jnp.where((status == 0) | np.isin(rows, CODES), table, jnp.nan)
    return jnp.where(rows == Row.STATUS, status, table)
