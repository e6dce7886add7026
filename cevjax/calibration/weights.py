"""How much each quote's error counts."""

import numpy as np

from cevjax.calibration.black import Black
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes

VOLATILITY_POINT = 0.01
_LEAST_TOLERANCE = 1e-5  # of max(spot, strike): keeps the pricer's own error from counting


def price_tolerance(quotes: Quotes, market: Market) -> np.ndarray:
    """The least price error that means anything: half the spread, if that is not tiny."""
    return np.hypot(quotes.half_spread, _LEAST_TOLERANCE * np.maximum(market.spot, quotes.strike))


def point_value(quotes: Quotes, market: Market) -> np.ndarray:
    """What a point of volatility adds to each price."""
    black = Black(quotes, market)
    return VOLATILITY_POINT * black.vega(black.rough_volatility(quotes.price))


def quote_weights(quotes: Quotes, market: Market) -> np.ndarray:
    """Weights that turn price errors into volatility points, and shrink them where the spread is wide."""
    return 1 / np.hypot(point_value(quotes, market), price_tolerance(quotes, market))
