"""Runs a method on known values, on every core of a CPU, in blocks of one shape that compile once."""

import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, lru_cache, partial
from operator import call
from threading import Lock
from typing import Any

import jax
import numpy as np

from cevjax.core.fields import float64_enabled, has_float64
from cevjax.methods.method import Method
from cevjax.runtime.cache import program_folder
from cevjax.runtime.derivatives import Derivative
from cevjax.runtime.inputs import Inputs, Layout
from cevjax.runtime.kernel import Job, Picks, over_chunks, prepare, solve_first
from cevjax.runtime.programs import stored

_CHUNKS_PER_BLOCK = 16
_MAPPED_LANES = 256
_KERNELS_KEPT = 256  # each new volatility function brings its own


class Kernel:
    """A function compiled for float64 on first use, once, however many threads ask.

    `identity` holds everything that the function closes over.
    """

    def __init__(self, function: Callable, *identity: Any) -> None:
        self._function, self._identity, self._lock = function, (function, *identity), Lock()
        self._compiled: Any = None

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            if self._compiled is None:
                # A new thread is outside any transformation or mesh that the caller is in.
                with ThreadPoolExecutor(1) as fresh:
                    self._compiled = fresh.submit(self._compile, arguments).result()
        with nullcontext() if has_float64() else float64_enabled():
            return self._compiled(*arguments)

    def _compile(self, arguments: tuple) -> Any:
        with float64_enabled():
            function = self._function
            if (folder := program_folder()) is not None:
                function = stored(function, self._identity, arguments, folder)
            return jax.jit(function).lower(*arguments).compile()


@lru_cache(_KERNELS_KEPT)
def _solver(job: Job, layout: Layout, signature: tuple) -> Kernel:
    def cevjax_solve(picks: tuple, columns: jax.Array, shared: tuple, count: jax.Array) -> jax.Array:
        return solve_first(job, job.method.tuning.lanes, True, picks, Inputs(layout, columns, shared), count)

    return Kernel(cevjax_solve, job, layout)


@lru_cache(_KERNELS_KEPT)
def _mapper(function: Callable, setting: Hashable, layout: Layout, signature: tuple) -> Kernel:
    def cevjax_map(columns: jax.Array, shared: tuple, count: jax.Array) -> jax.Array:
        return over_chunks(
            jax.jit(partial(function, setting)), _MAPPED_LANES, Inputs(layout, columns, shared), count
        )

    return Kernel(cevjax_map, function, setting, layout)


def _in_block(kernel: Callable, lanes: int, inputs: Inputs, places: np.ndarray | slice) -> np.ndarray:
    columns, block = inputs.columns[:, places], np.zeros((len(inputs.columns), lanes * _CHUNKS_PER_BLOCK))
    count = columns.shape[1]
    block[:, :count] = columns
    return np.asarray(kernel(block, inputs.shared, np.array(count, np.int32)))[:, :count]


def map_columns(function: Callable, setting: Hashable, inputs: Inputs) -> np.ndarray:
    """function(setting, inputs), for a cheap function that treats each column alone."""
    kernel = _mapper(function, setting, inputs.layout, tuple(leaf.dtype for leaf in inputs.shared))
    width = _MAPPED_LANES * _CHUNKS_PER_BLOCK
    blocks = (slice(i, i + width) for i in range(0, inputs.count, width))
    return np.hstack(run_tasks([partial(_in_block, kernel, _MAPPED_LANES, inputs, x) for x in blocks]))


def _prepared(
    method: Method, derivatives: Sequence[Derivative], inputs: Inputs
) -> tuple[Kernel, Picks, Inputs]:
    job, picks, inputs = prepare(method, derivatives, inputs)
    signature = *map(len, picks), *(leaf.dtype for leaf in inputs.shared)
    return _solver(job, inputs.layout, signature), picks, inputs


def compile_together(methods: Sequence[Method], derivatives: Sequence[Derivative], inputs: Inputs) -> None:
    """Compile or load their kernels side by side, by running each on no contracts."""
    tasks = []
    for method in methods:
        kernel, picks, read = _prepared(method, derivatives, inputs)
        if not kernel.is_compiled:
            tasks.append(partial(_in_block, partial(kernel, picks), method.tuning.lanes, read, slice(0)))
    run_tasks(tasks)


def solve_due(
    method: Method, derivatives: Sequence[Derivative], inputs: Inputs, due: np.ndarray, table: np.ndarray
) -> None:
    """Write the method's answers into the columns of `table` that `due` lists."""
    lanes = method.tuning.lanes
    if len(due) > lanes and (effort := method.effort(inputs.taken(due).contracts)) is not None:
        due = due[np.argsort(-effort, kind="stable")]
    kernel, picks, inputs = _prepared(method, derivatives, inputs)

    def solve(chosen: np.ndarray) -> None:
        table[:, chosen] = _in_block(partial(kernel, picks), lanes, inputs, chosen)[: len(table)]

    # Part-filled blocks keep every core busy on a small batch.
    step = lanes * min(_CHUNKS_PER_BLOCK, max(1, len(due) // (3 * _cores() * lanes)))
    run_tasks([partial(solve, due[i : i + step]) for i in range(0, len(due), step)])


def run_tasks(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """Our kernels are too small for XLA to spread over the cores, so threads do that."""
    if len(tasks) <= 1 or _cores() == 1:
        return [task() for task in tasks]
    return list(_pool(_cores()).map(call, tasks))  # an error or an interrupt cancels the tasks still waiting


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "cevjax")
