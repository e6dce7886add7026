"""Prices for a chain that quotes only implied volatilities."""

from dataclasses import replace

import numpy as np

from cevjax.calibration.market import Market
from cevjax.core.fields import float64_enabled
from cevjax.option import Option
from cevjax.pricing.verbs import price
from cevjax.tables.chains.chain import Chain
from cevjax.tables.chains.volatilities import VOLATILITIES

_NOTE = "The volatilities were turned into prices with the given rate, yield and dividends, and no others."


def with_prices(chain: Chain, market: Market) -> Chain:
    """The chain with the Black-Scholes prices of its volatilities, in each quote's exercise style."""
    quotes = chain.quotes
    prices = {}
    with float64_enabled():
        option = Option(*(quotes[name].to_numpy() for name in ("strike", "maturity", "kind", "exercise")))
        for name, column in VOLATILITIES.items():
            if (is_quoted := quotes[column].notna()).any():
                model = market.model(option.maturity, quotes[column].fillna(0).to_numpy(), 0.0)
                prices[name] = np.where(is_quoted, price(option, model), np.nan)
    return replace(chain, quotes=quotes.assign(**prices), notes=(*chain.notes, _NOTE))
