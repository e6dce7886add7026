"""Writes the synthetic chains that `cevjax example` prints.

    python -m experiments.make_example_chain chain > cevjax/examples/chain.csv
    python -m experiments.make_example_chain smile > cevjax/examples/smile.csv

The quotes are American prices with a little seeded noise: under CEV, and under `experiments.smile`.
"""

import argparse
import csv
import datetime as dt
import sys
from typing import Any

import jax
import numpy as np

import cevjax
from experiments import smile
from experiments.smile import DATE, RATE, SPOT

SIGMA, ALPHA, DIVIDEND_YIELD = 0.3, -1.5, 0.015


def _side(
    kind: str, days: int, strikes: np.ndarray, model: Any, random: np.random.Generator
) -> list[list[str]]:
    """The symbol, bid and ask at each strike."""
    price = np.asarray(cevjax.price(cevjax.Option(strikes, days / 365, kind), model))
    root = f"XYZ{DATE + dt.timedelta(days):%y%m%d}{kind[0].upper()}"
    return [
        [f"{root}{1000 * strike:08.0f}", f"{bid:.2f}", f"{ask:.2f}"]
        for strike, bid, ask in zip(strikes, *smile.bid_and_ask(price, random), strict=True)
    ]


def _rows(title: str, model: Any, strikes_by_days: dict[int, np.ndarray]) -> list[list[str]]:
    """The file's rows, in the layout of Cboe's quote tables."""
    rows = [
        [f"SYNTHETIC quotes made with {title}", f"Last: {SPOT:.2f}"],
        [f"Date: {DATE:%B} {DATE.day}, {DATE.year} at 4:00 PM EST"],
        ["Expiration Date", "Calls", "Bid", "Ask", "Strike", "Puts", "Bid", "Ask"],
    ]
    random = np.random.default_rng(0)
    for days, strikes in strikes_by_days.items():
        calls, puts = (_side(kind, days, strikes, model, random) for kind in ("call", "put"))
        expiry = f"{DATE + dt.timedelta(days):%a %b %d %Y}"
        rows += [[expiry, *call, f"{k:.2f}", *put] for call, k, put in zip(calls, strikes, puts, strict=True)]
    return rows


def chain_rows() -> list[list[str]]:
    title = f"sigma {SIGMA} alpha {ALPHA} rate {RATE} yield {DIVIDEND_YIELD}"
    model = cevjax.CEV(SPOT, SIGMA, ALPHA, RATE, DIVIDEND_YIELD)
    return _rows(title, model, dict.fromkeys((44, 107, 198, 380), np.arange(65.0, 140.0, 5.0)))


def smile_rows() -> list[list[str]]:
    title = f"a curved smile and rate {RATE} and quarterly dividends of {smile.DIVIDENDS[0][1]}"
    model = cevjax.LocalVolatility(SPOT, smile.volatility, RATE, dividends=smile.DIVIDENDS)
    near, middle, far = np.arange(88.0, 111.0), np.arange(70.0, 126.0, 2.5), np.arange(50.0, 161.0, 5.0)
    return _rows(title, model, {16: near, 44: middle, 72: middle, 107: middle, 198: far, 380: far})


if __name__ == "__main__":
    makers = {"chain": chain_rows, "smile": smile_rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=makers)
    jax.config.update("jax_enable_x64", True)
    csv.writer(sys.stdout, lineterminator="\n").writerows(makers[parser.parse_args().name]())
