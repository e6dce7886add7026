"""Calibration, beside SciPy's least squares over QuantLib's finite differences."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import cevjax
from experiments import quantlib
from experiments.benchmark.timing import Line, in_turns, peer_run, seconds, warm_seconds
from experiments.contracts import objects

_START = (0.3, 0.0)
_TIMED_QUOTES = 150


def _contracts(fit: cevjax.Calibration) -> pd.DataFrame:
    model = fit.model(fit.quotes.maturity)
    return fit.quotes.assign(
        spot=fit.spot,
        rate=np.asarray(model.rate),
        dividend_yield=np.asarray(model.dividend_yield),
        sigma=fit.sigma,
        alpha=fit.alpha,
    )


def _evaluations_needed(quotes: pd.DataFrame) -> int:
    """How often SciPy prices the chain, bumps included. Our smoother pricer stands in, which favours it."""
    count = 0

    def residuals(parameters: np.ndarray) -> np.ndarray:
        nonlocal count
        count += 1
        prices = cevjax.price(*objects(quotes.assign(sigma=parameters[0], alpha=parameters[1])))
        return (quotes.weight * (np.asarray(prices) - quotes.price)).to_numpy()

    least_squares(residuals, _START, bounds=([0.001, -100], [10, 10]), diff_step=1e-4, xtol=1e-5, ftol=1e-6)
    return count


def one_fit(path: Path, rate: float) -> Iterator[Line]:
    """Ours also implies the yields, which the peer is given."""
    fitting = partial(cevjax.calibrate, cevjax.read_chain(path), rate=rate, start=_START)
    with warnings.catch_warnings(action="ignore"):
        quotes = _contracts(fitting())
        sample = quotes.sample(min(_TIMED_QUOTES, len(quotes)), random_state=0)
        ours, per_quote = in_turns(
            partial(seconds, fitting),
            lambda: peer_run([quantlib.finite_differences(row, 200) for row in sample.itertuples()])[1],
        )
    evaluations = _evaluations_needed(quotes)
    peer = per_quote * len(quotes) * evaluations
    measured = f"{ours:.2f} s, {peer / ours:.0f} times faster than SciPy with QuantLib at 200 x 200"
    measured += f" ({evaluations} pricings, {peer:.0f} s)"
    yield Line(f"Calibrating {path.name} ({len(quotes):,} quotes)", measured)


def per_expiry(path: Path, rate: float) -> Iterator[Line]:
    fitting = partial(cevjax.calibrate, cevjax.read_chain(path), rate=rate, per_expiry=True)
    with warnings.catch_warnings(action="ignore"):
        ours, fit = warm_seconds(fitting, 1), fitting()
    name = f"Calibrating {path.name} per expiry ({len(fit.fits)} fits, {fit.quotes_used:,} quotes)"
    yield Line(name, f"{ours:.2f} s")
