"""The warning that a fit should not be used, and how `calibrate_many` and the commands hold it back."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class FitWarning(RuntimeWarning):
    """The fitted parameters should not be used as they stand."""


# Python's own filters are shared by all threads, so they cannot be changed for one fit.
_IS_QUIET = ContextVar("is_quiet", default=False)


@contextmanager
def without_fit_warnings() -> Iterator[None]:
    """For a caller that reports them itself."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


def warn_of(doubt: str) -> None:
    if not _IS_QUIET.get():
        warnings.warn(doubt, FitWarning, stacklevel=3)
