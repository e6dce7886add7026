"""Work spread over the cores. Our kernels are too small for XLA to do that itself."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import chain, islice
from typing import TypeVar

import jax

from cevjax.runtime.placement import default_device

Result = TypeVar("Result")
_AHEAD = 24  # tasks that may wait for a core


def run_tasks(tasks: Iterable[Callable[[], Result]]) -> list[Result]:
    """Each task's result. Later tasks are drawn while the first run.

    A task must not call this itself, since it would wait for its own thread.
    """
    rest = iter(tasks)
    first = list(islice(rest, 2))
    if len(first) <= 1 or cores() == 1:
        return [task() for task in chain(first, rest)]
    device = default_device()  # a thread does not inherit it

    def run(task: Callable[[], Result]) -> Result:
        with jax.default_device(device):
            return task()

    results: list[Result] = []
    started: deque[Future[Result]] = deque()
    try:
        for task in chain(first, rest):
            started.append(_pool(cores()).submit(run, task))
            if len(started) > cores() + _AHEAD:
                results.append(started.popleft().result())
        return results + [future.result() for future in started]
    finally:  # after an error or an interrupt
        for future in started:
            future.cancel()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "cevjax")
