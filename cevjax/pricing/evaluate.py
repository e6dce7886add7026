"""Evaluation of a batch as one JAX primitive.

Being a primitive lets `vmap` and `grad` reach an eager call's routing and kernels whenever the values are
known. Only `jit` compiles all the stages into one program.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cevjax.core.fields import Field, is_traced
from cevjax.pricing.batch import Batch
from cevjax.pricing.devices import route_on_devices
from cevjax.pricing.host import compile_on_host, route_on_host
from cevjax.pricing.inputs import Inputs, Layout
from cevjax.pricing.request import Request
from cevjax.pricing.table import CODES, Table, row_names
from cevjax.runtime import placement
from cevjax.runtime.derivatives import Derivative
from cevjax.runtime.isolation import times
from cevjax.runtime.notice import compiling

_SLAB = 65_536  # contracts routed at a time on the host, which bounds the memory
_WATCHED_SLAB = 8_192  # the same between updates of a progress bar

_evaluate_p = Primitive("cevjax_evaluate")


def evaluate(request: Request, batch: Batch, progress: bool = False) -> Table:
    """The request's rows. NumPy in and on a CPU, NumPy out."""
    if is_traced(batch.leaves):
        request = request.within_reach(batch)
    names = row_names(batch.layout, request.derivatives)
    return Table([names[row] for row in request.rows], _rows(request, batch, progress))


def compile_ahead(request: Request, batch: Batch) -> None:
    """Lets a later `evaluate` of NumPy inputs wait less for the compiler, if it runs on a CPU."""
    if placement.is_on_cpu(batch.leaves):
        with jax.default_device(placement.chosen_devices(batch.leaves)[0]):
            compile_on_host(request, Inputs.of(batch.layout, batch.leaves, batch.shape))


def _rows(request: Request, batch: Batch, progress: bool = False) -> Field:
    """With the batch's shape as trailing axes."""
    if is_traced(batch.leaves):
        return _evaluate_p.bind(*batch.leaves, request=request, layout=batch.layout)
    if placement.spans_processes(batch.leaves):
        return _compiled(request, batch.layout, *batch.leaves)
    if not math.prod(batch.shape):
        return np.zeros((len(request.rows), *batch.shape))
    if not placement.is_on_cpu(batch.leaves):
        return placement.beside(batch, _on_accelerators(request, batch))
    with jax.default_device(placement.chosen_devices(batch.leaves)[0]):
        return placement.beside(batch, _on_host(request, batch, progress))


def _on_accelerators(request: Request, batch: Batch) -> Array:
    mesh, leaves = placement.for_accelerators(batch.leaves)
    inputs = Inputs.of(batch.layout, leaves, batch.shape)
    # Few sizes, so that a new batch seldom compiles. NaN is invalid input, which no method is asked to solve.
    padding = (0, 0), (0, max(64, 1 << (inputs.count - 1).bit_length()) - inputs.count)
    padded = inputs.with_columns(jnp.pad(inputs.columns, padding, constant_values=jnp.nan))
    table = route_on_devices(request, False, mesh, padded)
    return table[np.array(request.rows), : inputs.count].reshape(-1, *batch.shape)


def _on_host(request: Request, batch: Batch, progress: bool) -> np.ndarray:
    inputs = Inputs.of(batch.layout, [np.asarray(leaf) for leaf in batch.leaves], batch.shape)
    rows, step = request.rows, _WATCHED_SLAB if progress else _SLAB
    result = np.empty((len(rows), inputs.count))
    with _progress_bar(inputs.count) if progress else nullcontext() as bar:
        for start in range(0, inputs.count, step):
            slab = inputs.with_columns(inputs.columns[:, start : start + step])
            result[:, start : start + step] = route_on_host(request, slab)[rows]
            if bar is not None:
                bar.update(slab.count)
    return result.reshape(len(rows), *batch.shape)


def _progress_bar(count: int) -> Any:
    from tqdm import tqdm

    return tqdm(total=count, unit=" contracts", unit_scale=True)


def _run(*leaves: Any, request: Request, layout: Layout) -> Array:
    return jnp.asarray(_rows(request, Batch.of(layout, leaves)), float)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(request: Request, layout: Layout, *leaves: Array) -> Array:
    return _evaluate_p.bind(*leaves, request=request, layout=layout)


def _shape(*leaves: Any, request: Request, layout: Layout) -> Any:
    return placement.result_type(Batch.of(layout, leaves), len(request.rows))


def _lower(on_cpu: bool, context: Any, *operands: Any, request: Request, layout: Layout) -> Any:
    mesh = placement.mesh_in_program(context)

    def program(*leaves: Array) -> Array:
        shape = Batch.of(layout, leaves).shape
        if not math.prod(shape):
            return jnp.zeros((len(request.rows), *shape))
        table = route_on_devices(request, on_cpu, mesh, Inputs.of(layout, leaves, shape))
        return table[np.array(request.rows)].reshape(-1, *shape)

    lower = mlir.lower_fun(placement.with_automatic_axes(program, context), multiple_results=False)
    with compiling():
        return lower(context, *operands)


def _batch(leaves: Sequence[Array], axes: Sequence[int | None], *, request: Request, layout: Layout) -> tuple:
    """The mapped axis becomes the batch's first."""
    ranks = [
        x.ndim - len(slot.shape) - (axis is not None)
        for x, slot, axis in zip(leaves, layout.slots, axes, strict=True)
    ]
    aligned = [
        x if axis is None else jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 1 + max(ranks) - rank))
        for x, axis, rank in zip(leaves, axes, ranks, strict=True)
    ]
    slots = tuple(
        slot if axis is None else slot._replace(is_shared=False)
        for slot, axis in zip(layout.slots, axes, strict=True)
    )
    return _evaluate_p.bind(*aligned, request=request, layout=Layout(layout.structure, slots)), 1


def differentiated(request: Request, batch: Batch, by: tuple[int, ...]) -> tuple[Array, Array]:
    """The request's rows, and their numbers' derivatives with shape (entries of `by`, numbers, *batch)."""
    slots = [batch.layout.slots[leaf] for leaf in by]
    if any(slot.traits.is_event_size for slot in slots):
        batch = batch.counting_every_event()
    longer = request.with_derivative(batch.layout, Derivative(request.numbers, by))
    table = jnp.asarray(_rows(longer, batch), float)
    numbers, slopes, codes = jnp.split(table, [len(request.numbers), len(table) - len(CODES)])
    entries = sum(slot.size for slot in slots)
    return jnp.concatenate([numbers, codes]), slopes.reshape(entries, *numbers.shape)


def chain_rule(batch: Batch, slopes: Array, tangents: dict[int, Array]) -> Array:
    """The sum of slope times tangent over the entries of the leaves that `tangents` holds, in order."""
    total, first = jnp.zeros_like(slopes[0]), 0
    for leaf, tangent in tangents.items():
        slot = batch.layout.slots[leaf]
        leading = tangent.shape[: tangent.ndim - len(slot.shape)]
        entries = tangent.astype(slopes.dtype).reshape(
            *(1,) * (slopes.ndim - 1 - len(leading)), *leading, slot.size
        )
        total += times(slopes[first : first + slot.size], jnp.moveaxis(entries, -1, 0)).sum(axis=0)
        first += slot.size
    return total


def moving_leaves(layout: Layout, tangents: Sequence[Any], zero: type) -> dict[int, Array]:
    """The tangents that can move a price, by leaf. `zero` is the type that stands for none."""
    return {
        i: tangent
        for i, (slot, tangent) in enumerate(zip(layout.slots, tangents, strict=True))
        if slot.size and not isinstance(tangent, zero) and not slot.traits.is_code
    }


def _jvp(leaves: Sequence[Array], tangents: Sequence[Any], *, request: Request, layout: Layout) -> tuple:
    """Each contract's partial derivatives come with its solve, and then serve either mode."""
    batch = Batch.of(layout, leaves)
    if not (moving := moving_leaves(layout, tangents, ad.Zero)):
        table = _evaluate_p.bind(*leaves, request=request, layout=layout)
        return table, jnp.zeros_like(table)
    table, slopes = differentiated(request, batch, tuple(moving))
    change = chain_rule(batch, slopes, moving)
    return table, jnp.pad(change, [(0, len(CODES))] + [(0, 0)] * len(batch.shape))


_evaluate_p.def_impl(_run)
_evaluate_p.def_abstract_eval(_shape)
mlir.register_lowering(_evaluate_p, partial(_lower, False))
mlir.register_lowering(_evaluate_p, partial(_lower, True), platform="cpu")
batching.primitive_batchers[_evaluate_p] = _batch
ad.primitive_jvps[_evaluate_p] = _jvp
