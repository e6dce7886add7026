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
def chunk_solves(job: Job, picks: Picks, inputs: Inputs) -> list[Callable[[], np.ndarray]] | None:
    """For each of some whole chunks, a call that gives its table. None if samples would be too many."""
    method, lanes = job.method, job.method.tuning.lanes
    assert isinstance(method, ArrayMethod)
    chunks = inputs.count // lanes
    fixed = method.outline(inputs.contracts, partial(_by_chunks, chunks))
    if method.sample_count(fixed) * _lanes_of(fixed) > _MOST_SAMPLES * chunks:
        return None
    # Neither depends on the stage, so all stages share their kernels.
    place, sample = (Kernel(step, type(method)()) for step in (type(method).mesh, type(method).sample))
    parts = _split(chunks, method.pose(inputs.contracts, fixed))
    if job.steps:
        solve = Kernel(_solve_with_adjoint, method, job.steps[0].of[0])
        pull_back = Kernel(_pull_back, method, job.steps[0].varied)
    else:
        solve = Kernel(_solve, method)

    survey, with_model, posed = parts[0]
    if not place.prepare(survey):  # the longest compilation need not wait for this one
        solve.prepare(posed, sample(with_model, method.blank_mesh(survey)))

    def solved(i: int) -> np.ndarray:
        survey, with_model, posed = parts[i]
        mesh = place(survey)
        sampled = sample(with_model, mesh)
        if not job.steps:
            return np.asarray(solve(posed, sampled))
        own = slice(i * lanes, (i + 1) * lanes)
        chunk = inputs.with_columns(inputs.columns[:, own]), taken(fixed, own), mesh
        if i == 0:  # it compiles while the march does
            pull_back.prepare(*chunk, eqx.filter((posed, sampled), eqx.is_inexact_array))
        table, adjoint = solve(posed, sampled)
        return np.concatenate([table, np.asarray(pull_back(*chunk, adjoint))[picks[0]]])

    return [partial(solved, i) for i in range(chunks)]


def _lanes_of(arrays: Any) -> int:
    """The last leaf is an array with its lanes last."""
    return jax.tree.leaves(arrays)[-1].shape[-1]


def _split(chunks: int, arrays: Any) -> list[Any]:
    lanes = _lanes_of(arrays) // chunks
    return [taken(arrays, slice(i * lanes, (i + 1) * lanes)) for i in range(chunks)]


def _by_chunks(chunks: int, function: Callable, *arrays: Any, rows: int | None = None) -> Any:
    """The `run` of `ArrayMethod.outline`."""
    results = [Kernel(function)(*chunk) for chunk in _split(chunks, arrays)]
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
    method: ArrayMethod, varied: tuple[int, ...], chunk: Inputs, fixed: Any, mesh: Any, adjoint: Any
) -> Array:
    """A row for each entry of the varied leaves. A shared leaf is copied, so that each lane has its own."""
    leaves = dict(enumerate(chunk.layout.leaves(chunk.columns, chunk.shared)))

    def arrays(moved: dict[int, Array]) -> Any:
        contracts = chunk.layout.contracts(list((leaves | moved).values())).shifted()
        _, with_model, posed = method.pose(contracts, fixed)
        return eqx.filter((posed, method.sample(with_model, mesh)), eqx.is_inexact_array)

    start = {i: jnp.broadcast_to(leaves[i], (chunk.count, *leaves[i].shape[1:])) for i in varied}
    (parts,) = jax.vjp(arrays, start)[1](adjoint)
    return jnp.concatenate([parts[i].reshape(chunk.count, -1).T for i in varied])
