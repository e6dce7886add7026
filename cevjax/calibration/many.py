"""`calibrate_many`: a fit for each of any number of chains."""

import inspect
import io
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd

from cevjax.calibration.doubts import without_fit_warnings
from cevjax.calibration.result import Calibration
from cevjax.calibration.verb import calibrate
from cevjax.calibration.workers import Done, in_order
from cevjax.tables.chains.chain import Chain
from cevjax.tables.chains.parts import Part, split_chains
from cevjax.tables.chains.reader import read_chain


def calibrate_many(
    sources: Iterable[Any],
    executor: Executor | None = None,
    *,
    split: bool = False,
    ahead: int | None = None,
    **settings: Any,
) -> Iterator[Calibration | Exception]:
    """Yields, in order, each source's fit or the exception that stopped it.

    Sources are taken as they are needed, so memory does not grow with their number. A doubtful fit raises
    no warning here: read its `converged` and `warnings`.

    Args:
        sources: Chains, or whatever `read_chain` reads.
        executor: Any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. Its workers
            open the paths. By default, a process for each core.
        split: Whether each underlying and quote date in a file gets a fit of its own.
        ahead: How many fits may be begun and not yet yielded: by default 4 a process, or 32 on an executor.
        settings: The keywords of `calibrate`, for every chain.
    """
    inspect.signature(calibrate).bind(None, **settings)
    if settings.get("rate") is None:
        raise ValueError("a chain holds no interest rate; pass rate=0.05, or a table of rates")
    if not (ahead is None or (isinstance(ahead, Integral) and ahead > 0)):
        raise ValueError(f"ahead is {ahead!r}; expected a whole number, 1 or more")
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(f"expected an Executor, such as Dask's client.get_executor(); got {executor!r}")
    if isinstance(sources, str | os.PathLike | Chain | pd.DataFrame | dict | io.IOBase):
        sources = [sources]
    reading = {name: settings.get(name) for name in ("exercise", "calendar")}
    items = (item for source in sources for item in _items(source, split, reading))
    return in_order(partial(_fit, settings), items, executor, ahead)


def _items(source: Any, split: bool, reading: dict[str, Any]) -> Iterator[Any]:
    try:
        if split and not isinstance(source, Chain):
            yield from split_chains(source, **reading)
        else:  # An open file cannot be sent to a worker.
            yield read_chain(source, **reading) if hasattr(source, "seekable") else source
    except Exception as error:
        yield Done(error)


def _fit(settings: dict[str, Any], source: Any) -> Calibration:
    with without_fit_warnings():
        return calibrate(source.read() if isinstance(source, Part) else source, **settings)
