"""Clocks, and the lines of the report."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments import quantlib
from experiments.contracts import everyday

Clock = Callable[[], float]  # does some work, and returns the seconds that it took

_UNIT_CONTRACTS = 500


class Line(NamedTuple):
    work: str
    measured: str

    def __str__(self) -> str:
        return f"| {self.work} | {self.measured} |"


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def in_turns(*clocks: Clock, rounds: int = 9) -> list[float]:
    """Each clock's median, after a round that compiles. Taking turns evens out a machine's slow spells."""
    readings = [[clock() for clock in clocks] for _ in range(1 + rounds)]
    return np.median(readings[1:], axis=0).tolist()


def warm_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    return in_turns(lambda: seconds(work), rounds=repeats)[0]


def peer_run(options: Sequence[Any]) -> tuple[np.ndarray, float]:
    """Prices of QuantLib options that are already set up, and the seconds per option."""
    prices: list[float] = []
    elapsed = seconds(lambda: prices.extend(option.NPV() for option in options))
    return np.array(prices), elapsed / len(options)


def unit_seconds() -> float:
    """The unit of the report: one price of an everyday contract by QuantLib's QdFp fast scheme."""
    rows = everyday(_UNIT_CONTRACTS).itertuples()
    return peer_run([quantlib.fixed_point(row, "fastScheme") for row in rows])[1]


def micros(time_taken: float) -> str:
    return f"{time_taken * 1e6:,.0f} µs" if time_taken >= 1e-4 else f"{time_taken * 1e6:.1f} µs"


def in_units(time_taken: float, unit: float) -> str:
    ratio = time_taken / unit
    return f"{ratio:,.0f} units" if ratio >= 10 else f"{ratio:.2f} units"
