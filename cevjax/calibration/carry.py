"""Reads the rate, the yield and the dividends that a user gives with a chain."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.market import CARRY, Market, Schedule, flat
from cevjax.core.ranges import RANGES
from cevjax.models.curve import Curve
from cevjax.models.dividends import Dividends, as_dividends
from cevjax.tables.chains.chain import Chain
from cevjax.tables.dates import parse_date
from cevjax.tables.rates import rate_points

Drop = tuple[float, float, float]  # years from today, cash, and a fraction of the spot


def market_for(chain: Chain, rate: Any, dividend_yield: Any, dividends: Any) -> tuple[Market, list[str]]:
    """The market, with a yield of zero if none is given, and notes on what was left out."""
    if rate is None:
        raise ValueError("a chain holds no interest rate; pass rate=0.05, or a table of rates")
    drops = _drops(dividends, chain)
    cash, proportional = schedules([drop for drop in drops if drop[0] > 0])
    last = chain.quotes["maturity"].max()
    if (total := sum(amount for time, amount in cash if time <= last)) >= chain.spot:
        raise ValueError(f"the dividends add up to {total:g}, which is not below the spot, {chain.spot:g}")
    paid = sum(time <= 0 for time, _, _ in drops)
    notes = [f"Dividends dated on or before the quote date do not count; left out {paid}."] if paid else []
    given = {"dividend_yield": 0.0 if dividend_yield is None else dividend_yield, "rate": rate}
    yields, rates = (_curve(name, value, chain) for name, value in given.items())
    return Market(chain.spot, chain.spot, rates, yields, cash, proportional, CARRY), notes


def one_curve(name: str, curve: Curve) -> Curve:
    """A curve that all contracts share, in NumPy."""
    if curve.times.ndim > 1 or curve.rates.ndim > 1:
        raise ValueError(f"a calibration takes one curve for {name}, not a batch of curves")
    return Curve(np.asarray(curve.times), np.asarray(curve.rates))


def _curve(name: str, given: Any, chain: Chain) -> Curve:
    if isinstance(given, Curve):
        return one_curve(name, given)
    points = rate_points(name, given, chain.date)
    return Curve(points["maturity"], points["rate"]) if isinstance(points, pd.DataFrame) else flat(points)


def _years(when: Any, what: str, chain: Chain) -> float:
    """To just after the last close before an ex-date, or 0 once it has come. A number is years already."""
    if isinstance(when, Real):
        if not abs(float(when)) <= RANGES["maturity"].high:
            raise ValueError(f"{what} is {when}; write a date as YYYY-MM-DD, or a time in years")
        return float(when)
    day = parse_date(when, what)
    if chain.date is None:
        raise ValueError(f"{what} is {day}, but the chain has no quote date; pass --date")
    return chain.dividend_time(day) or 0.0


def _drops(given: Any, chain: Chain) -> list[Drop]:
    if isinstance(given, Dividends):
        return drops_of(given)
    try:
        if isinstance(given, tuple) and len(given) == 2 and not any(isinstance(x, tuple) for x in given):
            given = list(zip(*given, strict=True))  # (times, amounts), as `CEV` reads it
        items = given.items() if isinstance(given, Mapping | pd.Series) else () if given is None else given
        pairs = [(when, amount) for when, amount in items]
    except (TypeError, ValueError):
        raise ValueError(
            f"cannot read dividends from {given!r}; pass (date or years, amount) pairs, "
            "such as [('2024-03-15', 1.5)]"
        ) from None
    times = [_years(when, "the date of a dividend", chain) for when, _ in pairs]
    # The model's own reader checks the amounts. It takes no past dates, so those are put back after it.
    sizes = drops_of(as_dividends([(0.0, amount) for _, amount in pairs]))
    return [(time, amount, fraction) for time, (_, amount, fraction) in zip(times, sizes, strict=True)]


def drops_of(dividends: Dividends) -> list[Drop]:
    """The dividends of a schedule that all contracts share."""
    fractions = 0.0 if dividends.fractions is None else dividends.fractions
    columns = np.broadcast_arrays(dividends.times, dividends.amounts, fractions)
    if (shape := columns[0].shape)[1:]:
        raise ValueError(f"a calibration takes one schedule of dividends, not a batch of shape {shape}")
    return list(zip(*(column.tolist() for column in columns), strict=True))


def schedules(drops: list[Drop]) -> tuple[Schedule, Schedule]:
    """The cash dividends and the proportional ones, in order."""
    if any(fraction == 1 for _, _, fraction in drops):
        raise ValueError("a dividend of 100% leaves nothing to calibrate")
    return (
        tuple(sorted((time, amount) for time, amount, _ in drops if amount > 0)),
        tuple(sorted((time, fraction) for time, _, fraction in drops if fraction > 0)),
    )
