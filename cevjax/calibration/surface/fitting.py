"""Fit European prices, recompute the early exercise premiums and the forwards, and repeat until settled."""

from dataclasses import replace
from functools import partial

import numpy as np

from cevjax.calibration.black import Black, at_the_money_volatilities
from cevjax.calibration.least_squares import MOST_STEPS, Outcome, Outcomes, in_rounds, least_squares
from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.settings import Settings
from cevjax.calibration.surface.clock import Clock
from cevjax.calibration.surface.dupire import Dupire, european_prices
from cevjax.calibration.surface.forwards import Forwards
from cevjax.calibration.surface.objective import Objective, Trial, roughness, tolerances
from cevjax.calibration.surface.premiums import premiums
from cevjax.calibration.surface.volatility import Surface, stretched

_KNOTS = 24
_NEAREST_END, _FARTHEST_END = 1.5, 4.5  # of the knots: 2.4 and 20 deviations
_FIRST_GAIN, _SMALL_GAIN = 0.15, 2e-3  # the first round has no premiums yet, and stops sooner
_FIRST_SLACK = 4.0  # on the error of the first premiums, which are never the last
_AGREEMENT = 0.25  # tolerances
_SHARE_AGREEING = 0.97
_LEAST_ERROR, _MOST_ERROR = 1e-6, 2.5e-6  # of the spot: what the interpolation of a premium is allowed


def first_surface(quotes: Quotes, market: Market, sigma: float, alpha: float, clock: Clock | None) -> Surface:
    """CEV with the quotes' term structure at the money, and knots that reach all the quotes."""
    expiries, volatilities = at_the_money_volatilities(quotes, market)
    centres, widths = market.forward(expiries), np.maximum.accumulate(volatilities * np.sqrt(expiries))
    own = np.searchsorted(expiries, quotes.maturity)
    reached = stretched(np.log(quotes.strike / centres[own]) / widths[own])
    below, above = np.clip([-reached.min(), reached.max()], _NEAREST_END, _FARTHEST_END)
    spacing = (below + above) / (_KNOTS - 3)  # with a knot to spare at each end
    knots, zeros = spacing * np.arange(-1, _KNOTS - 1) - below, np.zeros((len(expiries), _KNOTS))
    base = np.array(sigma), np.array(alpha), np.array(market.reference_spot, float)
    surface = Surface(*base, expiries, centres, widths, knots, zeros).on(clock)
    levels = log_levels(surface) - np.log(sigma) - alpha * np.log(centres / market.reference_spot) / 2
    return replace(surface, coefficients=zeros + levels[:, None])


def log_levels(surface: Surface) -> np.ndarray:
    """The log of the forward volatility at the money up to each expiry, in trading time."""
    variances, times = surface.widths**2, surface.trading_time(surface.expiries)
    # Where the total variance falls, some quotes are wrong; the fit decides which.
    rates = np.diff(variances, prepend=0) / np.diff(times, prepend=0)
    return np.log(np.maximum(rates, variances / times / 9)) / 2


class Fitted:
    """Fits a surface to quotes, and with `forwards` those too.

    Attributes:
        prices, premiums: Under `surface` and `market`, and how much of each is for early exercise.
        tolerances: How far from each quote a price may be and still have reached it.
    """

    def __init__(
        self, quotes: Quotes, market: Market, forwards: Forwards | None, surface: Surface, pricer: Pricer
    ) -> None:
        self.surface, self.market, self.converged, self.steps = surface, market, False, 0
        self._quotes, self._forwards, self._pricer = quotes, forwards, pricer
        self._priced = quotes if forwards is None else quotes + forwards.pairs.legs
        allowed, self._own = tolerances(self._priced, market), slice(len(quotes.price))
        self._accuracy = np.clip(_AGREEMENT * allowed, _LEAST_ERROR * market.spot, _MOST_ERROR * market.spot)
        self.tolerances, self._premiums = allowed[self._own], 0 * allowed

    def run(self, settings: Settings, *, is_warm: bool) -> None:
        """From a first guess, or if `is_warm` from a surface that is near enough to give the premiums."""
        minimise = partial(least_squares, most_steps=settings.max_steps or MOST_STEPS)
        targets = self._quotes.price - Black(self._quotes, self.market).lower_bound
        penalty = roughness(self.surface, settings.smoothing)
        objective = Objective(targets, self.tolerances, penalty, *self._grids(), _FIRST_GAIN)
        start = {0: np.ravel(self.surface.coefficients)}
        first = {0: Outcome(objective.linearise(start)[0], True, 0)} if is_warm else None
        _, outcomes = in_rounds(minimise, self._refined, objective, first or minimise(objective, start))
        last, self.converged, self.steps = outcomes[0]
        if not self.converged:
            self._price(last)
        self.tolerances = last.noise * self.tolerances

    def _grids(self) -> tuple[Dupire, Dupire]:
        grid = partial(Dupire, self.surface, self.market, self._quotes.maturity, self._quotes.strike)
        return grid(1), grid(0.5)

    def _price(self, at: Trial, slack: float = 1.0) -> np.ndarray:
        """Moves to a trial's surface, and gives the prices of the pairs' legs."""
        self.surface = replace(self.surface, coefficients=at.parameters.reshape(-1, _KNOTS))
        world = self.surface, self.market, self._priced
        european = european_prices(*world)
        self._premiums = premiums(*world, european, self._premiums, slack * self._accuracy, self._pricer)
        self.premiums = self._premiums[self._own]
        self.prices, legs = np.split(european + self._premiums, [self._own.stop])
        return legs

    def _refined(self, objective: Objective, outcomes: Outcomes) -> Objective:
        at, quotes, later = outcomes[0].at, self._quotes, self.market
        is_first = objective.least_gain == _FIRST_GAIN
        legs = self._price(at, _FIRST_SLACK if is_first else 1.0)
        if self._forwards is not None:
            self._forwards = self._forwards.corrected(self.market, legs)
            later = self._forwards.market()
        targets = at.time_values + quotes.price - self.prices
        changes = abs(targets - objective.targets) + _price_changes(quotes, self.market, later)
        if not is_first and np.mean(changes <= _AGREEMENT * at.noise * self.tolerances) >= _SHARE_AGREEING:
            return objective
        targets += Black(quotes, self.market).lower_bound - Black(quotes, later).lower_bound
        self.market, jacobian = later, at.earlier_jacobian
        return Objective(targets, self.tolerances, objective.roughness, *self._grids(), _SMALL_GAIN, jacobian)


def _price_changes(quotes: Quotes, market: Market, later: Market) -> np.ndarray:
    """How far the move from one market's forwards to the other's shifts each price."""
    black = Black(quotes, market)
    slope = black.yield_slope(black.rough_volatility(quotes.price)) / quotes.maturity
    return abs(slope * np.log(later.forward(quotes.maturity) / market.forward(quotes.maturity)))
