"""Runs a function on a stream of items, in order, in worker processes or on any executor."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from itertools import chain
from typing import Any, NamedTuple

from tqdm import tqdm

_WORKER_BYTES = 1.5e9  # a fit of a large chain, with its compiled kernels
_AHEAD = 32  # on an executor whose size is not known


class Done(NamedTuple):
    """An item that needs no work."""

    result: Any


def in_order(
    function: Callable[[Any], Any], items: Iterable[Any], executor: Executor | None, ahead: int | None = None
) -> Generator[Any, None, None]:
    """Each item's result, or the exception that it raised. At most `ahead` are begun and not yet yielded."""
    items, own = iter(items), None
    if executor is None:
        first: list[Any] = []
        count, most = 0, _most_workers()
        while count < most and (item := next(items, first)) is not first:
            first.append(item)
            count += not isinstance(item, Done)
        items = chain(_draining(first), items)
        if count <= 1:
            yield from (item.result if isinstance(item, Done) else _outcome(function, item) for item in items)
            return
        executor = own = _Processes(count)
        ahead = ahead or 4 * count

    def submit(item: Any) -> Future:
        future: Future = Future()
        try:
            if not isinstance(item, Done):
                return executor.submit(_portable_outcome, function, item)
            future.set_result(item.result)
        except (TypeError, pickle.PicklingError) as error:  # some executors pickle at once
            future.set_exception(error)
        return future

    def collect(item: Any, future: Future) -> Any:
        if own is not None and isinstance(future.exception(), BrokenExecutor):
            future = submit(item)  # a worker that dies takes the others' items with it
        return future.exception() or future.result()

    waiting: deque[tuple[Any, Future]] = deque()
    try:
        for item in items:
            waiting.append((item, submit(item)))
            while waiting and (len(waiting) >= (ahead or _AHEAD) or waiting[0][1].done()):
                yield collect(*waiting.popleft())
        while waiting:
            yield collect(*waiting.popleft())
    finally:
        if own is not None:
            own.shutdown()
        else:
            for _, future in waiting:
                future.cancel()


def _draining(items: list[Any]) -> Iterator[Any]:
    while items:
        yield items.pop(0)


def _outcome(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return function(item)
    except Exception as error:
        return error


def _portable_outcome(function: Callable[[Any], Any], item: Any) -> Any:
    """An exception that cannot be unpickled would break the pool, so a plain one stands in."""
    if isinstance(outcome := _outcome(function, item), Exception):
        try:
            pickle.loads(pickle.dumps(outcome))
        except Exception:
            return (ValueError if isinstance(outcome, ValueError) else RuntimeError)(str(outcome))
    return outcome


def _most_workers() -> int:
    import loky

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 1e15
    return max(1, int(min(loky.cpu_count(), memory / _WORKER_BYTES)))


class _Processes(Executor):
    """Starts again if a worker dies. Unlike Python's, loky's workers do not rerun the caller's script."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._start()

    def _start(self) -> None:
        import loky

        from cevjax.runtime.cache import cache_folder  # late, so that a worker starts without JAX

        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        # Each would otherwise claim most of a GPU's memory.
        settings = {"CEVJAX_CACHE_DIR": str(cache_folder() or ""), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self._pool = loky.ProcessPoolExecutor(
            self._count, initializer=_follow_parent, initargs=(os.getpid(),), env=threads | settings
        )

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Future:
        try:
            return self._pool.submit(function, *arguments, **keywords)
        except BrokenExecutor:
            self._start()
            return self._pool.submit(function, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait, kill_workers=True)


def _follow_parent(parent: int) -> None:
    """The parent handles an interrupt, and its workers end if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed worker would leak
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:  # On Windows a launcher may stand between them.
        threading.Thread(target=watch, daemon=True).start()
