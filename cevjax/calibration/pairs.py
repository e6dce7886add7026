"""Calls and puts of one strike near the money, whose difference gives each expiry's forward."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cevjax.calibration.black import price_tolerance
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes

_CANDIDATES = 7
PAIRS_PER_EXPIRY = 3
_POOLING = 4  # as how many pairs the other expiries count in the estimate of an expiry's noise


@dataclass(frozen=True, eq=False)
class Pairs:
    """
    Attributes:
        legs: All the calls, and then their puts in the same order.
        maturities: Those that have pairs, rising.
        expiry: Each pair's place in `maturities`.
        precision: One over the variance that the spreads allow in each pair's difference.
    """

    legs: Quotes
    maturities: np.ndarray
    expiry: np.ndarray
    precision: np.ndarray

    @classmethod
    def near_the_money(cls, quotes: Quotes, market: Market) -> Self | None:
        """A few for each expiry, without stale ones; None if no strike has both a call and a put."""
        contracts = list(zip(quotes.maturity.tolist(), quotes.strike.tolist(), strict=True))
        put_rows = {contracts[row]: row for row in np.flatnonzero(~quotes.is_call)}
        matches = [
            (row, put_rows[contracts[row]])
            for row in np.flatnonzero(quotes.is_call)
            if contracts[row] in put_rows
        ]
        calls, puts = rows = np.array(matches, int).reshape(-1, 2).T
        maturity, gap = quotes.maturity[calls], quotes.price[calls] - quotes.price[puts]
        share_value = gap + quotes.strike[calls] * market.discount(maturity)
        tolerance = price_tolerance(quotes, market)[rows]
        chosen: list[int] = []
        for time in np.unique(maturity):
            near = np.flatnonzero((maturity == time) & (share_value > 0))
            near = near[np.argsort(abs(gap[near]), kind="stable")[:_CANDIDATES]]
            if near.size:
                miss = abs(share_value[near] - np.median(share_value[near]))
                is_fresh = miss <= tolerance[:, near].sum(axis=0) + 5 * np.median(miss)
                chosen += near[is_fresh][:PAIRS_PER_EXPIRY].tolist()
        if not chosen:
            return None
        maturities, expiry = np.unique(maturity[chosen], return_inverse=True)
        precision = 1 / (tolerance[:, chosen] ** 2).sum(axis=0)
        return cls(quotes[rows[:, chosen].ravel()], maturities, expiry, precision)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.expiry)

    @property
    def strike(self) -> np.ndarray:
        return self.legs.strike[: len(self.expiry)]

    def total(self, by_pair: np.ndarray) -> np.ndarray:
        """The sum at each expiry."""
        return np.bincount(self.expiry, by_pair)

    def mean_gap(self, by_leg: np.ndarray) -> np.ndarray:
        """Call less put, averaged over each expiry's pairs."""
        calls, puts = by_leg.reshape(2, -1)
        return self.total(self.precision * (calls - puts)) / self.total(self.precision)

    def european_forwards(self, market: Market) -> np.ndarray:
        """By put-call parity, which ignores early exercise."""
        strike = self.total(self.precision * self.strike) / self.total(self.precision)
        return strike + self.mean_gap(self.legs.price) / market.discount(self.maturities)

    def standard_errors(self, scatter: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Of each expiry's weighted mean, from its sum of squares; partly pooled since each has so few."""
        freedom = self.counts - 1
        # Lone pairs have no scatter, so their quotes are taken to lie anywhere in their spreads.
        pooled = scatter.sum() / freedom.sum() if freedom.any() else 1 / 3
        return np.sqrt((scatter + _POOLING * pooled) / (freedom + _POOLING) / information)
