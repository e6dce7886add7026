"""Tells a person who is waiting that the wait is for the compiler."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Lock, Timer

PATIENCE = 3.0  # seconds
_PAUSE = 5.0  # compilations that follow one another within this many seconds are one wait
_LINE = "cevjax: compiling, which can take a minute; later calls of this kind skip it"


class _Wait:
    """Compilations that overlap or follow closely, for which one line is enough."""

    def __init__(self) -> None:
        self.waiters, self.began, self.ended, self.is_told = 0, 0.0, -_PAUSE - 1, False
        self.lock = Lock()

    def enter(self) -> float:
        """The seconds until the line is due."""
        with self.lock:
            now = time.monotonic()
            if not self.waiters:
                if now - self.ended > _PAUSE:
                    self.began, self.is_told = now, False
                else:
                    self.began += now - self.ended
            self.waiters += 1
            return self.began + PATIENCE - now

    def leave(self) -> None:
        with self.lock:
            self.waiters, self.ended = self.waiters - 1, time.monotonic()

    def tell(self) -> None:
        with self.lock:
            is_due, self.is_told = not self.is_told, True
        if is_due:
            print(_LINE, file=sys.stderr, flush=True)


_wait = _Wait()


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    with suppress(AttributeError, ValueError):  # it may be missing, closed, or a logger's stand-in
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    return False


@contextmanager
def compiling() -> Iterator[None]:
    """Around a wait for the compiler."""
    if not _is_watched():
        yield
        return
    timer = Timer(_wait.enter(), _wait.tell)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _wait.leave()
