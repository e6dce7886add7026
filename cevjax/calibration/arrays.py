"""A chain and a market from an option, its prices and a model, for users who have no file."""

from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.carry import drops_of, one_curve, schedules
from cevjax.calibration.market import CARRY, Market
from cevjax.core.batching import batch_shape
from cevjax.core.fields import common_shape, is_traced, non_negative_field
from cevjax.models.cev import CEV
from cevjax.models.curve import Curve
from cevjax.option import Option
from cevjax.tables.chains.chain import Chain
from cevjax.tables.dates import STAMP


def chain_and_market(option: Option, prices: Any, model: Any) -> tuple[Chain, Market]:
    """A quote's `line` is its position in the flattened batch."""
    if prices is None or not (isinstance(model, CEV) and model.is_cev):
        raise TypeError(
            "with an Option, pass its prices and a starting cevjax.CEV: calibrate(option, prices, model)"
        )
    if is_traced((option, prices, model)):
        raise TypeError("calibrate does not run under jit, vmap or grad; cevjax.calibration_loss does")
    prices = np.asarray(non_negative_field("prices", prices))
    shape = common_shape({"the option": batch_shape(option), "the model": batch_shape(model)})
    if prices.shape != shape or not prices.size:
        raise ValueError(f"prices has shape {prices.shape}; expected a price for each of {shape} contracts")
    if np.any(option.is_bermudan):
        raise ValueError("a calibration takes American and European quotes, not Bermudan ones")

    def by_quote(values: Any) -> np.ndarray:
        return np.broadcast_to(values, shape).ravel()

    def curve(name: str) -> Curve:
        if isinstance(given := getattr(model, name), Curve):
            return one_curve(name, given)
        return _by_maturity(name, by_quote(given), by_quote(option.maturity))

    market = Market(
        _level("spot", model.spot),
        _level("reference_spot", model.reference_spot),
        curve("rate"),
        curve("dividend_yield"),
        *schedules(drops_of(model.dividends)),
        curves=tuple(name for name in CARRY if isinstance(getattr(model, name), Curve)),
    )
    quotes = pd.DataFrame(
        {
            "line": np.arange(prices.size),
            "kind": by_quote(option.kind),
            "strike": by_quote(option.strike).astype(float),
            "expiry": np.full(prices.size, "NaT", STAMP),
            "maturity": by_quote(option.maturity).astype(float),
            "bid": np.nan,
            "ask": np.nan,
            "price": prices.ravel().astype(float),
            "exercise": by_quote(option.exercise),
        }
    )
    chain = Chain(
        quotes, quotes[:0].assign(reason=""), market.spot, "given", None, None, "maturities as given"
    )
    chain = chain.drop(quotes["maturity"] == 0, "expired")
    return chain.drop(chain.quotes["strike"] == 0, "no time value"), market


def _level(name: str, given: Any) -> float:
    values = np.unique(np.asarray(given))
    if values.size > 1 or values[0] == 0:
        raise ValueError(f"a calibration needs one positive {name} for all the quotes")
    return float(values[0])


def _by_maturity(name: str, given: np.ndarray, maturity: np.ndarray) -> Curve:
    times, firsts, expiry = np.unique(maturity, return_index=True, return_inverse=True)
    if (differs := given[firsts][expiry] != given).any():
        raise ValueError(
            f"{name} differs among the quotes of maturity {maturity[differs][0]:g}; "
            "a calibration takes one value for each maturity"
        )
    return Curve(times, given[firsts])
