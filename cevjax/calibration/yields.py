"""The dividend yield of each expiry, from calls and puts near the money."""

from dataclasses import replace

import numpy as np

from cevjax.calibration.black import Black
from cevjax.calibration.cev.objective import clip_yields, price_tolerance
from cevjax.calibration.market import Curve, Market
from cevjax.calibration.pricer import PRICE_JUMP, Pricer, require_prices
from cevjax.calibration.quotes import Quotes

_CANDIDATES = 7
_PAIRS = 3
_POOLING = 4  # as how many pairs the other expiries count in the estimate of an expiry's noise
_MOST_ITERATIONS = 12
_SHARE_OF_ERROR = 0.1  # a change this small a part of a yield's standard error is not worth a solve
_SHARE_OF_VARIANCE = 3e-5  # nor is one this small a part of sigma^2, which moves alpha by about 1e-4
_NEWTON_GAIN = 10.0  # the least factor by which a small step shrinks what is left
_LEAST_SLOPE = 0.2  # of the European one; a leg that is exercised at once has none


def near_pairs(quotes: Quotes, market: Market) -> np.ndarray:
    """The rows of calls and of their puts, shape (2, pairs): a few per expiry, without stale ones."""
    contracts = list(zip(quotes.maturity.tolist(), quotes.strike.tolist(), strict=True))
    put_rows = {contracts[row]: row for row in np.flatnonzero(~quotes.is_call)}
    matches = [
        (row, put_rows[contracts[row]])
        for row in np.flatnonzero(quotes.is_call)
        if contracts[row] in put_rows
    ]
    calls, puts = pairs = np.array(matches, int).reshape(-1, 2).T
    maturity, gap = quotes.maturity[calls], quotes.price[calls] - quotes.price[puts]
    share_value = gap + quotes.strike[calls] * market.discount(maturity)
    tolerance = price_tolerance(quotes, market)[pairs].sum(axis=0)
    chosen: list[int] = []
    for time in np.unique(maturity):
        near = np.flatnonzero((maturity == time) & (share_value > 0))
        near = near[np.argsort(abs(gap[near]), kind="stable")[:_CANDIDATES]]
        if near.size:
            miss = abs(share_value[near] - np.median(share_value[near]))
            chosen += near[miss <= tolerance[near] + 5 * np.median(miss)][:_PAIRS].tolist()
    return pairs[:, chosen]


class ImpliedYields:
    """Finds the yields at which the model prices both legs of each pair.

    Each pair has a volatility of its own, so a smile that the model misses does not bias the yield.
    Only the early exercise premium depends on alpha, and weakly.

    Attributes:
        market: Has the latest yields, which at first come from European put-call parity.
        is_settled: Whether each has converged, or has reached the end of the supported range.
    """

    def __init__(self, quotes: Quotes, pairs: np.ndarray, market: Market, pricer: Pricer) -> None:
        self._legs, self._pricer = quotes[pairs.ravel()], pricer
        calls, puts = quotes[pairs[0]], quotes[pairs[1]]
        self.maturities, self._expiry = np.unique(calls.maturity, return_inverse=True)
        self._precision = 1 / (price_tolerance(quotes, market)[pairs] ** 2).sum(axis=0)
        share_value = calls.price - puts.price + calls.strike * market.discount(calls.maturity)
        mean_value = self._sum(self._precision * share_value) / self._sum(self._precision)
        self.market = market
        self._set(-np.log(mean_value / market.spot) / self.maturities)
        unknown = np.full((4, len(self.maturities)), np.nan)
        self._information, self._scatter, self._alpha, self._negligible = unknown
        self.is_settled = np.zeros(len(self.maturities), bool)
        # Halfway to the strike, the local volatility is near the implied one whatever alpha is.
        self._reference = np.sqrt(market.spot * calls.strike)
        self._sigma = (
            Black(self._legs, self.market).rough_volatility(self._legs.price).reshape(2, -1).min(axis=0)
        )

    @property
    def values(self) -> np.ndarray:
        return np.array(self.market.dividend_yield.values)

    @property
    def errors(self) -> np.ndarray:
        """Standard errors from the scatter of the pairs, partly pooled since each expiry has so few."""
        freedom = np.bincount(self._expiry) - 1
        # Lone pairs have no scatter, so their quotes are taken to lie anywhere in their spreads.
        pooled = self._scatter.sum() / freedom.sum() if freedom.any() else 1 / 3
        return np.sqrt((self._scatter + _POOLING * pooled) / (freedom + _POOLING) / self._information)

    @property
    def _volatility(self) -> np.ndarray:
        return self._sum(self._sigma) / np.bincount(self._expiry)

    def refine(self, alpha: np.ndarray) -> None:
        """Allow for early exercise at each expiry's `alpha`. A yield moves only if the change matters."""
        # A premium is below carry x maturity, and a unit of alpha scales it by less than a deviation.
        carry = np.maximum(abs(self.market.rate.at(self.maturities)), abs(self.values))
        deviation = self._volatility * np.sqrt(self.maturities)
        is_stale = ~(carry * deviation * abs(alpha - self._alpha) <= self._negligible)
        self._alpha[is_stale], self.is_settled[is_stale] = alpha[is_stale], False
        for _ in range(_MOST_ITERATIONS):
            if not (is_due := is_stale & ~self.is_settled).any():
                break
            self._newton_step(is_due)

    def _newton_step(self, is_due: np.ndarray) -> None:
        is_open = is_due[self._expiry]
        legs = self._legs[np.tile(is_open, 2)]
        sigma, alpha, reference = (
            np.tile(x[is_open], 2) for x in (self._sigma, self._alpha[self._expiry], self._reference)
        )
        model = self.market.model(legs.maturity, np.clip(sigma, 1e-3, 10), alpha, reference)
        priced = self._pricer(legs.option(), model, "dividend_yield")
        require_prices(legs.option(), priced.status)
        miss, vega, slope = np.zeros((3, 2, len(is_open)))
        for whole, part in (
            (miss, legs.price - priced.price),
            (vega, priced.vega),
            (slope, priced.other_slope),
        ):
            whole[:, is_open] = part.reshape(2, -1)

        # This mix of call and put does not depend on the volatility. For Europeans it is call - put.
        vega = np.maximum(vega, 1e-12 * self.market.spot)
        mix = 2 * np.stack([vega[1], -vega[0]]) / vega.sum(axis=0)
        european_slope = -self.market.spot * self.maturities * np.exp(-self.values * self.maturities)
        gap_slope = np.minimum((mix * slope).sum(axis=0), _LEAST_SLOPE * european_slope[self._expiry])
        wanted, weight = (mix * miss).sum(axis=0) / gap_slope, self._precision * gap_slope**2
        mean = self._sum(weight * wanted) / self._sum(weight)
        self._information[is_due] = self._sum(weight)[is_due]
        self._scatter[is_due] = self._sum(weight * (wanted - mean[self._expiry]) ** 2)[is_due]

        change = clip_yields(self.values + mean, self.maturities) - self.values
        sigma_change = (miss - slope * change[self._expiry]).sum(axis=0) / vega.sum(axis=0)
        self._sigma = self._sigma + np.clip(sigma_change, -self._sigma / 2, self._sigma)
        scatter_error = np.sqrt(self._scatter / self._information / _PAIRS)
        negligible = _SHARE_OF_ERROR * scatter_error + _SHARE_OF_VARIANCE * self._volatility**2
        negligible += 2 * PRICE_JUMP / self.maturities
        self._negligible = np.where(is_due, negligible, self._negligible)
        self.is_settled |= is_due & (abs(change) <= _NEWTON_GAIN * negligible)
        self._set(self.values + np.where(abs(change) > negligible, change, 0.0))

    def _sum(self, by_pair: np.ndarray) -> np.ndarray:
        return np.bincount(self._expiry, by_pair)

    def _set(self, yields: np.ndarray) -> None:
        curve = Curve.through(self.maturities, clip_yields(yields, self.maturities))
        self.market = replace(self.market, dividend_yield=curve)
