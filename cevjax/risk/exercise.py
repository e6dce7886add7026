"""The options that are worth more exercised today than held until the next trading day."""

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.core.ranges import SAME_TIME
from cevjax.methods.registry import MethodChoice
from cevjax.risk.book import Book
from cevjax.risk.contracts import Black, Contracts
from cevjax.risk.exposure import CONTRACT
from cevjax.risk.repricing import reprice

_NODES = 48
# Of max(spot, strike): a time value that rules exercise out, and a gain that a solve's error could make.
_CLEAR_TIME_VALUE, _LEAST_GAIN = 2e-3, 5e-6


def due_for_exercise(book: Book) -> pd.DataFrame:
    """Each such position with its action, the reason, and the money at stake, the largest first."""
    today = book.today
    years = today.years_to_expiry(today.calendar.next(today.date)) if today else 1 / DAYS_PER_YEAR
    gain, reason = np.zeros(len(book.positions)), np.full(len(book.positions), "", object)
    for contracts, _ in book.groups:
        size, payoff = np.maximum(contracts.spot, contracts.strike), contracts.payoff
        expires = (contracts.maturity < years - SAME_TIME) & (payoff > 0)
        gain[contracts.row[expires]], reason[contracts.row[expires]] = payoff[expires], "expiry"
        is_near = book.column("base")[contracts.row] < payoff + _CLEAR_TIME_VALUE * size
        if (is_open := contracts.is_american & (payoff > 0) & is_near & ~expires).any():
            some = contracts[is_open]
            excess = some.payoff - _held_value(some, years, book.method)
            gain[some.row] = np.where(excess <= _LEAST_GAIN * size[is_open], 0.0, excess)
            reason[some.row] = np.where(some.is_call, "dividend", "interest")
    positions = book.positions
    action = np.where(positions["quantity"] > 0, "exercise", "assignment")
    frame = positions[CONTRACT].assign(
        action=action, reason=reason, at_stake=gain * positions["weight"].abs()
    )
    return frame[gain != 0].sort_values("at_stake", ascending=False, kind="stable")


def _held_value(contracts: Contracts, years: float, method: MethodChoice) -> np.ndarray:
    """The value without the right to exercise for that long: Black's, plus the expected later premium."""
    nodes, weights = hermegauss(_NODES)
    each, horizon = np.arange(len(contracts)), np.full(len(contracts), years)
    slope, paid = contracts.carry.forward_terms(horizon)
    total = contracts.sigma[:, None] * np.sqrt(years)
    spots = (
        np.maximum(slope * contracts.spot - paid, 0)[:, None] * np.exp(total * (nodes - total / 2))
    ).ravel()
    later, which = contracts.after(years), np.repeat(each, _NODES)
    points = which, spots, later.sigma[which]
    premium = (reprice(later, *points, method) - Black(later).price(*points)).reshape(-1, _NODES)
    expected = contracts.carry.discount(horizon) * (premium @ weights) / weights.sum()
    return Black(contracts).price(each, contracts.spot, contracts.sigma) + expected
