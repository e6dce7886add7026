"""The order of work: fit European prices plus premiums, solve the Americans, and repeat until they agree."""

from typing import NamedTuple

import numpy as np

from cevjax.calibration.black import Black, at_the_money_volatilities
from cevjax.calibration.least_squares import MOST_STEPS
from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.settings import Settings
from cevjax.calibration.surface.dupire import Dupire, european_prices
from cevjax.calibration.surface.forwards import Forwards
from cevjax.calibration.surface.objective import Objective, roughness, tolerances
from cevjax.calibration.surface.premiums import premiums
from cevjax.calibration.surface.volatility import Surface, stretched

_KNOTS = 24  # always as many, so that chains with as many expiries share a compiled pricer
_NEAREST_END, _FARTHEST_END = 1.5, 4.5  # of the knots: 2.4 and 20 deviations
_MOST_ROUNDS = 15
_FIRST_GAIN, _SMALL_GAIN = 0.05, 2e-3  # the first round has no premiums yet, and stops sooner
_AGREEMENT = 0.25  # tolerances
_SHARE_AGREEING = 0.97
_LEAST_ERROR, _MOST_ERROR = 1e-6, 5e-6  # of the spot: what the interpolation of a premium is allowed


class Fitted(NamedTuple):
    """The raw result.

    Attributes:
        prices, premiums: Under `surface` and `market`, and how much of each is for early exercise.
        tolerances: How far from each quote a price may be and still have reached it.
    """

    surface: Surface
    market: Market
    prices: np.ndarray
    premiums: np.ndarray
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
    return Surface(
        sigma=np.array(sigma),
        alpha=np.array(alpha),
        reference_spot=np.array(market.reference_spot, float),
        expiries=expiries,
        centres=centres,
        widths=widths,
        knots=knots,
        coefficients=np.outer(levels, np.ones(len(knots))),
    )


def fit_surface(
    quotes: Quotes,
    market: Market,
    forwards: Forwards | None,
    surface: Surface,
    settings: Settings,
    pricer: Pricer,
) -> Fitted:
    """Fit from a first `surface`. With `forwards`, they are fitted too."""
    count, steps = len(quotes.price), 0
    priced = quotes if forwards is None else quotes + forwards.pairs.legs
    allowed, penalty = tolerances(priced, market), roughness(surface, settings.smoothing)
    accuracy = np.clip(_AGREEMENT * allowed, _LEAST_ERROR * market.spot, _MOST_ERROR * market.spot)
    allowed, offsets, early = allowed[:count], np.zeros(count), np.zeros(len(allowed))
    for round_ in range(_MOST_ROUNDS):
        dupire, rough_dupire = (Dupire(surface, market, quotes.maturity, x) for x in (1, 0.5))
        objective = Objective(quotes, allowed, penalty, market, dupire, rough_dupire, offsets)
        descent = objective.minimise(
            surface, settings.max_steps or MOST_STEPS, _SMALL_GAIN if round_ else _FIRST_GAIN
        )
        surface, steps = descent.at.surface, steps + descent.steps
        european = european_prices(surface, market, priced)
        early = premiums(surface, market, priced, european, early, accuracy, pricer)
        prices, leg_prices = np.split(european + early, [count])

        earlier, offsets = offsets, prices - objective.lower_bounds - descent.at.time_values
        later = market
        if forwards is not None:
            forwards = forwards.corrected(market, leg_prices)
            later = forwards.market()
        changes = abs(offsets - earlier) + _price_changes(quotes, market, later)
        agrees = round_ > 0 and np.mean(changes <= _AGREEMENT * descent.noise * allowed) >= _SHARE_AGREEING
        if agrees or not descent.converged or round_ == _MOST_ROUNDS - 1:
            break
        market = later
    converged = bool(descent.converged and agrees)
    return Fitted(surface, market, prices, early[:count], descent.noise * allowed, converged, steps)


def _price_changes(quotes: Quotes, market: Market, later: Market) -> np.ndarray:
    """How far the move from one market's forwards to the other's shifts each price."""
    black = Black(quotes, market)
    slope = black.yield_slope(black.rough_volatility(quotes.price)) / quotes.maturity
    return abs(slope * np.log(later.forward(quotes.maturity) / market.forward(quotes.maturity)))
