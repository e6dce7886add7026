"""Runs a method on known values, on every core of a CPU, in blocks of one shape that compile once."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from threading import Lock
from typing import Any

import jax
import numpy as np

from cevjax.fields import float64_enabled
from cevjax.methods.method import Method
from cevjax.runtime.derivatives import Derivative
from cevjax.runtime.inputs import Inputs, Layout
from cevjax.runtime.kernel import Job, prepare, solve_first

_CHUNKS_PER_BLOCK = 16
_KERNELS_KEPT = 256  # each new volatility function brings its own


class _Kernel:
    """A function compiled for float64 on first use, once, however many threads ask."""

    def __init__(self, function: Callable) -> None:
        self._function, self._lock = function, Lock()
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> np.ndarray:
        with self._lock:
            if self._compiled is None:
                # A new thread is outside any transformation or mesh that the caller is in.
                with ThreadPoolExecutor(1) as fresh:
                    self._compiled = fresh.submit(self._compile, arguments).result()
        with float64_enabled():
            return np.asarray(self._compiled(*arguments))

    def _compile(self, arguments: tuple) -> Any:
        with float64_enabled():
            return jax.jit(self._function).lower(*arguments).compile()


@lru_cache(_KERNELS_KEPT)
def _kernel(job: Job, layout: Layout, signature: tuple) -> _Kernel:
    def cevjax_block(picks: tuple, columns: jax.Array, shared: tuple, count: jax.Array) -> jax.Array:
        return solve_first(job, job.method.tuning.lanes, True, picks, Inputs(layout, columns, shared), count)

    return _Kernel(cevjax_block)


def solve_due(
    method: Method, derivatives: Sequence[Derivative], inputs: Inputs, is_due: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """`table`, with the method's answers written into the columns that are due."""
    if not len(due := np.flatnonzero(is_due)):
        return table
    if len(due) > (lanes := method.tuning.lanes) and (effort := method.effort(inputs.contracts)) is not None:
        due = due[np.argsort(-effort[due], kind="stable")]
    job, picks, inputs = prepare(method, derivatives, inputs)
    kernel = _kernel(job, inputs.layout, (*map(len, picks), *(leaf.dtype for leaf in inputs.shared)))

    def solve(chosen: np.ndarray) -> None:
        block = np.zeros((len(inputs.columns), lanes * _CHUNKS_PER_BLOCK))
        block[:, : len(chosen)] = inputs.columns[:, chosen]
        solved = kernel(picks, block, inputs.shared, np.int32(len(chosen)))
        table[:, chosen] = solved[: len(table), : len(chosen)]

    # Part-filled blocks keep every core busy on a small batch.
    step = lanes * min(_CHUNKS_PER_BLOCK, max(1, len(due) // (3 * _cores() * lanes)))
    run_tasks([partial(solve, due[i : i + step]) for i in range(0, len(due), step)])
    return table


def run_tasks(tasks: Sequence[Callable[[], None]]) -> None:
    """XLA runs each of our kernels on one core, so threads supply the rest."""
    if len(tasks) == 1 or _cores() == 1:
        for task in tasks:
            task()
    else:  # an error or an interrupt cancels the tasks still waiting
        list(_pool(_cores()).map(lambda task: task(), tasks))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "cevjax")
