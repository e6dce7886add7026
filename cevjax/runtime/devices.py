"""Runs a method inside a compiled program, where the arrays never leave their devices."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from cevjax.methods.method import Method
from cevjax.runtime.derivatives import Derivative
from cevjax.runtime.inputs import Inputs
from cevjax.runtime.kernel import Job, prepare, solve_all, solve_first

_MEMORY_SHARE = 1 / 8  # of a device, for one chunk's scratch
_ASSUMED_MEMORY = 8 * 2**30  # of a device that does not say, or is not here
_BYTES_PER_DERIVATIVE = 6  # for each byte of a plain solve
_MOST_COSTLY_LANES = 4096  # a chunk of a costly method takes as long with one contract due as with all


def solve_due(
    on_cpu: bool,
    method: Method,
    derivatives: Sequence[Derivative],
    inputs: Inputs,
    is_due: Array,
    table: Array,
) -> Array:
    """`table`, with the method's answers in the columns that are due."""
    effort = method.effort(inputs.contracts)
    job, picks, inputs = prepare(method, derivatives, inputs)
    lanes = method.tuning.lanes if on_cpu else accelerator_lanes(job, inputs.count, _device_memory())
    if method.tuning.is_cheap and not on_cpu:
        return jnp.where(is_due[None], solve_all(job, lanes, picks, inputs)[: len(table)], table)
    if effort is None:
        (order,) = jnp.nonzero(is_due, size=inputs.count)
        place = jnp.cumsum(is_due) - 1
    else:
        order = jnp.argsort(jnp.where(is_due, jnp.nan_to_num(effort), jnp.inf))
        place = jnp.zeros_like(order).at[order].set(jnp.arange(inputs.count, dtype=order.dtype))
    solved = solve_first(job, lanes, on_cpu, picks, inputs.taken(order), is_due.sum(dtype=jnp.int32))
    return jnp.where(is_due[None], solved[: len(table), place], table)


def accelerator_lanes(job: Job, count: int, memory: int) -> int:
    """The whole batch if it fits, or else the fewest equal chunks that do."""
    tuning = job.method.tuning
    most = max(
        1, int(memory * _MEMORY_SHARE) // (tuning.bytes_per_lane * _BYTES_PER_DERIVATIVE ** len(job.steps))
    )
    chunks = -(-count // (most if tuning.is_cheap else min(most, _MOST_COSTLY_LANES)))
    return -(-count // chunks)


def _device_memory() -> int:
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))


def split_over(
    mesh: Mesh | AbstractMesh | None, solve: Callable[..., Array], inputs: Inputs, *tables: Array
) -> Array:
    """solve(inputs, *tables), with an equal share of the columns on each device of the mesh."""
    if mesh is None:
        return solve(inputs, *tables)
    by_column, padding = PartitionSpec(None, mesh.axis_names), ((0, 0), (0, -inputs.count % mesh.size))
    # NaN is invalid input, which no method is asked to solve.
    padded = [jnp.pad(matrix, padding, constant_values=jnp.nan) for matrix in (inputs.columns, *tables)]
    table = jax.shard_map(
        lambda shared, matrices: solve(Inputs(inputs.layout, matrices[0], shared), *matrices[1:]),
        mesh=mesh,
        in_specs=(PartitionSpec(), by_column),
        out_specs=by_column,
        check_vma=False,
    )(inputs.shared, padded)
    return table[:, : inputs.count]
