"""The dividend yield of each expiry, from calls and puts near the money."""

from dataclasses import replace

import numpy as np

from cevjax.calibration.black import Black
from cevjax.calibration.market import Market, clip_yields, flat
from cevjax.calibration.pairs import PAIRS_PER_EXPIRY, Pairs
from cevjax.calibration.pricer import PRICE_NOISE, Pricer, require_prices
from cevjax.models.curve import Curve

_MOST_ITERATIONS = 12
_SHARE_OF_ERROR = 0.1  # a change this small a part of a yield's standard error is not worth a solve
_SHARE_OF_VARIANCE = 3e-5  # nor is one this small a part of sigma^2, which moves alpha by about 1e-4
_NEWTON_GAIN = 10.0  # the least factor by which a small step shrinks what is left
_LEAST_SLOPE = 0.2  # of the European one; a leg that is exercised at once has none


class ImpliedYields:
    """Finds the yields at which the model prices both legs of each pair.

    Each pair has a volatility of its own, so a smile that the model misses does not bias the yield.
    Only the early exercise premium depends on alpha, and weakly.

    Attributes:
        market: Has the latest yields, which at first come from European put-call parity.
        is_settled: Whether each has converged, or has reached the end of the supported range.
    """

    def __init__(self, pairs: Pairs, market: Market, pricer: Pricer) -> None:
        self.pairs, self.maturities, self.market = pairs, pairs.maturities, market
        self._legs, self._expiry, self._sum, self._pricer = pairs.legs, pairs.expiry, pairs.total, pricer
        without_yield = replace(market, dividend_yield=flat(0.0)).forward(self.maturities)
        self._set(np.log(without_yield / pairs.european_forwards(market)) / self.maturities)
        unknown = np.full((4, len(self.maturities)), np.nan)
        self._information, self._scatter, self._alpha, self._negligible = unknown
        self.is_settled = np.zeros(len(self.maturities), bool)
        # Halfway to the strike, the local volatility is near the implied one whatever alpha is.
        self._reference = np.sqrt(market.spot * pairs.strike)
        self._sigma = (
            Black(self._legs, self.market).rough_volatility(self._legs.price).reshape(2, -1).min(axis=0)
        )

    @property
    def values(self) -> np.ndarray:
        return np.array(self.market.dividend_yield.rates)

    @property
    def errors(self) -> np.ndarray:
        return self.pairs.standard_errors(self._scatter, self._information)

    @property
    def _volatility(self) -> np.ndarray:
        return self._sum(self._sigma) / self.pairs.counts

    def refine(self, alpha: np.ndarray) -> None:
        """Allow for early exercise at each expiry's `alpha`. A yield moves only if the change matters."""
        # A premium is below carry x maturity, and a unit of alpha scales it by less than a deviation.
        carry = np.maximum(abs(self.market.zero("rate", self.maturities)), abs(self.values))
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
        priced = self._pricer.slopes(legs.option(), model)
        require_prices(legs.option(), priced.status)
        miss, vega, slope = np.zeros((3, 2, len(is_open)))
        for whole, part in (
            (miss, legs.price - priced.price),
            (vega, priced.vega),
            (slope, priced.dividend_rho),
        ):
            whole[:, is_open] = part.reshape(2, -1)

        # This mix of call and put does not depend on the volatility. For Europeans it is call - put.
        vega = np.maximum(vega, 1e-12 * self.market.spot)
        mix = 2 * np.stack([vega[1], -vega[0]]) / vega.sum(axis=0)
        european_slope = (
            -self.maturities * self.market.forward(self.maturities) * self.market.discount(self.maturities)
        )
        gap_slope = np.minimum((mix * slope).sum(axis=0), _LEAST_SLOPE * european_slope[self._expiry])
        wanted, weight = (mix * miss).sum(axis=0) / gap_slope, self.pairs.precision * gap_slope**2
        mean = self._sum(weight * wanted) / self._sum(weight)
        self._information[is_due] = self._sum(weight)[is_due]
        self._scatter[is_due] = self._sum(weight * (wanted - mean[self._expiry]) ** 2)[is_due]

        change = clip_yields(self.values + mean, self.maturities) - self.values
        sigma_change = (miss - slope * change[self._expiry]).sum(axis=0) / vega.sum(axis=0)
        self._sigma = self._sigma + np.clip(sigma_change, -self._sigma / 2, self._sigma)
        scatter_error = np.sqrt(self._scatter / self._information / PAIRS_PER_EXPIRY)
        negligible = _SHARE_OF_ERROR * scatter_error + _SHARE_OF_VARIANCE * self._volatility**2
        negligible += 2 * PRICE_NOISE / self.maturities
        self._negligible = np.where(is_due, negligible, self._negligible)
        self.is_settled |= is_due & (abs(change) <= _NEWTON_GAIN * negligible)
        self._set(self.values + np.where(abs(change) > negligible, change, 0.0))

    def _set(self, yields: np.ndarray) -> None:
        curve = Curve(self.maturities, clip_yields(yields, self.maturities))
        self.market = replace(self.market, dividend_yield=curve)
