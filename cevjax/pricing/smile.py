"""The Black-Scholes volatility that gives a model's price."""

from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from cevjax.core.fields import Field, array_module, is_traced
from cevjax.core.status import MethodUsed, Status
from cevjax.methods.registry import MethodChoice
from cevjax.models.cev import CEV
from cevjax.models.curve import Curve, Rate
from cevjax.models.model import Model
from cevjax.models.regime_switching import RegimeSwitchingCEV
from cevjax.option import Option
from cevjax.pricing.implied import implied_sigma
from cevjax.pricing.results import ImpliedSigma, Solution
from cevjax.pricing.verbs import as_result, solve

# A time value below these shares of max(spot, strike) is lost in the method's error.
_LEAST_ON_A_GRID, _LEAST_BY_FORMULA = 1e-7, 1e-11


def implied_volatility(option: Option, model: Model, method: MethodChoice = None) -> ImpliedSigma:
    """The Black-Scholes sigma that gives the model's price, with the same carry, dividends and exercise.

    It batches and is differentiable. Where the price has no time value to determine it, `sigma` is NaN
    and the status is `AT_INTRINSIC`.
    """
    return implied_by(solve(option, model, method), option, model, method)


def implied_by(solution: Solution, option: Option, model: Model, method: MethodChoice = None) -> ImpliedSigma:
    """`implied_volatility`, for contracts that have been solved."""
    black = black_scholes(option, model, 0.0)
    price, status, used, floor, spot, strike = on_host(
        solution.price,
        solution.status,
        solution.method,
        solve(option, black).price,
        model.spot,
        option.strike,
    )
    xp = array_module(price)
    is_formula = (used == int(MethodUsed.CLOSED_FORM)) | (used == int(MethodUsed.BOUNDARY_INTEGRAL))
    least = xp.where(is_formula, _LEAST_BY_FORMULA, _LEAST_ON_A_GRID) * xp.maximum(spot, strike)
    status = xp.where((status == 0) & (abs(price - floor) <= least), int(Status.AT_INTRINSIC), status)
    # A price of zero is settled without a search.
    found = implied_sigma(option, black, xp.where(status == 0, xp.maximum(price, 0), 0), method)
    sigma, outcome = on_host(found.sigma, found.status)
    return ImpliedSigma(as_result(sigma), as_result(xp.where(status == 0, outcome, status).astype(np.int32)))


def black_scholes(option: Option, model: Model, sigma: Any) -> CEV:
    """The model's market with a constant volatility."""
    rate = _zero_rate(model, option.maturity) if isinstance(model, RegimeSwitchingCEV) else model.rate
    return CEV(model.spot, sigma, 0.0, rate, model.dividend_yield, dividends=model.dividends)


def on_host(*values: Any) -> tuple[Any, ...]:
    """The values in NumPy, where arithmetic compiles nothing, unless one is traced or on several devices."""
    is_spread = any(isinstance(x, jax.Array) and not is_traced(x) and len(x.devices()) > 1 for x in values)
    xp = jax.numpy if is_spread or is_traced(values) else np
    return tuple(xp.asarray(value) for value in values)


def _zero_rate(model: RegimeSwitchingCEV, maturity: Field) -> Rate:
    """The rate of a bond to the maturity, so that European calls and puts have one volatility."""
    if isinstance(model.rate, Curve):
        return model.rate
    if model.rate.shape[-1] == 1:
        return model.rate[..., 0]
    rates, generator, regime, maturity = on_host(model.rate, model.generator, model.regime, maturity)
    xp, identity = array_module(rates), np.eye(generator.shape[-1])
    expm = scipy.linalg.expm if xp is np else jax.scipy.linalg.expm
    switching, years = generator * (1 - identity), xp.maximum(maturity, 1e-6)
    decay = switching - identity * (switching.sum(axis=-1) + rates)[..., None]
    bonds = expm(decay * years[..., None, None]).sum(axis=-1)
    return -xp.log((bonds * (regime[..., None] == np.arange(len(identity)))).sum(axis=-1)) / years
