"""An eager call of an `ArrayMethod`. A new model compiles only its sampling; the solve's kernel is shared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.methods.array_method import ArrayMethod, taken
from cevjax.pricing.inputs import Inputs
from cevjax.pricing.stage import Job, rows_of
from cevjax.pricing.table import with_failures_marked
from cevjax.runtime.derivatives import Picks
from cevjax.runtime.kernel import Kernel

_MOST_SAMPLES = 5_000_000  # of a model, for one chunk


def is_stepwise(job: Job) -> bool:
    """Values are, and the gradient of one of them. Other derivatives take one program for the whole."""
    is_gradient = [step.is_reverse and len(step.of) == 1 for step in job.steps] == [True]
    return (
        isinstance(job.method, ArrayMethod) and job.method.tuning.lanes > 1 and (is_gradient or not job.steps)
    )


@np.errstate(all="ignore")  # as in a kernel, what overflows on a branch not taken is harmless
def solve_stepwise(job: Job, picks: Picks, inputs: Inputs) -> np.ndarray | None:
    """The table of some whole chunks, or None if their samples would take too much memory."""
    method, lanes = job.method, job.method.tuning.lanes
    assert isinstance(method, ArrayMethod)
    chunks = inputs.count // lanes
    fixed = method.outline(inputs.contracts, partial(_by_chunks, chunks))
    if method.sample_count(fixed) > _MOST_SAMPLES * chunks:
        return None
    tables, sample = [], Kernel(type(method).sample, type(method)())
    for i, (posed, with_model) in enumerate(_split(chunks, method.pose(inputs.contracts, fixed))):
        if not job.steps:
            tables.append(np.asarray(Kernel(_solve, method)(posed, sample(with_model))))
            continue
        (step,), chunk = job.steps, inputs.taken(np.arange(i * lanes, (i + 1) * lanes))
        table, adjoint = Kernel(_solve_with_adjoint, method, step.of[0])(posed, sample(with_model))
        own = taken(fixed, slice(i * lanes, (i + 1) * lanes))
        gradient = Kernel(_pull_back, method, step.varied)(chunk, own, adjoint)
        tables.append(np.concatenate([table, np.asarray(gradient)[picks[0]]]))
    return np.asarray(with_failures_marked(np.hstack(tables)))


def _split(chunks: int, arrays: Any) -> list[Any]:
    """The last leaf is an array, which tells how many lanes there are."""
    lanes = jax.tree.leaves(arrays)[-1].shape[-1] // chunks
    return [taken(arrays, slice(i * lanes, (i + 1) * lanes)) for i in range(chunks)]


def _by_chunks(
    chunks: int, function: Callable[..., Any], *arrays: Any, settings: tuple = (), rows: int | None = None
) -> Any:
    kernel = Kernel(function, *settings)
    results = [kernel(*chunk) for chunk in _split(chunks, arrays)]
    return jax.tree.map(lambda *parts: np.concatenate([np.asarray(x)[:rows] for x in parts], -1), *results)


def _solve(method: ArrayMethod, posed: Any, sampled: Any) -> Array:
    return jnp.concatenate(rows_of(method, method.solve(posed, sampled)))


def _solve_with_adjoint(method: ArrayMethod, row: int, *arrays: Any) -> tuple[Array, Any]:
    """The table, and the gradient of that row in each of the arrays."""

    def total(arrays: tuple) -> tuple[Array, Array]:
        rows = rows_of(method, method.solve(*arrays))
        return rows[row].sum(), jnp.concatenate(rows)

    adjoint, table = eqx.filter_grad(total, has_aux=True)(arrays)
    return table, adjoint


def _pull_back(
    method: ArrayMethod, varied: tuple[int, ...], chunk: Inputs, fixed: Any, adjoint: Any
) -> Array:
    """A row for each entry of the varied leaves. A shared leaf is copied, so that each lane has its own."""
    leaves = dict(enumerate(chunk.layout.leaves(chunk.columns, chunk.shared)))

    def arrays(moved: dict[int, Array]) -> Any:
        contracts = chunk.layout.contracts(list((leaves | moved).values())).shifted()
        posed, with_model = method.pose(contracts, fixed)
        return eqx.filter((posed, method.sample(with_model)), eqx.is_inexact_array)

    start = {i: jnp.broadcast_to(leaves[i], (chunk.count, *leaves[i].shape[1:])) for i in varied}
    (parts,) = jax.vjp(arrays, start)[1](adjoint)
    return jnp.concatenate([parts[i].reshape(chunk.count, -1).T for i in varied])
