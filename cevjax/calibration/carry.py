"""Reads the rate, the yield and the dividends that a user gives with a chain."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.market import Curve, Market
from cevjax.models.dividends import Dividends
from cevjax.ranges import RANGES, describe_fault
from cevjax.tables.chains.chain import Chain
from cevjax.tables.dates import DAYS_PER_YEAR, parse_date
from cevjax.tables.rates import parse_rate, read_rates


def market_for(chain: Chain, rate: Any, dividend_yield: Any, dividends: Any) -> tuple[Market, list[str]]:
    """The market, with a yield of zero if none is given, and notes on what was left out."""
    if rate is None:
        raise ValueError("a chain holds no interest rate; pass rate=0.05, or a table of rates")
    schedule = sorted(_schedule(dividends, chain))
    ahead = tuple((time, amount) for time, amount in schedule if time > 0 and amount > 0)
    if (
        total := sum(amount for time, amount in ahead if time <= chain.quotes["maturity"].max())
    ) >= chain.spot:
        raise ValueError(f"the dividends add up to {total:g}, which is not below the spot, {chain.spot:g}")
    paid = sum(time <= 0 for time, _ in schedule)
    notes = [f"Dividends dated on or before the quote date do not count; left out {paid}."] if paid else []
    yields = Curve.flat(0.0) if dividend_yield is None else _curve("dividend_yield", dividend_yield, chain)
    return Market(chain.spot, chain.spot, _curve("rate", rate, chain), yields, ahead), notes


def _curve(name: str, given: Any, chain: Chain) -> Curve:
    if isinstance(given, Mapping | pd.Series):
        points = sorted(
            (_years(when, f"a date of {name}", chain), _rate(name, x)) for when, x in given.items()
        )
        if not (ahead := {time: value for time, value in points if time >= 0}):
            raise ValueError(f"{name} has no value for a date after the quote date")
        return Curve.through(ahead.keys(), ahead.values())
    is_file = isinstance(given, str) and os.path.exists(given)
    if is_file or isinstance(given, os.PathLike | pd.DataFrame) or hasattr(given, "read"):
        table = read_rates(given, chain.date)
        return Curve.through(table["maturity"], table["rate"])
    if np.ndim(given):
        raise ValueError(f"{name} must be one number, a {{maturity or expiry: value}} dict, or a table")
    return Curve.flat(_rate(name, given))


def _rate(name: str, given: Any) -> float:
    if not RANGES[name].holds(value := parse_rate(given)):
        raise ValueError(describe_fault(name, value))
    return value


def _years(when: Any, what: str, chain: Chain) -> float:
    """Years from the quote date to a date; a number is in years already."""
    if isinstance(when, Real):
        if not abs(float(when)) <= RANGES["maturity"].high:
            raise ValueError(f"{what} is {when}; write a date as YYYY-MM-DD, or a time in years")
        return float(when)
    day = parse_date(when, what)
    if chain.date is None:
        raise ValueError(f"{what} is {day}, but the chain has no quote date; pass --date")
    return (day - chain.date).days / DAYS_PER_YEAR


def _schedule(given: Any, chain: Chain) -> list[tuple[float, float]]:
    if isinstance(given, Dividends):
        return dividend_pairs(given)
    try:
        if isinstance(given, tuple) and len(given) == 2 and not any(isinstance(x, tuple) for x in given):
            given = list(zip(*given, strict=True))  # (times, amounts), as `CEV` reads it
        items = given.items() if isinstance(given, Mapping | pd.Series) else () if given is None else given
        pairs = [(when, float(amount)) for when, amount in items]
    except (TypeError, ValueError):
        raise ValueError(
            f"cannot read dividends from {given!r}; pass (date or years, amount) pairs, "
            "such as [('2024-03-15', 1.5)]"
        ) from None
    for _, amount in pairs:
        if not RANGES["dividend amount"].holds(amount):
            raise ValueError(describe_fault("dividend amount", amount))
    return [(_years(when, "the date of a dividend", chain), amount) for when, amount in pairs]


def dividend_pairs(dividends: Dividends) -> list[tuple[float, float]]:
    """The (time, amount) pairs of a schedule that all contracts share."""
    times, amounts = np.broadcast_arrays(dividends.times, dividends.amounts)
    if times.ndim > 1:
        raise ValueError(f"a calibration takes one schedule of dividends, not a batch of shape {times.shape}")
    return list(zip(times.tolist(), amounts.tolist(), strict=True))
