"""The implied volatilities that a model gives, today and in scenarios."""

from collections.abc import Callable

import numpy as np

from cevjax.core.status import Status
from cevjax.methods.registry import MethodChoice
from cevjax.pricing.results import Solution
from cevjax.pricing.smile import implied_by
from cevjax.pricing.verbs import solve
from cevjax.risk.contracts import Contracts
from cevjax.risk.interpolation import X_NODES, Points, interpolate
from cevjax.risk.market import Market
from cevjax.risk.repricing import TOLERANCE, runs_of

_WING = 4.0  # total volatilities from the money, beyond which a price hardly determines its volatility
_TOLERANCE = TOLERANCE / 2  # in the price, whose own table errs as well
_LARGEST_ERROR = 0.005  # in a volatility, however small the vega


def model_volatilities(
    contracts: Contracts, market: Market, method: MethodChoice, years: float = 0.0
) -> tuple[np.ndarray, np.ndarray, Solution]:
    """Each contract's volatility under the market's model after `years`, its status, and the solution.

    One with no time value takes the volatility of the option out of the money at its strike, or at the
    nearest strike that is not far in the wings. It is NaN only where a solve fails.
    """

    def implied(some: Contracts) -> tuple[np.ndarray, np.ndarray, Solution]:
        option, model = some.option(), market.model(some.maturity, some.spot, years)
        found = implied_by(solution := solve(option, model, method), option, model, method)
        return np.array(found.sigma), np.asarray(found.status), solution

    sigma, status, solution = implied(contracts)
    sigma[contracts.maturity == 0] = 0.0
    is_open = np.isin(status, [Status.AT_INTRINSIC, Status.BELOW_LOWER_BOUND]) & np.isnan(sigma)
    if is_open.any():
        some = contracts[is_open].at(is_american=np.zeros(is_open.sum(), bool))
        slope, paid = some.carry.forward_terms(some.maturity)
        forward = np.maximum(slope * some.spot - paid, 1e-3 * some.strike)
        central = np.nan_to_num(implied(some.at(strike=forward))[0])
        reach = np.exp(_WING * central * np.sqrt(some.maturity))
        strike = np.clip(some.strike, forward / reach, forward * reach)
        nearest = implied(some.at(strike=strike, is_call=strike > forward))[0]
        sigma[is_open] = np.where(np.isnan(nearest), central, nearest)
    return sigma, status, solution


def smile_volatilities(
    contracts: Contracts,
    market: Market,
    which: np.ndarray,
    strike: np.ndarray,
    shift: np.ndarray,
    method: MethodChoice,
) -> np.ndarray:
    """Today's volatility of the contract `which` at another `strike`. `shift` will be added to it."""

    def at_strikes(index: np.ndarray, x: np.ndarray) -> np.ndarray:
        return model_volatilities(contracts[index].at(strike=np.exp(x)), market, method)[0]

    runs = runs_of(np.column_stack([contracts.maturity, contracts.is_call, contracts.is_american]))
    return _along(at_strikes, contracts, runs, which, strike, contracts.spot[which], shift)


def local_volatilities(
    later: Contracts,
    market: Market,
    years: float,
    which: np.ndarray,
    spot: np.ndarray,
    shift: np.ndarray,
    method: MethodChoice,
) -> np.ndarray:
    """The volatility that the model gives the contract `which` at another `spot`, after `years`."""

    def at_spots(index: np.ndarray, x: np.ndarray) -> np.ndarray:
        return model_volatilities(later[index].at(spot=np.exp(x)), market, method, years)[0]

    each = np.arange(len(later))
    return _along(at_spots, later, (each, each), which, spot, later.strike[which], shift)


def _along(
    volatility: Callable[[np.ndarray, np.ndarray], np.ndarray],
    contracts: Contracts,
    runs: tuple[np.ndarray, np.ndarray],
    which: np.ndarray,
    level: np.ndarray,
    other: np.ndarray,
    shift: np.ndarray,
) -> np.ndarray:
    """Interpolate in the log of `level`, the spot or the strike, as finely as each price needs."""
    leaders, function = runs

    def tabulate(functions: np.ndarray, x: np.ndarray, _: np.ndarray) -> np.ndarray:
        return volatility(np.repeat(leaders[functions], X_NODES), x.ravel()).reshape(x.shape)

    root, values = np.sqrt(contracts.maturity[which]), np.full(len(which), np.nan)
    level = np.clip(level, 1e-6 * other, 1e3 * other)
    # An upper bound on vega, with room for a smile that doubles the volatility.
    total = np.maximum((2 * contracts.sigma[which] + np.maximum(shift, 0)) * root, 1e-12)
    distance = np.maximum(abs(np.log(level / other)) / total - 1, 0)
    vega = 0.4 * root * np.exp(-(distance**2) / 2)
    tolerance = _TOLERANCE / np.maximum(vega, _TOLERANCE / _LARGEST_ERROR)
    values[root == 0] = 0.0
    points = Points(function[which], np.log(level), 0 * level, tolerance, total, np.arange(len(which)))
    interpolate(tabulate, points.take(root > 0), np.full(len(leaders), X_NODES), X_NODES, values)
    if (left := np.flatnonzero(np.isnan(values))).size:
        # A ladder asks for each spot at several volatilities.
        pairs, back = np.unique(np.column_stack([which[left], points.x[left]]), axis=0, return_inverse=True)
        values[left] = volatility(pairs[:, 0].astype(int), pairs[:, 1])[back.ravel()]
    return values
