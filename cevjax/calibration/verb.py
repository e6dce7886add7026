"""`calibrate`: from quotes to a judged fit."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from cevjax.calibration.arrays import chain_and_market
from cevjax.calibration.carry import market_for
from cevjax.calibration.cev.fitting import fit_cev
from cevjax.calibration.cev.judging import judge_cev
from cevjax.calibration.cev.parameters import Bounds, parameter_bounds, starting_point
from cevjax.calibration.columns import typed_table
from cevjax.calibration.doubts import warn_of
from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.result import Calibration
from cevjax.calibration.screening import drop_unusable
from cevjax.calibration.settings import Interval, Settings, closed_interval
from cevjax.calibration.surface.events import event_dates
from cevjax.calibration.surface.forwards import with_reachable_spot
from cevjax.calibration.surface.judging import fit_and_judge_surface
from cevjax.calibration.surface.warm_start import check_underlying
from cevjax.calibration.volatility_quotes import with_prices
from cevjax.core.calendars import calendar_named
from cevjax.core.fields import choice_field, float64_enabled
from cevjax.methods.registry import MethodChoice
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.tables.chains.chain import Chain
from cevjax.tables.chains.reader import read_chain

_ANY = (0.0, np.inf)
_STYLES = ("american", "european")
_OTHER_CHAINS = ["other underlying", "other snapshot"]  # can be millions of rows, so only counted
_NO_PAIRS = (
    "No strike has both a call and a put, so no yield can be implied; took zero. "
    "Pass --dividend-yield or --dividend."
)


def calibrate(
    quotes: Any,
    prices: Any = None,
    start: Calibration | CEV | tuple[float, float] | None = None,
    *,
    rate: Any = None,
    dividend_yield: Any = None,
    dividends: Any = None,
    exercise: str | None = None,
    calendar: str | None = None,
    surface: bool = False,
    smoothing: float | None = None,
    events: Any = None,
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
    """Fit CEV's sigma and alpha, or a local-volatility surface, to option quotes.

        calibrate(chain, rate=0.05)        # a Chain, or whatever `read_chain` reads
        calibrate(option, prices, model)   # arrays; the model gives the start, spot, rate and dividends

    A fit that has not converged, has a parameter on a bound or leaves alpha open comes with a warning.
    It computes in float64, whether or not JAX is set to.

    Args:
        start: An earlier fit of the same underlying, (sigma, alpha), or a model. By default a European fit.
        rate: A number, or a curve: a `Curve`, a {maturity or expiry: rate} dict, or a table of rates.
        dividend_yield: Likewise. By default each expiry's is implied; for CEV with `dividends` it is 0.
        dividends: (ex-date or years, amount) pairs or a dict. An amount such as "3%" is proportional.
        exercise: "american" or "european". By default the chain's own style, or else American.
        calendar: The trading days, such as "XLON" or "weekdays". By default the chain's own.
        surface: Whether to go on from CEV to a surface that prices the quotes inside their spreads.
        smoothing: Of the surface, by default 1. With 10 it is smoother, and with 0.1 closer to the mids.
        events: Dates, each of the first close that reflects an event, to which a surface gives a variance.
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
    is_arrays = isinstance(quotes, Option)
    if smoothing is not None and not surface:
        raise ValueError("smoothing is a setting of the surface; pass surface=True, or --surface")
    settings = Settings(
        per_expiry=per_expiry,
        surface=bool(surface),
        smoothing=1.0 if smoothing is None else smoothing,
        robust=bool(robust),
        optimizer=optimizer,
        max_steps=max_steps,
        method=method,
        moneyness=closed_interval("moneyness", moneyness, _ANY)
        if is_arrays or moneyness is not None
        else None,
        maturity=closed_interval("maturity", maturity, _ANY),
        in_the_money=is_arrays if in_the_money is None else in_the_money,
        events=event_dates(events),
    )
    bounds = parameter_bounds(sigma, alpha, alpha_bounds)
    if isinstance(quotes, Option):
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
        chain = _chain(quotes, exercise, calendar)
        market, notes = market_for(chain, rate, dividend_yield, dividends)
        chain = replace(chain, notes=(*chain.notes, *notes))
        if "implied_volatility" in chain.quotes:  # They imply no yield.
            chain, dividend_yield = with_prices(chain, market), market.dividend_yield
    has_yield = is_arrays or dividend_yield is not None
    yield_source = "given" if has_yield else "implied" if surface or dividends is None else "none"

    layout = "Calibrating: {n} pricings in {elapsed} (a first run also compiles the pricer)"
    with (
        float64_enabled(),
        tqdm(bar_format=layout, file=sys.stderr, leave=False, disable=not progress) as bar,
    ):
        result, doubts = _run(
            chain, market, bounds, start, settings, Pricer(method, bar.update), yield_source
        )
    for doubt in doubts:
        warn_of(doubt)
    return result


def _chain(source: Any, exercise: str | None, calendar: str | None) -> Chain:
    """The chain, with each quote's style: the user's, or else the one that the reader found."""
    if exercise is not None:
        exercise = _STYLES[int(choice_field("exercise", exercise, _STYLES))]
    chain = source if isinstance(source, Chain) else read_chain(source, exercise=exercise, calendar=calendar)
    chain = replace(chain, calendar=calendar_named(calendar)) if calendar else chain
    return replace(chain, quotes=chain.quotes.assign(exercise=exercise or chain.exercise or "american"))


def _run(
    chain: Chain,
    market: Market,
    bounds: Bounds,
    start: Any,
    settings: Settings,
    pricer: Pricer,
    yield_source: str,
) -> tuple[Calibration, list[str]]:
    """The result, and those of its warnings that are reasons not to use it."""
    implies_yields = yield_source == "implied"
    if settings.surface and implies_yields:
        chain, market = with_reachable_spot(chain, market, settings)
    chain = drop_unusable(chain, market, settings)
    earlier = start if isinstance(start, Calibration) else None
    if earlier is not None:
        check_underlying(earlier, chain.underlying)
    # No earlier fit is a better start for CEV than its own first guess.
    start = None if earlier else starting_point(start, bounds, market)
    cev = fit_cev(chain, market, bounds, start, settings, pricer, implies_yields=implies_yields)
    fits, judged = judge_cev(cev, is_final=not settings.surface)
    surface = None
    if settings.surface:
        pairs = None if cev.yields is None else cev.yields.pairs
        surface, judged = fit_and_judge_surface(chain, judged, fits[0], pairs, earlier, settings, pricer)
    chain, assessment, doubts = judged.assessment.chain, judged.assessment, judged.doubts
    if implies_yields and cev.yields is None:
        yield_source, doubts = "none", [*doubts, _NO_PAIRS]
    result = Calibration(
        fits=fits,
        surface=surface,
        **assessment.errors(),
        quotes=typed_table("quotes", assessment.quotes, of_surface=settings.surface),
        expiries=assessment.expiries,
        dropped=typed_table("dropped", chain.dropped[~chain.dropped["reason"].isin(_OTHER_CHAINS)]),
        dropped_counts=chain.dropped_counts(),
        market=assessment.market,
        yield_source=yield_source,
        spot_source=chain.spot_source,
        date=chain.date,
        underlying=chain.underlying,
        calendar=None if chain.date is None else chain.calendar,
        day_count=chain.day_count,
        fixed=bounds.fixed,
        robust=settings.robust,
        notes=(*chain.notes, *judged.notes),
        warnings=(*chain.warnings, *judged.warnings, *doubts),
    )
    return result, doubts
