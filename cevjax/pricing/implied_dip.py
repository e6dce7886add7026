"""Quotes below a put's value at zero volatility, which cash dividends allow.

A stock that falls to zero stops paying, and the put loses those drops. So its price can dip as sigma rises.
"""

from typing import NamedTuple, Self

import numpy as np

from cevjax.core.fields import Field, array_module
from cevjax.core.ranges import RANGES
from cevjax.pricing.batch import Batch
from cevjax.pricing.implied_guess import cash_dividends

_REACH = 4.5  # standard deviations within which the spot must come near zero for a dip to begin
_STRIDE = 1.4  # of the scan, in sigma
_REFINEMENTS = 12  # trials on alternate sides of the lowest price, at half the distance for each pair


class Dip(NamedTuple):
    """A scan of rising sigmas for a price as low as the quote. Prices are over that at zero volatility."""

    sigma: Field  # to try next
    best: Field  # the sigma of the lowest price so far
    lowest: Field
    refinements: Field  # 0 during the scan
    cash: Field  # no dip is deeper than this

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, batch: Batch) -> Self:
        option, model, cash = batch.contracts.option, batch.contracts.model, cash_dividends(batch)
        xp, spot, alpha = array_module(cash), batch.full(model.spot), batch.full(model.alpha)
        alpha = xp.where(xp.abs(alpha) < 1e-3, -1e-3, alpha)
        high, low = ((level / batch.full(model.reference_spot)) ** -alpha for level in (spot, 2 * cash))
        start = xp.nan_to_num((low - high) / alpha / (_REACH * xp.sqrt(batch.full(option.maturity))))
        start, zero = xp.clip(start, 0.005, RANGES["sigma"].high), xp.zeros(batch.shape)
        return cls(start, start, zero, zero, xp.where(batch.full(option.is_call), 0.0, cash))

    def after(self, value: Field, noise: Field) -> tuple[Self, Field]:
        """The scan after `sigma` has given that value, and whether it is over."""
        xp, top = array_module(value), RANGES["sigma"].high
        best, lowest = xp.where(value < self.lowest, self.sigma, self.best), xp.fmin(value, self.lowest)
        is_scanning = (self.refinements == 0) & (value <= self.cash) & (self.sigma < top)
        count = xp.where(is_scanning, 0.0, self.refinements + 1)
        near = best * _STRIDE ** (xp.where(count % 2 == 0, 1.0, -1.0) / 2 ** xp.ceil(count / 2))
        sigma = xp.minimum(xp.where(is_scanning, _STRIDE * self.sigma, near), top)
        is_over = ~is_scanning & ((lowest > -noise) | (count > _REFINEMENTS))
        return self._replace(sigma=sigma, best=best, lowest=lowest, refinements=count), is_over
