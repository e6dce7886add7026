"""Error against time on the book, hard contracts included, for the default method and QuantLib's engines."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cevjax
from cevjax.methods.method import Accuracy
from experiments import quantlib
from experiments.benchmark.timing import Line, in_turns, micros, peer_run, seconds
from experiments.contracts import everyday, objects

_SAMPLED = 50  # errors are taken on one contract in this many
_TIMED_GRIDS = 30  # contracts a round: a grid's time does not depend on the contract
_PERCENTILE = 95
_BLOWN_UP = 0.01  # an error at which a peer's price is left out, in its favour


class Point(NamedTuple):
    engine: str
    setting: str
    error: float
    clock: Callable[[], float]  # seconds per option


def _error(prices: Any, reference: Any, sample: pd.DataFrame, most: float = np.inf) -> float:
    """A failure counts as an infinite error. Errors above `most` are left out."""
    errors = abs(np.asarray(prices) - np.asarray(reference)) / np.maximum(sample.spot, sample.strike)
    errors = errors.fillna(np.inf)
    return float(np.percentile(errors[errors <= most], _PERCENTILE, method="higher"))


def _peer(build: Callable[[Any], Any], table: pd.DataFrame) -> tuple[np.ndarray, float]:
    return peer_run([build(row) for row in table.itertuples()])


def _points(book: pd.DataFrame, sample: pd.DataFrame) -> Iterator[Point]:
    def ours(accuracy: Accuracy, reference: Any) -> Point:
        pricing = partial(cevjax.price, *objects(book), cevjax.Auto(accuracy))
        error = _error(np.asarray(pricing())[: len(sample)], reference, sample)
        return Point("cevjax", accuracy, error, lambda: seconds(pricing) / len(book))

    def theirs(engine: str, setting: str, build: Callable, reference: Any, timed: pd.DataFrame) -> Point:
        error = _error(_peer(build, sample)[0], reference, sample, _BLOWN_UP)
        return Point(f"QuantLib {engine}", setting, error, lambda: _peer(build, timed)[1])

    # By another method than the one that prices nearly all of the book, and finer than the one for the rest.
    converged = cevjax.price(*objects(sample), cevjax.FixedGrid("high").refined())
    for accuracy in get_args(Accuracy):
        yield ours(accuracy, converged)
    for size in (100, 200, 400):
        build = partial(quantlib.finite_differences, size=size)
        yield theirs("finite differences", f"{size} x {size}", build, converged, sample.head(_TIMED_GRIDS))
    black_scholes, _ = _peer(partial(quantlib.fixed_point, scheme="highPrecisionScheme"), sample)
    for scheme in ("fast", "accurate"):
        build = partial(quantlib.fixed_point, scheme=f"{scheme}Scheme")
        yield theirs("QdFp, with alpha set to 0", scheme, build, black_scholes, sample)


def error_against_time(count: int, picture: Path) -> Iterator[Line]:
    book = everyday(count)
    points = list(_points(book, book.head(max(count // _SAMPLED, 1))))
    table = pd.DataFrame(points).assign(seconds=in_turns(*(point.clock for point in points), rounds=3))
    picture.parent.mkdir(parents=True, exist_ok=True)
    _figure(table, count).savefig(picture, dpi=110)
    for point, taken in zip(points, table.seconds, strict=True):
        yield Line(f"{point.engine}, {point.setting}", f"{micros(taken)}, error {point.error:.1e}")


def _figure(table: pd.DataFrame, count: int) -> Figure:
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for engine, rows in table.groupby("engine", sort=False):
        places = rows.seconds * 1e6, rows.error
        axes.loglog(*places, "o-" if engine == "cevjax" else "s--", label=engine)
        for setting, x, y in zip(rows.setting, *places, strict=True):
            axes.annotate(setting, (x, y), xytext=(5, 4), textcoords="offset points", fontsize=8)
    axes.set(
        title=f"{count:,} unrelated American options",
        xlabel=f"Time per option (µs); cevjax on {os.cpu_count()} cores, QuantLib on one",
        ylabel=f"{_PERCENTILE}th-percentile error / max(spot, strike)",
    )
    axes.margins(0.14, 0.1)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="lower right")
    return figure
