"""Measures how well a fit matches the quotes, and builds the result."""

import datetime as dt
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.black import Black
from cevjax.calibration.cev.fitting import Fitted
from cevjax.calibration.cev.objective import VOLATILITY_POINT
from cevjax.calibration.cev.uncertainty import covariance
from cevjax.calibration.market import Curve
from cevjax.calibration.result import Calibration, Fit
from cevjax.calibration.storage import typed_table
from cevjax.calibration.yields import ImpliedYields

_OTHER_CHAINS = ["other underlying", "other snapshot"]  # can be millions of rows, so only counted


def assess(fitted: Fitted, yield_source: str) -> Calibration:
    """The result, with the chain's notes and warnings."""
    chain, objective = fitted.chain, fitted.objective
    columns = _quote_columns(fitted)
    quotes = typed_table("quotes", chain.quotes.assign(**columns))
    shifts = _yield_shifts(fitted, columns["model_volatility"])
    fits = []
    for rows, outcome in zip(objective.groups, fitted.outcomes, strict=True):
        matrix = covariance(outcome.at, shifts[rows])
        (sigma, alpha), (sigma_error, alpha_error) = outcome.at.parameters, np.sqrt(np.diag(matrix))
        is_one_expiry = np.ptp(objective.quotes.maturity[rows]) == 0
        fits.append(
            Fit(
                expiry=_day(quotes["expiry"].iloc[rows[0]]) if is_one_expiry else None,
                maturity=float(objective.quotes.maturity[rows[0]]) if is_one_expiry else np.nan,
                sigma=float(sigma),
                alpha=float(alpha),
                sigma_error=float(sigma_error),
                alpha_error=float(alpha_error),
                correlation=float(matrix[0, 1] / (sigma_error * alpha_error)),
                converged=bool(outcome.converged),
                steps=outcome.steps,
                **_errors(columns, rows),
            )
        )
    return Calibration(
        fits=tuple(fits),
        **_errors(columns, np.arange(len(quotes))),
        quotes=quotes,
        expiries=_expiry_table(fitted, columns),
        dropped=typed_table("dropped", chain.dropped[~chain.dropped["reason"].isin(_OTHER_CHAINS)]),
        dropped_counts=chain.dropped_counts(),
        market=objective.market,
        yield_source=yield_source,
        spot_source=chain.spot_source,
        date=chain.date,
        underlying=chain.underlying,
        day_count=chain.day_count,
        fixed=tuple(
            name for name, x in zip(("sigma", "alpha"), objective.bounds.is_fitted, strict=True) if not x
        ),
        robust=objective.robust,
        notes=chain.notes,
        warnings=chain.warnings,
    )


def _day(stamp: Any) -> dt.date | None:
    return None if pd.isna(stamp) else stamp.date()


def _quote_columns(fitted: Fitted) -> dict[str, np.ndarray]:
    """Volatilities are Black's, of a price less the model's early exercise premium."""
    objective, quotes = fitted.objective, fitted.objective.quotes
    price, sigma, alpha = np.empty((3, len(quotes.price)))
    for rows, outcome in zip(objective.groups, fitted.outcomes, strict=True):
        price[rows], (sigma[rows], alpha[rows]) = outcome.at.price, outcome.at.parameters
    model = objective.market.model(quotes.maturity, sigma, alpha)
    european = replace(objective.pricer, method=None)(quotes.option(as_european=True), model).price
    black, premium = Black(quotes, objective.market), price - european
    sides = {name: fitted.chain.quotes[name].to_numpy() for name in ("bid", "ask")}
    volatility, model_volatility = black.volatility(quotes.price - premium), black.volatility(european)
    return sides | {
        "weight": objective.weights,
        "emphasis": (objective.weights * black.vega(black.rough_volatility(quotes.price))) ** 2 + 1e-30,
        "model_price": price,
        "price_error": price - quotes.price,
        "bid_volatility": black.volatility(sides["bid"] - premium),
        "ask_volatility": black.volatility(sides["ask"] - premium),
        "volatility": volatility,
        "model_volatility": model_volatility,
        "volatility_error": (model_volatility - volatility) / VOLATILITY_POINT,
    }


def _yield_shifts(fitted: Fitted, volatility: np.ndarray) -> np.ndarray:
    """How each residual moves with one standard error of each implied yield."""
    objective, yields = fitted.objective, fitted.yields
    if yields is None:
        return np.zeros((len(volatility), 0))
    slope = objective.weights * np.nan_to_num(
        Black(objective.quotes, objective.market).yield_slope(volatility)
    )
    bumps = [Curve.through(yields.maturities, bump) for bump in np.diag(yields.errors)]
    return np.column_stack([slope * bump.at(objective.quotes.maturity) for bump in bumps])


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _errors(columns: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, Any]:
    bid, ask, price = (columns[name][rows] for name in ("bid", "ask", "model_price"))
    squares = columns["volatility_error"][rows] ** 2
    emphasis = np.where(np.isnan(squares), np.nan, columns["emphasis"][rows])
    return {
        "quotes_used": len(rows),
        "price_rmse": _mean(columns["price_error"][rows] ** 2) ** 0.5,
        "volatility_rmse": _mean(squares) ** 0.5,
        "weighted_volatility_rmse": (_mean(emphasis * squares) / _mean(emphasis)) ** 0.5,
        "inside_spread": _mean(np.where(np.isnan(bid + ask), np.nan, (bid <= price) & (price <= ask))),
    }


def _expiry_table(fitted: Fitted, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    market, maturity = fitted.objective.market, fitted.objective.quotes.maturity
    times, firsts = np.unique(maturity, return_index=True)
    table = pd.DataFrame([_errors(columns, np.flatnonzero(maturity == time)) for time in times]).assign(
        expiry=fitted.chain.quotes["expiry"].to_numpy()[firsts],
        maturity=times,
        rate=market.rate.at(times),
        dividend_yield=market.dividend_yield.at(times),
        yield_error=_yield_errors(fitted.yields, times),
        forward=market.forward(times),
    )
    return typed_table("expiries", table)


def _yield_errors(yields: ImpliedYields | None, times: np.ndarray) -> list[float]:
    known = {} if yields is None else dict(zip(yields.maturities, yields.errors, strict=True))
    return [known.get(time, np.nan) for time in times]
