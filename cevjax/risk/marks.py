"""Gives each option its price and its implied volatility."""

from typing import NamedTuple

import numpy as np

from cevjax.core.status import Status
from cevjax.methods.registry import MethodChoice
from cevjax.pricing.implied import implied_sigma
from cevjax.risk.contracts import Contracts
from cevjax.risk.market import Market
from cevjax.risk.smiles import model_volatilities

# Of max(spot, strike): a time value that a solve's error could hide, and one that it could not.
_NO_TIME_VALUE, _LEAST_TIME_VALUE = 1e-6, 1e-5
_OTHER_UNITS = 20.0  # a ratio of strike and spot that no mark far below intrinsic value bears out
_INSIDE = 0.9  # of the volatility that gives the least time value, so as to leave none


class Marks(NamedTuple):
    """`base` is the Black-Scholes price at `sigma`. `fault` and `note` are blank for most."""

    price: np.ndarray
    sigma: np.ndarray
    base: np.ndarray
    fault: np.ndarray
    note: np.ndarray


def by_model(contracts: Contracts, market: Market, method: MethodChoice) -> Marks:
    sigma, status, solution = model_volatilities(contracts, market, method)
    note = "the model gives it no time value, so its volatility is that of an option out of the money"
    has_note = (status != Status.OK) & (contracts.maturity > 0)
    return _marks(contracts, np.asarray(solution.price), sigma, status, np.where(has_note, note, ""), method)


def by_prices(contracts: Contracts, price: np.ndarray, underlying: np.ndarray, method: MethodChoice) -> Marks:
    """A contract without a price has its volatility in `contracts.sigma`."""
    floor = contracts.at(sigma=np.zeros(len(contracts))).price(method)
    size = np.maximum(contracts.spot, contracts.strike)
    is_live, is_priced = contracts.maturity > 0, ~np.isnan(price)
    is_bare = is_live & (price <= floor + _NO_TIME_VALUE * size)
    sigma, status = np.where(is_live, contracts.sigma, 0.0), np.full(len(contracts), Status.AT_INTRINSIC)
    note = np.full(len(contracts), "", object)
    if (sought := np.flatnonzero(is_live & is_priced)).size:
        some = contracts[sought].at(sigma=np.zeros(len(sought)))
        quote = np.where(is_bare, floor + _LEAST_TIME_VALUE * size, price)[sought]
        found = implied_sigma(some.option(), some.model(), quote, method)
        sigma[sought], status[sought] = found.sigma, found.status
    is_known = is_live & ~is_bare & ~np.isnan(sigma)
    for place in np.flatnonzero(is_bare):
        others = np.flatnonzero(is_known & (underlying == underlying[place]))
        status[place], note[place] = Status.AT_INTRINSIC, "the mark is at or below intrinsic value, so "
        if len(others):
            sigma[place] = sigma[others[_nearest(contracts[others], contracts[place])]]
            note[place] += "its volatility is that of the book's nearest option"
        else:
            sigma[place] = _INSIDE * np.nan_to_num(sigma[place])
            note[place] += "its volatility is about the highest that leaves no time value"
    marks = _marks(contracts, price, sigma, status, note, method)
    is_misscaled = (price < floor / 2) & (size > _OTHER_UNITS * np.minimum(contracts.spot, contracts.strike))
    fault = np.where(is_misscaled, "its strike, spot and mark cannot be in the same units", marks.fault)
    return marks._replace(price=np.where(is_priced, price, marks.base), fault=fault)


def _nearest(others: Contracts, one: Contracts) -> np.intp:
    """A tenth in the strike counts as much as half in the maturity."""
    return np.argmin(
        5 * abs(np.log(others.strike / one.strike)) + abs(np.log(others.maturity / one.maturity))
    )


def _marks(
    contracts: Contracts,
    price: np.ndarray,
    sigma: np.ndarray,
    status: np.ndarray,
    note: np.ndarray,
    method: MethodChoice,
) -> Marks:
    base = np.array(price)
    if (unsolved := np.flatnonzero(status != Status.OK)).size:
        base[unsolved] = contracts.at(sigma=sigma)[unsolved].price(method)
    status = np.where(status == Status.AT_INTRINSIC, Status.NOT_CONVERGED, status)
    fault = np.where(np.isnan(base), np.array([code.message for code in Status], object)[status], "")
    ending = "it expires today and counts as its payoff; --expiry-time counts the hours"
    return Marks(price, sigma, base, fault, np.where(contracts.maturity > 0, note, ending))
