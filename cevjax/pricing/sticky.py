"""Greeks under a rule for how the smile moves with the spot."""

import dataclasses

import equinox as eqx
import numpy as np

from cevjax.core.fields import Field, array_module
from cevjax.core.ranges import RANGES
from cevjax.core.status import Status
from cevjax.core.stickiness import Sticky, stickiness_ratio
from cevjax.methods.registry import MethodChoice
from cevjax.models.model import Model
from cevjax.option import Option
from cevjax.pricing import verbs
from cevjax.pricing.results import Greeks
from cevjax.pricing.smile import black_scholes, implied_by, implied_volatility, on_host

_STRIKE_STEP = 0.1  # in total volatility: the smile is smooth on this scale, and the prices' errors are small
_SIGMA_STEP = 0.01  # of sigma
_FIRST = ("delta", "gamma", "theta", "vega", "rho", "dalpha")
_EXTENDED = ("vanna", "volga", "charm", "dividend_rho")


def greeks(
    option: Option,
    model: Model,
    method: MethodChoice = None,
    *,
    sticky: Sticky = "local",
    extended: bool = False,
    error: bool = False,
    progress: bool = False,
) -> Greeks:
    """What `solve` gives, plus vega, rho and dalpha. `extended` adds vanna, volga, charm, dividend_rho.

    Args:
        sticky: What stays fixed as the spot moves. "local" is the model's own volatility function.
            "strike" gives the Black-Scholes Greeks at each contract's implied volatility. With a
            skew-stickiness ratio R, that volatility after a move from S to S' is today's at the strike
            K (S / S')^(1 - R): so 1 is "strike", and 0 is "moneyness". The price and the boundary are
            the model's under every rule.
    """
    if (ratio := stickiness_ratio(sticky)) is None:
        return verbs.greeks(option, model, method, extended=extended, error=error, progress=progress)
    own = verbs.solve(option, model, method, error=error, progress=progress)
    implied = implied_by(own, option, model, method)
    sigma, status = on_host(implied.sigma, implied.status)
    xp = array_module(sigma)
    # A contract with no time value has the Greeks of zero volatility.
    sigma = xp.where(status == 0, sigma, 0.0)
    black = verbs.greeks(option, black_scholes(option, model, sigma), method, extended=extended)
    names = _FIRST + _EXTENDED * extended
    values = dict(zip(names, on_host(*(getattr(black, name) for name in names)), strict=True))
    if ratio != 1:
        first, second = _volatility_slopes(option, model, method, sigma, ratio)
        vega, (vanna, volga, veta) = values["vega"], _sigma_slopes(option, model, method, sigma)
        values["delta"] = values["delta"] + vega * first
        values["gamma"] = values["gamma"] + 2 * vanna * first + volga * first**2 + vega * second
        if extended:
            values["vanna"] = values["vanna"] + values["volga"] * first
            values["charm"] = values["charm"] + veta * first
    status = xp.where((status == 0) | (status == int(Status.AT_INTRINSIC)), *on_host(black.status, status))

    fields = {field.name: getattr(own, field.name) for field in dataclasses.fields(own)}
    values["price"], values["boundary"] = on_host(own.price, own.boundary)
    fields |= {name: verbs.as_result(xp.where(status == 0, value, np.nan)) for name, value in values.items()}
    return Greeks(**fields | {"status": verbs.as_result(status), "implied_volatility": implied.sigma})


def _volatility_slopes(
    option: Option, model: Model, method: MethodChoice, sigma: Field, ratio: float
) -> tuple[Field, Field]:
    """The first two derivatives of a contract's volatility in the spot; 0 where the smile is undetermined."""
    sigma, spot, strike, maturity = on_host(sigma, model.spot, option.strike, option.maturity)
    xp = array_module(sigma)
    step = _STRIKE_STEP * xp.sqrt(xp.clip(sigma**2 * maturity, 1e-12, 1.0))
    beside = eqx.tree_at(lambda old: old.strike, option, strike * xp.exp(xp.stack([-step, step])))
    found = implied_volatility(beside, model, method)
    sigmas, statuses = on_host(found.sigma, found.status)
    is_known = (statuses == 0) & (sigma > 0)
    below, above = xp.where(is_known, sigmas, sigma)
    sides = is_known.sum(axis=0)
    slope = (above - below) / (xp.maximum(sides, 1) * step)
    curvature = xp.where(sides == 2, (above - 2 * sigma + below) / step**2, 0.0)
    spot, shift = xp.where(spot > 0, spot, 1.0), 1 - ratio
    return -shift * slope / spot, shift * (shift * curvature + slope) / spot**2


def _sigma_slopes(option: Option, model: Model, method: MethodChoice, sigma: Field) -> tuple[Field, ...]:
    """Black-Scholes vanna, volga and veta. On the grid, differences cost far less than second derivatives."""
    xp = array_module(sigma)
    step = _SIGMA_STEP * sigma
    sigmas = xp.stack([sigma - step, sigma, xp.minimum(sigma + step, RANGES["sigma"].high)])
    found = verbs.solve(option, black_scholes(option, model, sigmas), method)
    price, delta, theta = on_host(found.price, found.delta, found.theta)
    step = xp.where(sigma > 0, step, 1.0)
    volga = (price[2] - 2 * price[1] + price[0]) / step**2
    return (delta[2] - delta[0]) / (2 * step), volga, (theta[2] - theta[0]) / (2 * step)
