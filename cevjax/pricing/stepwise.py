"""An eager call of an `ArrayMethod`. A new model compiles only its sampling; the solve's kernel is shared."""

from collections.abc import Callable
from dataclasses import dataclass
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
    run = _ByChunks(inputs.count // lanes)
    fixed = method.outline(inputs.contracts, run)
    if method.sample_count(fixed) > _MOST_SAMPLES * run.chunks:
        return None
    sample = Kernel(type(method).sample, type(method)())
    solve = Kernel(_solve_with_adjoint, method, job.steps[0].of[0]) if job.steps else Kernel(_solve, method)
    if run.has_stood_in:  # only the shapes are right, which is enough to start the longest compilation
        posed, with_model = _split(run.chunks, method.pose(inputs.contracts, fixed))[0]
        solve.prepare(posed, sample(with_model))
        fixed = method.outline(inputs.contracts, run)
    tables = []
    for i, (posed, with_model) in enumerate(_split(run.chunks, method.pose(inputs.contracts, fixed))):
        arrays = posed, sample(with_model)
        if not job.steps:
            tables.append(np.asarray(solve(*arrays)))
            continue
        own, pull_back = slice(i * lanes, (i + 1) * lanes), Kernel(_pull_back, method, job.steps[0].varied)
        chunk = inputs.with_columns(inputs.columns[:, own]), taken(fixed, own)
        if i == 0:
            pull_back.prepare(*chunk, eqx.filter(arrays, eqx.is_inexact_array))
        table, adjoint = solve(*arrays)
        tables.append(np.concatenate([table, np.asarray(pull_back(*chunk, adjoint))[picks[0]]]))
    return np.asarray(with_failures_marked(np.hstack(tables)))


def _split(chunks: int, arrays: Any) -> list[Any]:
    """The last leaf is an array, which tells how many lanes there are."""
    lanes = jax.tree.leaves(arrays)[-1].shape[-1] // chunks
    return [taken(arrays, slice(i * lanes, (i + 1) * lanes)) for i in range(chunks)]


@dataclass
class _ByChunks:
    """The `run` of `ArrayMethod.outline`. It takes a stand-in once, sooner than wait for the compiler."""

    chunks: int
    has_stood_in: bool = False

    def __call__(
        self,
        function: Callable,
        *arrays: Any,
        settings: tuple = (),
        rows: int | None = None,
        like: Any = None,
    ) -> Any:
        kernel, chunks = Kernel(function, *settings), _split(self.chunks, arrays)
        if like is not None and not self.has_stood_in and not kernel.prepare(*chunks[0]):
            self.has_stood_in = True
            return like
        results = [kernel(*chunk) for chunk in chunks]
        return jax.tree.map(
            lambda *parts: np.concatenate([np.asarray(x)[:rows] for x in parts], -1), *results
        )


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
