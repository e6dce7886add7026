"""What only a new process can show: compilation, start-up with a cache, and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark import child
from experiments.benchmark.timing import Line, in_turns, in_units, micros, seconds, unit_seconds
from experiments.contracts import everyday

_LATER_RUNS = 3


def _run(*arguments: object, cache: str = "") -> str:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    # This process holds a GPU's memory too.
    environment |= {"CEVJAX_CACHE_DIR": cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def _in_child(task: Callable[..., Any], *arguments: object, cache: str = "") -> Any:
    return json.loads(_run(child.__name__, task.__name__, *arguments, cache=cache))


def _unit() -> float:
    return in_turns(unit_seconds, rounds=5)[0]


def _first_line(title: str, taken: float) -> Line:
    return Line(f"First call of {title}, with compilation", f"{taken:.1f} s, {in_units(taken, _unit())}")


def first_call(verb: str) -> Iterator[Line]:
    yield _first_line(f"`{verb}`", _in_child(child.first_call, verb))


def first_fit(chain: Path, rate: float) -> Iterator[Line]:
    yield _first_line(f"`calibrate` on {chain.name}", _in_child(child.first_fit, chain, rate))


def _first_and_later(title: str, run: Callable[[], Any]) -> Line:
    first, *later = (seconds(run) for _ in range(1 + _LATER_RUNS))
    return Line(
        f"{title}, from start to exit", f"{first:.1f} s the first time, then {np.median(later):.1f} s"
    )


def repeated_command(count: int) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        everyday(count).to_csv(book := Path(folder, "book.csv"), index=False)
        command = partial(_run, "cevjax", "price", book, cache=folder)
        yield _first_and_later(f"`cevjax price` on {count:,} rows", command)


def cached_process() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        program = partial(_in_child, child.first_call, "price", cache=folder)
        yield _first_and_later("A program that calls `price`", program)


def functions(count: int) -> Iterator[Line]:
    first, later, peak = _in_child(child.functions, max(count, 2))
    measured = f"{first:.1f} s for the first, then {later:.2f} s each, in {peak / 1e9:.2f} GB"
    yield Line(f"Different volatility functions in one process ({count:,})", measured)


def large_book(count: int) -> Iterator[Line]:
    taken, failures, peak = _in_child(child.large_book, count)
    measured = f"{taken:.1f} s: {micros(taken / count)}, {in_units(taken / count, _unit())}"
    yield Line(f"A large book ({count:,})", measured + (f"; {failures:,} FAILED" if failures else ""))
    yield Line("Peak memory of that process", f"{peak / 1e9:.2f} GB")


def scenarios(count: int) -> Iterator[Line]:
    taken, failures, peak = _in_child(child.scenarios, count)
    measured = f"{taken:.1f} s: {in_units(taken / count**2, _unit())} a value, in {peak / 1e9:.2f} GB"
    work = f"Positions with dividends, in as many scenarios ({count:,})"
    yield Line(work, measured + (f"; {failures:,} FAILED" if failures else ""))
