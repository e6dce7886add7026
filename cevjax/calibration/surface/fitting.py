"""The order of work: fit European prices plus premiums, solve the Americans, and repeat until they agree."""

from typing import NamedTuple

import numpy as np

from cevjax.calibration.black import Black, at_the_money_volatilities
from cevjax.calibration.least_squares import MOST_STEPS
from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.settings import Settings
from cevjax.calibration.surface.dupire import Dupire
from cevjax.calibration.surface.fit import local_volatility
from cevjax.calibration.surface.forwards import Forwards
from cevjax.calibration.surface.objective import Objective, roughness, tolerances
from cevjax.calibration.surface.premiums import anchors, interpolated
from cevjax.calibration.surface.volatility import Surface, stretched

_KNOTS = 24  # always as many, so that chains with as many expiries share a compiled pricer
_NEAREST_END, _FARTHEST_END = 1.5, 4.5  # of the knots: 2.4 and 20 deviations
_MOST_ROUNDS = 15
_AGREEMENT = 0.25  # tolerances
_SHARE_AGREEING = 0.97


class Fitted(NamedTuple):
    """The raw result.

    Attributes:
        prices: The pricer's, under `surface` and `market`.
        tolerances: How far from each quote a price may be and still have reached it.
    """

    surface: Surface
    market: Market
    prices: np.ndarray
    tolerances: np.ndarray
    converged: bool
    steps: int


def first_surface(quotes: Quotes, market: Market, sigma: float, alpha: float) -> Surface:
    """CEV with the quotes' term structure at the money, and knots that reach all the quotes."""
    expiries, volatilities = at_the_money_volatilities(quotes, market)
    lengths = np.diff(expiries, prepend=0)
    # Where the total variance falls, some quotes are wrong; the fit decides which.
    variances = np.maximum(np.diff(volatilities**2 * expiries, prepend=0) / lengths, volatilities**2 / 9)
    centres, widths = market.forward(expiries), np.maximum.accumulate(volatilities * np.sqrt(expiries))
    own = np.searchsorted(expiries, quotes.maturity)
    reached = stretched(np.log(quotes.strike / centres[own]) / widths[own])
    below, above = np.clip([-reached.min(), reached.max()], _NEAREST_END, _FARTHEST_END)
    spacing = (below + above) / (_KNOTS - 3)  # with a knot to spare at each end
    knots = spacing * np.arange(-1, _KNOTS - 1) - below
    levels = np.log(np.sqrt(variances) / sigma) - alpha * np.log(centres / market.reference_spot) / 2
    scalars = (np.array(value, float) for value in (sigma, alpha, market.reference_spot))
    return Surface(*scalars, expiries, centres, widths, knots, np.outer(levels, np.ones(len(knots))))


def fit_surface(
    quotes: Quotes,
    market: Market,
    forwards: Forwards | None,
    surface: Surface,
    settings: Settings,
    pricer: Pricer,
) -> Fitted:
    """Fit from a first `surface`. With `forwards`, they are fitted too.

    The early rounds solve a few quotes of each expiry, and the last ones all. A premium is the pricer's
    price less the forward equation's, so it also takes in that equation's own small error.
    """
    allowed, penalty = tolerances(quotes, market), roughness(surface, settings.smoothing)
    solved, premiums, steps = anchors(quotes), np.zeros(len(allowed)), 0
    legs = quotes[:0] if forwards is None else forwards.pairs.legs
    for round_ in range(1, _MOST_ROUNDS + 1):
        objective = Objective(quotes, allowed, penalty, market, Dupire(surface, market), premiums)
        descent = objective.minimise(surface, settings.max_steps or MOST_STEPS)
        surface, steps = descent.at.surface, steps + descent.steps
        if is_last := round_ == _MOST_ROUNDS or not descent.converged:
            solved = np.arange(len(allowed))
        priced = pricer.prices((quotes[solved] + legs).option(), local_volatility(surface, market))
        prices, leg_prices = np.split(priced, [len(solved)])

        european = objective.lower_bounds + descent.at.time_values
        sizes = european + 10 * allowed
        earlier, premiums = premiums, interpolated(quotes, solved, prices - european[solved], sizes)
        later = market
        if forwards is not None:
            forwards = forwards.corrected(market, leg_prices)
            later = forwards.market()
        changes = abs(premiums - earlier) + _price_changes(quotes, market, later)
        agreeing = np.mean(changes <= _AGREEMENT * descent.noise * allowed)
        if is_last or (agreeing >= _SHARE_AGREEING and len(solved) == len(allowed)):
            break
        if agreeing >= _SHARE_AGREEING / 2 + 0.3:
            solved = np.arange(len(allowed))
        market = later
    converged = descent.converged and agreeing >= _SHARE_AGREEING
    return Fitted(surface, market, prices, descent.noise * allowed, bool(converged), steps)


def _price_changes(quotes: Quotes, market: Market, later: Market) -> np.ndarray:
    """How far the move from one market's forwards to the other's shifts each price."""
    black = Black(quotes, market)
    slope = black.yield_slope(black.rough_volatility(quotes.price)) / quotes.maturity
    return abs(slope * np.log(later.forward(quotes.maturity) / market.forward(quotes.maturity)))
