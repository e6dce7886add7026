"""One BLAS thread during a fit.

The matrices are small. After each product the idle threads of NumPy's BLAS and of SciPy's spin for a while,
and take the cores from each other and from the pricer.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

_lock, _limit, _fits = Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so of fits in several threads it is the last to end that lifts it."""
    from threadpoolctl import threadpool_limits  # late, since its import sets an environment variable

    global _fits
    with _lock:
        if not _fits:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if not _fits:
                _limit.close()
