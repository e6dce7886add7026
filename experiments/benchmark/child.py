"""The jobs that `processes` runs, each in a new process: TASK [ARGUMENT...]. It prints JSON."""

import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax

import cevjax


def _timed(call: Callable[[], Any]) -> float:
    """Not `timing.seconds`, whose imports would count towards this process's time and memory."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def first_call(verb: str) -> float:
    option, model = cevjax.Option([9.0, 10.0, 11.0], 0.5), cevjax.CEV(10.0, 0.2, -1 / 3, 0.05)
    return _timed(partial(getattr(cevjax, verb), option, model))


def first_fit(chain: str, rate: str) -> float:
    return _timed(partial(cevjax.calibrate, chain, rate=float(rate)))


def functions(count: str) -> tuple[float, float, int]:
    """Seconds for the first of that many different volatility functions and for a later one; peak bytes."""

    def pricing(power: float) -> Callable[[], Any]:
        model = cevjax.LocalVolatility(10.0, lambda time, level: 0.2 * (level / 10) ** power, 0.05)
        return partial(cevjax.price, cevjax.Option([9.0, 10.0, 11.0], 0.5), model)

    first, *later = (_timed(pricing(-(i + 1) / int(count))) for i in range(int(count)))
    return first, sorted(later)[len(later) // 2], _peak_bytes()


def large_book(count: str) -> tuple[float, int, int]:
    """Warm seconds, the number of failures, and the peak memory in bytes, compilation included."""
    from experiments.contracts import everyday, objects

    pricing = partial(cevjax.price, *objects(everyday(int(count))))
    failures = int(jax.numpy.isnan(pricing()).sum())
    return _timed(pricing), failures, _peak_bytes()


def scenarios(count: str) -> tuple[float, int, int]:
    """The same for marking that many positions with cash dividends, and revaluing them as many times."""
    import numpy as np
    import pandas as pd

    size, random = int(count), np.random.default_rng(0)
    maturity, sigma = random.choice(np.geomspace(0.02, 2, 18), size), random.uniform(0.25, 0.35, size)
    strike = np.round(100 * np.exp(random.uniform(-1.5, 1.5, size) * sigma * np.sqrt(maturity)))
    columns = {"kind": random.choice(["put", "call"], size), "strike": strike, "maturity": maturity}
    positions = pd.DataFrame(columns).assign(underlying="XYZ", quantity=1, sigma=sigma)
    moves = random.normal(0, [[0.03], [0.02]], (2, size))

    def revalued(rows: int) -> np.ndarray:
        dividends = [(0.1 + quarter / 4, 0.6) for quarter in range(8)]
        book = cevjax.Portfolio(positions[:rows], spot=100.0, rate=0.05, dividends=dividends)
        return book.revalue(moves[0], moves[1], days=1)

    revalued(100)
    start = time.perf_counter()
    failures = int(np.isnan(revalued(size)).sum())
    return time.perf_counter() - start, failures, _peak_bytes()


def _peak_bytes() -> int:
    # On Linux, getrusage would also count the parent's memory at the fork.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
