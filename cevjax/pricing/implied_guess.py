"""A closed-form estimate of an implied sigma, in whose terms the search is nearly a straight line."""

from collections.abc import Callable

import numpy as np

from cevjax.core.fields import Field, array_module
from cevjax.models import curve
from cevjax.pricing.batch import Batch


def cash_dividends(batch: Batch) -> Field:
    """Their sum over each contract's life."""
    dividends, maturity = batch.contracts.model.dividends, batch.full(batch.contracts.option.maturity)
    xp = array_module(maturity, dividends.times, dividends.amounts)
    times, amounts, _ = xp.broadcast_arrays(dividends.times, dividends.amounts, maturity[..., None])
    return xp.where(times <= maturity[..., None], amounts, 0.0).sum(axis=-1)


@np.errstate(all="ignore")  # quotes without a solution come along, and get any estimate
def estimator(batch: Batch, floor: Field) -> Callable[[Field], Field]:
    """From a price's excess over `floor`, the price at zero volatility, to a sigma that rises with it.

    That is the sigma of a European option with normal moves and about the same time value.
    """
    option, model, xp = batch.contracts.option, batch.contracts.model, array_module(floor)
    spot, strike, maturity, alpha = map(batch.full, (model.spot, option.strike, option.maturity, model.alpha))
    interest, income = (curve.integrated(rate, 0.0, maturity) for rate in (model.rate, model.dividend_yield))
    forward = xp.maximum(spot * xp.exp(interest - income) - cash_dividends(batch), spot / 100)
    growth, middle, span = xp.exp(interest), xp.sqrt(forward * strike), xp.log(forward / strike)

    # A part of what early exercise adds at zero volatility is still time value. Where exercise ends, the
    # excess grows as a square, so it is their roots that add.
    payoff = xp.maximum(xp.where(batch.full(option.is_call), forward - strike, strike - forward), 0)
    premium = xp.maximum(floor * growth - payoff, 0) / 5
    distance = abs(span) * (1 + (alpha * span) ** 2 / 24)
    level = middle * xp.exp((income - interest) / 2) / batch.full(model.reference_spot)
    per_total = level**-alpha / xp.sqrt(maturity)

    def estimate(excess: Field) -> Field:
        time_value = (xp.sqrt(excess * growth) + xp.sqrt(premium)) ** 2 / middle
        total = 2.5 * time_value + distance / xp.sqrt(2 * xp.log(3 + distance / time_value))
        for _ in range(4):
            d = distance / total
            slope = 1 + d * d + 1.25 * d / (1 + 0.5 * d)  # nearly phi(d) / (phi(d) - d Phi(-d))
            total *= xp.exp((xp.log(2.5066 * time_value * slope / total) + d * d / 2) / slope)
        return total * per_total

    return estimate
