"""From a judged CEV to a judged surface."""

import datetime as dt
from dataclasses import replace

import numpy as np

from cevjax.calibration.assessment import Assessment, Judged, hopeless_fit, share_inside, yield_warnings
from cevjax.calibration.black import Black, quote_weights
from cevjax.calibration.blas import one_blas_thread
from cevjax.calibration.pairs import Pairs
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.record import Fit, Record, SurfaceFit
from cevjax.calibration.screening import IN_THE_MONEY, choose_quotes
from cevjax.calibration.settings import Settings
from cevjax.calibration.surface.dupire import european_prices
from cevjax.calibration.surface.events import fit_clock
from cevjax.calibration.surface.fitting import Fitted, first_surface
from cevjax.calibration.surface.forwards import Forwards
from cevjax.calibration.surface.objective import tolerances
from cevjax.calibration.surface.premiums import premiums
from cevjax.calibration.surface.warm_start import shaped_like
from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.methods.grid import FixedGrid
from cevjax.methods.registry import as_method
from cevjax.tables.chains.chain import Chain

_FEW_QUOTES = 5  # for each expiry
_POOR_SHARE = 0.8
_REACH = 3.0  # tolerances, for a quote that has no spread


@one_blas_thread()
def fit_and_judge_surface(
    chain: Chain,
    cev: Judged,
    base: Fit,
    pairs: Pairs | None,
    earlier: Record | None,
    settings: Settings,
    pricer: Pricer,
) -> tuple[SurfaceFit, Judged]:
    """Corrects CEV, on its quotes and on the wings beyond them. With `pairs`, the carry is implied."""
    # The coarser grid's error is a small part of a spread.
    is_high = getattr(as_method(settings.method), "accuracy", None) == "high"
    start, pricer = cev.assessment, replace(pricer, method=FixedGrid("standard" if is_high else "low"))
    market, forwards = start.market.on_curves(), None
    if pairs is not None:
        errors = np.array([start.yield_errors[time] for time in pairs.maturities])
        forwards = Forwards.starting_from(start.market, pairs, errors, chain)
        market = forwards.market()
    chain = choose_quotes(chain, market, settings, unknowns=1, with_wings=True)
    clock, clock_notes, clock_warnings = fit_clock(start, settings.events)
    quotes = Quotes.of(chain.quotes)
    surface = first_surface(quotes, market, base.sigma, base.alpha, clock)
    warm = shaped_like(earlier, chain.date, surface) if earlier and earlier.surface else None
    fitted = Fitted(quotes, market, forwards, warm or surface, pricer)
    fitted.run(settings, is_warm=warm is not None)

    assessment = _assess(fitted, chain, start.yield_errors)
    is_hopeless = assessment.is_hopeless(is_robust=True)
    fit = SurfaceFit(
        fitted.surface,
        float(settings.smoothing),
        fitted.converged and not is_hopeless,
        fitted.steps,
        () if forwards is None else forwards.dividends(fitted.market),
        *_in_the_money(chain, fitted, pricer),
        clock,
    )
    notes = [*cev.notes, *clock_notes]
    notes += [_dividend_note(*each, chain, pairs) for each in fit.implied_dividends if pairs]
    doubts = [*cev.doubts, *([hopeless_fit()] if is_hopeless else [])]
    if not fitted.converged:
        doubts.append("The surface did not converge. Allow more steps, or smooth it more.")
    return fit, Judged(assessment, notes, clock_warnings + _warnings(assessment, fit), doubts)


def _assess(fitted: Fitted, chain: Chain, yield_errors: dict[float, float]) -> Assessment:
    surface, market, prices, quotes = fitted.surface, fitted.market, fitted.prices, Quotes.of(chain.quotes)
    cev = european_prices(replace(surface, coefficients=0 * surface.coefficients).on(None), market, quotes)
    bid, ask = (chain.quotes[name].to_numpy() for name in ("bid", "ask"))
    is_near = abs(prices - quotes.price) <= _REACH * fitted.tolerances
    columns = {
        "cev_volatility": Black(quotes, market).volatility(cev),
        "reached": np.where(ask > bid, (bid <= prices) & (prices <= ask), is_near),
    }
    return Assessment(
        chain, market, prices, fitted.premiums, quote_weights(quotes, market), yield_errors, columns
    )


def _in_the_money(chain: Chain, fitted: Fitted, pricer: Pricer) -> tuple[int, float]:
    """How many such quotes were left out, and the share of them that the surface prices inside the spread."""
    table = chain.dropped[chain.dropped["reason"] == IN_THE_MONEY].dropna(subset=["bid", "ask"])
    if table.empty:
        return 0, np.nan
    surface, market, quotes = fitted.surface, fitted.market, Quotes.of(table)
    european, accuracy = european_prices(surface, market, quotes), tolerances(quotes, market) / 2
    prices = european + premiums(surface, market, quotes, european, 0 * european, accuracy, pricer)
    return len(table), share_inside(table["bid"].to_numpy(), prices, table["ask"].to_numpy())


def _dividend_note(time: float, amount: float, chain: Chain, pairs: Pairs) -> str:
    def day(years: float) -> str:
        if chain.date is None:
            return f"{years:.4g} years"
        return str(chain.date + dt.timedelta(days=round(years * DAYS_PER_YEAR)))

    place = np.searchsorted(pairs.maturities, time)
    start, end = np.r_[0, pairs.maturities][place : place + 2]
    other_cause = " A spot from another time than the quotes would look the same." if place == 0 else ""
    return (
        f"The forwards step down between {day(start)} and {day(end)}; took that as a dividend of "
        f"{amount:.3g}.{other_cause}"
    )


def _warnings(assessment: Assessment, fit: SurfaceFit) -> list[str]:
    warnings, reached = yield_warnings(assessment), assessment.own_columns["reached"]
    if assessment.expiries["quotes_used"].max() < _FEW_QUOTES:
        warnings.append(
            f"No expiry has {_FEW_QUOTES} quotes to fit, so the surface takes its shape mostly from CEV."
        )
    if reached.mean() < _POOR_SHARE:
        warnings.append(
            f"The surface reaches only {reached.mean():.0%} of the quotes. They may be stale or allow "
            "arbitrage; check the spot, the rate, the dividends and the exercise style, or lower --smoothing."
        )
    elif fit.in_the_money_inside_spread < _POOR_SHARE:
        warnings.append(
            f"Only {fit.in_the_money_inside_spread:.0%} of the quotes in the money are priced inside the "
            "spread. Their early exercise depends on the dates of dividends and on the rates; give both."
        )
    return warnings
