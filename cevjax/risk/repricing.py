"""The prices of options at many spots and volatilities."""

import numpy as np

from cevjax.methods.registry import MethodChoice
from cevjax.risk.contracts import Black, Contracts
from cevjax.risk.interpolation import X_NODES, Y_NODES, Points, interpolate

TOLERANCE = 1e-5  # of max(spot, strike): half of the documented 2e-5, whose rest is for the solves' errors
# How many prices cost as much as a table. On the grid, the spots at one volatility share a solve, but
# not those beside the boundary, which is where tables are refined.
_FEWEST_ON_THE_GRID, _FEWEST_BY_FORMULA = 6 * Y_NODES, X_NODES * Y_NODES
_FEWEST_AGAIN = X_NODES * Y_NODES * 2 // 3
_AFRESH_AT_ONCE = 2**16


def reprice(
    contracts: Contracts, which: np.ndarray, spot: np.ndarray, sigma: np.ndarray, method: MethodChoice
) -> np.ndarray:
    """The price of the contract `which`, in rising order, at each spot and volatility.

    Black's formula gives most of it. The rest is interpolated in the logs of spot / strike and sigma,
    and a price that fails the interpolation's check is solved afresh.
    """
    black, strike, maturity = Black(contracts), contracts.strike[which], contracts.maturity[which]
    amounts, fractions = contracts.carry.paid_by(contracts.maturity)
    leaders, function = _alike(contracts, amounts.sum(axis=-1) > 0)
    is_on_grid = (amounts + fractions).any(axis=-1) | contracts.carry.has_curve
    fewest = np.where(is_on_grid, _FEWEST_ON_THE_GRID, _FEWEST_BY_FORMULA)[leaders]

    def tabulate(functions: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chosen = leaders[functions, None, None]
        nodes = contracts[chosen].at(spot=contracts.strike[chosen] * np.exp(x), sigma=np.exp(y))
        return (nodes.price(method) - black.price(chosen, nodes.spot, nodes.sigma)) / nodes.strike

    rest, ratio = np.full(len(which), np.nan), spot / strike
    with np.errstate(divide="ignore"):
        x, y = np.log(ratio), np.log(np.where(maturity > 0, sigma, 0.0))
    tolerance, total_volatility = TOLERANCE * np.maximum(ratio, 1), sigma * np.sqrt(maturity)
    points = Points(function[which], x, y, tolerance, total_volatility, np.arange(len(which)))
    interpolate(tabulate, points, fewest, _FEWEST_AGAIN, rest)
    prices = black.price(which, spot, sigma) + strike * rest
    payoff = np.maximum(contracts.sign[which] * (spot - strike), 0)
    prices = np.where(maturity > 0, np.maximum(prices, payoff * contracts.is_american[which]), payoff)
    left = np.flatnonzero(np.isnan(prices))
    for start in range(0, len(left), _AFRESH_AT_ONCE):
        some = left[start : start + _AFRESH_AT_ONCE]
        prices[some] = contracts[which[some]].at(spot=spot[some], sigma=sigma[some]).price(method)
    return prices


def _alike(contracts: Contracts, pays_cash: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each run of contracts whose price / strike is one function, and each contract's run.

    Without cash dividends, price / strike depends on the strike only through spot / strike.
    """
    carry = contracts.carry
    terms = [contracts.maturity, contracts.is_call, contracts.is_american, contracts.strike * pays_cash]
    keys = np.column_stack([*terms, *carry.flat_rates(), carry.dividends.reshape(len(contracts), -1)])
    return runs_of(keys)


def runs_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal rows starts, and the run of each row."""
    is_first = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    return np.flatnonzero(is_first), np.cumsum(is_first) - 1
