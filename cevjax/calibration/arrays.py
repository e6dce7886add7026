"""A chain and a market from an option, its prices and a model, for users who have no file."""

from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.carry import dividend_pairs
from cevjax.calibration.market import Curve, Market
from cevjax.calibration.pricer import contract_inputs
from cevjax.fields import as_floats, first_position, is_traced
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.tables.chains.chain import Chain
from cevjax.tables.dates import STAMP


def chain_and_market(option: Option, prices: Any, model: Any) -> tuple[Chain, Market]:
    """A quote's `line` is its position in the flattened batch."""
    if prices is None or not isinstance(model, CEV):
        raise TypeError(
            "with an Option, pass its prices and a starting cevjax.CEV: calibrate(option, prices, model)"
        )
    if is_traced((option, prices, model)):
        raise TypeError("calibrate does not run under jit, vmap or grad; cevjax.calibration_loss does")
    prices = np.asarray(as_floats("prices", prices))
    if not (is_valid := np.isfinite(prices) & (prices >= 0)).all():
        index, where = first_position(~is_valid)
        raise ValueError(f"prices is {prices[index]:g}{where}; expected a finite number, 0 or more")
    rows = contract_inputs(option, model)
    if prices.shape != rows["spot"].shape or not prices.size:
        raise ValueError(
            f"prices has shape {prices.shape}; expected a price for each of {rows['spot'].shape} contracts"
        )
    inputs = {name: np.ravel(rows[name]) for name in rows}
    market = Market(
        _level(inputs, "spot"),
        _level(inputs, "reference_spot"),
        _curve(inputs, "rate"),
        _curve(inputs, "dividend_yield"),
        tuple(sorted((time, amount) for time, amount in dividend_pairs(model.dividends) if amount > 0)),
    )
    quotes = pd.DataFrame(
        {
            "line": np.arange(prices.size),
            "kind": np.where(inputs["kind"] == 1, "call", "put"),
            "strike": inputs["strike"],
            "expiry": np.full(prices.size, "NaT", STAMP),
            "maturity": inputs["maturity"],
            "bid": np.nan,
            "ask": np.nan,
            "price": prices.ravel(),
            "exercise": np.where(inputs["exercise"] == 1, "american", "european"),
        }
    )
    chain = Chain(
        quotes, quotes[:0].assign(reason=""), market.spot, "given", None, None, "maturities as given"
    )
    chain = chain.drop(quotes["maturity"] == 0, "expired")
    return chain.drop(chain.quotes["strike"] == 0, "no time value"), market


def _level(inputs: dict[str, np.ndarray], name: str) -> float:
    values = inputs[name]
    if np.ptp(values) > 0 or values[0] == 0:
        raise ValueError(f"a calibration needs one positive {name} for all the quotes")
    return float(values[0])


def _curve(inputs: dict[str, np.ndarray], name: str) -> Curve:
    times, firsts, expiry = np.unique(inputs["maturity"], return_index=True, return_inverse=True)
    values = inputs[name][firsts]
    if (differs := values[expiry] != inputs[name]).any():
        raise ValueError(
            f"{name} differs among the quotes of maturity {inputs['maturity'][differs][0]:g}; "
            "a calibration takes one value for each maturity"
        )
    return Curve.through(times, values)
