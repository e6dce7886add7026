"""Where the search for an implied sigma starts."""

import numpy as np

from cevjax.core.fields import Field, array_module
from cevjax.models import curve
from cevjax.pricing.batch import Batch


@np.errstate(all="ignore")  # quotes without a solution come along, and get any guess
def first_guess(batch: Batch, excess: Field, floor: Field) -> Field:
    """The sigma of a European option with normal moves and about the same time value.

    `floor` is the price at zero volatility, and `excess` is what the quote has over it.
    """
    option, model, xp = batch.contracts.option, batch.contracts.model, array_module(excess)
    spot, strike, maturity, alpha = map(batch.full, (model.spot, option.strike, option.maturity, model.alpha))
    interest, income = (curve.integrated(rate, 0.0, maturity) for rate in (model.rate, model.dividend_yield))
    times, amounts, _ = xp.broadcast_arrays(
        model.dividends.times, model.dividends.amounts, maturity[..., None]
    )
    cash = xp.where(times <= maturity[..., None], amounts, 0.0).sum(axis=-1)
    forward, growth = xp.maximum(spot * xp.exp(interest - income) - cash, spot / 100), xp.exp(interest)
    middle, span = xp.sqrt(forward * strike), xp.log(forward / strike)

    # About a quarter of what early exercise adds at zero volatility is still time value.
    payoff = xp.maximum(xp.where(batch.full(option.is_call), forward - strike, strike - forward), 0)
    time_value = (excess * growth + xp.maximum(floor * growth - payoff, 0) / 4) / middle
    distance = abs(span) * (1 + (alpha * span) ** 2 / 24)
    deviation = 2.5 * time_value + distance / xp.sqrt(2 * xp.log(3 + distance / time_value))
    for _ in range(4):
        d = distance / deviation
        slope = 1 + d * d + 1.25 * d / (1 + 0.5 * d)  # nearly phi(d) / (phi(d) - d Phi(-d))
        deviation *= xp.exp((xp.log(2.5066 * time_value * slope / deviation) + d * d / 2) / slope)
    level = middle * xp.exp((income - interest) / 2) / batch.full(model.reference_spot)
    sigma = deviation / xp.sqrt(maturity) * level**-alpha
    return xp.clip(xp.where(sigma > 0, sigma, 0.3), 0.01, 3.0)
