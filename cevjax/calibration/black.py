"""Black's European formula in NumPy: the scale on which errors are weighted and reported."""

import numpy as np
from scipy.special import ndtr

from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes

VOLATILITY_POINT = 0.01
_LEAST_TOLERANCE = 1e-5  # of max(spot, strike): keeps the pricer's own error from counting
_MOST_ITERATIONS = 60
_SETTLED = 1e-9  # relative change in volatility
_LEAST_VALUE = 1e-250


class Black:
    """The formula for a set of quotes, on the market's forwards."""

    def __init__(self, quotes: Quotes, market: Market) -> None:
        forward, discount = market.forward(quotes.maturity), market.discount(quotes.maturity)
        self.log_moneyness = np.log(quotes.strike / forward)
        self.lower_bound = discount * np.maximum(quotes.sign * (forward - quotes.strike), 0)
        self._sign, self._maturity, self._share_value = quotes.sign, quotes.maturity, discount * forward
        self._most_time_value = discount * np.minimum(forward, quotes.strike)

    def _d1(self, volatility: np.ndarray) -> np.ndarray:
        deviation = volatility * np.sqrt(self._maturity)
        return deviation / 2 - self.log_moneyness / deviation

    def vega(self, volatility: np.ndarray) -> np.ndarray:
        return self._share_value * np.sqrt(self._maturity) * _density(self._d1(volatility))

    def yield_slope(self, volatility: np.ndarray) -> np.ndarray:
        """The derivative of the price in the dividend yield."""
        return -self._sign * self._maturity * self._share_value * ndtr(self._sign * self._d1(volatility))

    def volatility(self, price: np.ndarray) -> np.ndarray:
        """The implied volatility, or NaN for a price outside the European bounds."""
        target = (price - self.lower_bound) / self._most_time_value
        is_inside = (target > _LEAST_VALUE) & (target < 1)
        target, distance = np.where(is_inside, target, 0.5), abs(self.log_moneyness)
        # The log of the time value is concave, so from this underestimate Newton's method only rises.
        deviation = np.maximum(
            target * np.sqrt(2 * np.pi), distance / np.sqrt(2 * (distance - np.log(target)))
        )
        for _ in range(_MOST_ITERATIONS):
            d1 = deviation / 2 - distance / deviation
            value = np.maximum(ndtr(d1) - np.exp(distance) * ndtr(d1 - deviation), 1e-300)
            change = np.log(target / value) * value / np.maximum(_density(d1), 1e-300)
            deviation = np.clip(deviation + change, deviation / 2, 2 * deviation)
            if (is_settled := abs(change) < _SETTLED * deviation + 1e-14).all():
                break
        return np.where(is_inside & is_settled, deviation / np.sqrt(self._maturity), np.nan)

    def rough_volatility(self, price: np.ndarray) -> np.ndarray:
        """A positive volatility for any price, ignoring early exercise: enough for weights and guesses."""
        time_value = np.clip((price - self.lower_bound) / self._most_time_value, 1e-12, 0.99)
        return np.nan_to_num(self.volatility(self.lower_bound + time_value * self._most_time_value), nan=0.01)


def at_the_money_volatilities(quotes: Quotes, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The maturities, and for each the median rough volatility of the three quotes nearest the forward."""
    black, times = Black(quotes, market), np.unique(quotes.maturity)
    nearest = np.argsort(abs(black.log_moneyness), kind="stable")
    volatility, maturity = black.rough_volatility(quotes.price)[nearest], quotes.maturity[nearest]
    return times, np.array([np.median(volatility[maturity == time][:3]) for time in times])


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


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
