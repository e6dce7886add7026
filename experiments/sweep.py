"""Prices and Greeks of random contracts over the whole supported range, and a sample against the finest grid.

It exits with 1 on any failure, or if a price is off by more than 2e-5 of max(spot, strike).
"""

import argparse
import sys

import jax
import numpy as np
import pandas as pd

import cevjax
from cevjax.methods.method import PRICE_JUMP
from experiments.contracts import objects, whole_range


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--sample", type=int, default=400, help="how many to check against the finest grid")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    book, dividends = whole_range(args.count, args.seed)
    result = cevjax.greeks(*objects(book, dividends), progress=True)
    numbers = [
        getattr(result, name) for name in ("price", "delta", "gamma", "theta", "vega", "rho", "dalpha")
    ]
    failed = (np.asarray(result.status) != cevjax.Status.OK) | ~np.isfinite(numbers).all(axis=0)
    print(pd.Series(cevjax.MethodUsed.labels(result.method)).value_counts().to_string())
    print(f"{failed.sum()} of {args.count} contracts failed or have a number that is not finite")
    if failed.any():
        print(book[failed].assign(dividends=np.sum(dividends.amounts, axis=1)[failed]).to_string())

    sample = book.head(args.sample)
    paid = cevjax.Dividends(dividends.times[: len(sample)], dividends.amounts[: len(sample)])
    finer = cevjax.price(*objects(sample, paid), cevjax.FixedGrid("high"), progress=True)
    errors = np.asarray(abs(finer - result.price[: len(sample)])) / np.maximum(sample.spot, sample.strike)
    sample = sample.assign(method=cevjax.MethodUsed.labels(result.method[: len(sample)]), error=errors)
    print(sample.groupby("method").error.agg(["count", "max"]).to_string())
    if (is_off := sample.error > PRICE_JUMP).any():
        print(sample[is_off].to_string())
    return int(failed.any() or is_off.any() or sample.error.isna().any())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
