"""Work spread over the cores. Our kernels are too small for XLA to do that itself."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax

from cevjax.runtime.placement import default_device

Result = TypeVar("Result")


def run_tasks(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Each task's result. A task must not call this itself, since it would wait for its own thread."""
    if len(tasks) <= 1 or cores() == 1:
        return [task() for task in tasks]
    device = default_device()  # a thread does not inherit it

    def run(task: Callable[[], Result]) -> Result:
        with jax.default_device(device):
            return task()

    return list(_pool(cores()).map(run, tasks))  # an error or an interrupt cancels the tasks still waiting


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "cevjax")
