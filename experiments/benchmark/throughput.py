"""Warm time per contract."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

import cevjax
from experiments.benchmark.timing import Line, in_turns, in_units, micros, seconds, unit_seconds
from experiments.benchmark.workloads import Call, Workload
from experiments.contracts import everyday

_ROUNDS = 5
_TIMES, _LOG_MONEYNESS = np.linspace(0, 3, 15), np.linspace(-1.5, 1.5, 20)  # of a table of volatilities


def warm(workload: Workload, count: int) -> Iterator[Line]:
    yield _beside_unit(workload.title, workload.prepare(count))


def on_one_core(workload: Workload, count: int) -> Iterator[Line]:
    """With every thread of this process held to one core, as QuantLib's is."""
    title = f"{workload.title}, on one core"
    if not os.path.isdir("/proc/self/task") or jax.default_backend() != "cpu":
        yield Line(title, "needs a CPU under Linux")
        return

    def pin(allowed: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), allowed)

    cores, call = os.sched_getaffinity(0), workload.prepare(count)
    call()  # compiles on every core
    pin({min(cores)})
    try:
        line = _beside_unit(title, call)
    finally:
        pin(cores)
    yield line


def _beside_unit(title: str, call: Call) -> Line:
    result = np.asarray(call())
    repeats = 100 if result.size == 1 else 1  # one call is too short for the clock, and starts cold
    taken, unit = in_turns(
        lambda: sum(seconds(call) for _ in range(repeats)) / repeats, unit_seconds, rounds=_ROUNDS
    )
    measured = f"{micros(taken / result.size)}, {in_units(taken / result.size, unit)}"
    if failures := np.count_nonzero(~np.isfinite(result)):
        measured += f"; {failures:,} FAILED"
    return Line(f"{title} ({result.size:,})", measured)


def _interpolated(table: Array, time: Array, level: Array) -> Array:
    places = [
        (x - knots[0]) / (knots[1] - knots[0])
        for x, knots in ((time, _TIMES), (jnp.log(jnp.maximum(level, 1e-9) / 100), _LOG_MONEYNESS))
    ]
    return map_coordinates(table, places, order=1, mode="nearest")


def local_gradient(count: int) -> Iterator[Line]:
    """The gradient of a book's value in every entry of a table of local volatilities."""
    book = everyday(count)
    option = cevjax.Option(100 * book.strike / book.spot, book.maturity, book.kind)
    skew = 0.25 * np.exp(-0.5 * _LOG_MONEYNESS)
    table = np.outer(1 + 0.2 * np.exp(-_TIMES), skew)

    def value(table: Array) -> Array:
        model = cevjax.LocalVolatility(100.0, jax.tree_util.Partial(_interpolated, table), 0.05, 0.02)
        return cevjax.price(option, model).sum()

    calls = partial(value, jnp.asarray(table)), partial(jax.grad(value), table)
    price, gradient, unit = in_turns(*(partial(seconds, call) for call in calls), unit_seconds, rounds=3)
    title = f"Prices under a local volatility of {table.size} parameters ({count:,})"
    yield Line(title, f"{micros(price / count)}, {in_units(price / count, unit)}")
    failed = "" if np.isfinite(calls[1]()).all() else "; FAILED"
    yield Line("Their sum's gradient in every parameter", f"{gradient / price:.1f} times the prices{failed}")
