"""`calibrate`: from quotes to a judged fit."""

import os
import sys
import warnings
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from cevjax.calibration.arrays import chain_and_market
from cevjax.calibration.assessment import assess
from cevjax.calibration.carry import market_for
from cevjax.calibration.cautions import market_warnings, parameter_warnings
from cevjax.calibration.cev.fitting import fit_chain
from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.result import Calibration, FitWarning
from cevjax.calibration.settings import Interval, Settings, closed_interval, parameter_bounds, starting_point
from cevjax.fields import require_float64
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing.verbs import MethodChoice
from cevjax.tables.chains.chain import Chain
from cevjax.tables.chains.reader import read_chain

_ANY = (0.0, np.inf)


def calibrate(
    quotes: Chain | Option | str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    prices: Any = None,
    start: CEV | tuple[float, float] | None = None,
    *,
    rate: Any = None,
    dividend_yield: Any = None,
    dividends: Any = None,
    exercise: str | None = None,
    per_expiry: bool = False,
    sigma: float | None = None,
    alpha: float | None = None,
    alpha_bounds: Interval | None = None,
    robust: bool = False,
    moneyness: Interval | None = None,
    maturity: Interval | None = None,
    in_the_money: bool | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    method: MethodChoice = None,
    progress: bool = False,
) -> Calibration:
    """Fit sigma and alpha to option quotes, by least squares in volatility terms.

        calibrate(chain, rate=0.05)        # a Chain, or whatever `read_chain` reads
        calibrate(option, prices, model)   # arrays; the model gives the start, spot, rate and dividends

    A fit that has not converged, has a parameter on a bound or leaves alpha open comes with a warning.

    Args:
        start: (sigma, alpha) or a model to start from. By default the result of a European fit.
        rate: A number, a {maturity or expiry: rate} dict, or a table of rates as a path or DataFrame.
        dividend_yield: Likewise. With neither this nor `dividends`, each expiry's yield is implied.
        dividends: Cash dividends, as (ex-date or years, amount) pairs or a dict.
        exercise: "european" for a chain of index options. The default is "american".
        per_expiry: Whether each expiry gets parameters of its own.
        sigma, alpha: A value at which to fix the parameter.
        alpha_bounds: (low, high), by default the supported range. None leaves an end open, here and below.
        robust: Whether errors beyond a volatility point count about linearly, so outliers pull less.
        moneyness: (low, high) of strike / spot to fit. By default a chain's strikes within 2.5 standard
            deviations of the forward, and all of an Option's.
        maturity: (low, high) in years to fit.
        in_the_money: Whether to fit such quotes too. By default not for a chain, but for an Option.
        optimizer: An Optax optimiser, in place of Levenberg-Marquardt.
        max_steps: For each run of the optimiser: by default 100, or 2,000 with Optax.
        method: The pricing method, as for `price`.
        progress: Whether to show progress on standard error.
    """
    require_float64()
    if is_arrays := isinstance(quotes, Option):
        if any(given is not None for given in (rate, dividend_yield, dividends, exercise)):
            raise TypeError(
                "with an Option, rate and dividends come from the model, and exercise from the Option"
            )
        chain, market = chain_and_market(quotes, prices, start)
    else:
        if prices is not None:
            raise TypeError(
                "a chain holds its own prices; give the rate by name, as in calibrate(chain, rate=0.05)"
            )
        chain = _with_exercise(quotes if isinstance(quotes, Chain) else read_chain(quotes), exercise)
        market, notes = market_for(chain, rate, dividend_yield, dividends)
        chain = replace(chain, notes=(*chain.notes, *notes))
    if isinstance(start, CEV):
        start = _parameters_of(start, market)
    bounds = parameter_bounds(sigma, alpha, alpha_bounds)
    settings = Settings(
        per_expiry=per_expiry,
        bounds=bounds,
        start=starting_point(start, bounds),
        robust=bool(robust),
        optimizer=optimizer,
        max_steps=max_steps,
        method=method,
        moneyness=closed_interval("moneyness", moneyness, _ANY)
        if is_arrays or moneyness is not None
        else None,
        maturity=closed_interval("maturity", maturity, _ANY),
        in_the_money=is_arrays if in_the_money is None else in_the_money,
    )
    has_yield = is_arrays or dividend_yield is not None
    return _run(
        chain,
        market,
        settings,
        "given" if has_yield else "implied" if dividends is None else "none",
        progress,
    )


def _with_exercise(chain: Chain, exercise: str | None) -> Chain:
    word = str(Option(1.0, 1.0, exercise=exercise or "american").exercise)
    return replace(chain, quotes=chain.quotes.assign(exercise=word))


def _parameters_of(model: CEV, market: Market) -> tuple[Any, Any]:
    """The model's alpha, and its volatility at the market's reference spot."""
    sigmas, alphas = np.unique(model.local_volatility(market.reference_spot)), np.unique(model.alpha)
    if sigmas.size > 1 or alphas.size > 1:
        raise ValueError("the starting model must have one sigma and one alpha")
    return sigmas[0], alphas[0]


def _run(chain: Chain, market: Market, settings: Settings, yield_source: str, progress: bool) -> Calibration:
    layout = "Calibrating: {n} pricings in {elapsed} (a first run also compiles the pricer)"
    with tqdm(bar_format=layout, file=sys.stderr, leave=False, disable=not progress) as bar:
        pricer = Pricer(settings.method, bar.update)
        fitted = fit_chain(chain, market, settings, pricer, implies_yields=yield_source == "implied")
        lacks_pairs = yield_source == "implied" and fitted.yields is None
        result = assess(fitted, "none" if lacks_pairs else yield_source)
    doubts = parameter_warnings(result, settings.bounds)
    if lacks_pairs:
        doubts.append(
            "No strike has both a call and a put, so no yield can be implied; took zero. "
            "Pass --dividend-yield or --dividend."
        )
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    restarted = ["The start led to a worse fit than a European one, so the search began again from that."]
    return replace(
        result,
        notes=(*result.notes, *(restarted if fitted.restarts else [])),
        warnings=(*result.warnings, *market_warnings(result, fitted), *doubts),
    )
