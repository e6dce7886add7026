"""Measures how well any model's prices match the quotes, and warns of what looks wrong."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cevjax.calibration.black import VOLATILITY_POINT, Black, point_value
from cevjax.calibration.columns import typed_table
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes
from cevjax.tables.chains.chain import Chain
from cevjax.tables.errors import listed

_HOPELESS = 10.0  # volatility points
_ODD_YIELD = 0.15


def expiry_label(expiry: Any, maturity: float) -> str:
    """The date, or the maturity if there is none."""
    if pd.isna(expiry):
        return "" if np.isnan(maturity) else f"{maturity:.4g} years"
    return f"{expiry:%Y-%m-%d}"


def share_inside(bid: np.ndarray, price: np.ndarray, ask: np.ndarray) -> float:
    """Of the quotes that have a bid and an ask."""
    return _mean(np.where(np.isnan(bid + ask), np.nan, (bid <= price) & (price <= ask)))


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


@dataclass(frozen=True, eq=False)
class Assessment:
    """
    Attributes:
        chain: Its quotes are the fitted ones.
        prices: The model's.
        premiums: How much of each is for early exercise.
        weights: Those of `quote_weights`.
        yield_errors: The standard error of each implied yield, by maturity.
        own_columns: What this kind of model adds to `quotes`.
    """

    chain: Chain
    market: Market
    prices: np.ndarray
    premiums: np.ndarray
    weights: np.ndarray
    yield_errors: dict[float, float]
    own_columns: dict[str, np.ndarray]

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Volatilities are Black's, of a price less the model's early exercise premium."""
        quotes = Quotes.of(self.chain.quotes)
        black = Black(quotes, self.market)
        bid, ask = (self.chain.quotes[name].to_numpy() for name in ("bid", "ask"))
        prices = {"bid_volatility": bid, "ask_volatility": ask, "volatility": quotes.price}
        prices["model_volatility"] = self.prices
        columns = {name: black.volatility(price - self.premiums) for name, price in prices.items()}
        return columns | {
            "bid": bid,
            "ask": ask,
            "weight": self.weights,
            "emphasis": (self.weights * point_value(quotes, self.market)) ** 2 + 1e-30,
            "model_price": self.prices,
            "price_error": self.prices - quotes.price,
            "volatility_error": (columns["model_volatility"] - columns["volatility"]) / VOLATILITY_POINT,
        }

    @property
    def quotes(self) -> pd.DataFrame:
        return self.chain.quotes.assign(**self.columns, **self.own_columns)

    def errors(self, rows: Any = slice(None)) -> dict[str, Any]:
        """Over these rows of the quotes, under the names that the result gives them."""
        column = {name: values[rows] for name, values in self.columns.items()}
        squares = column["volatility_error"] ** 2
        emphasis = np.where(np.isnan(squares), np.nan, column["emphasis"])
        return {
            "quotes_used": len(squares),
            "price_rmse": _mean(column["price_error"] ** 2) ** 0.5,
            "volatility_rmse": _mean(squares) ** 0.5,
            "weighted_volatility_rmse": (_mean(emphasis * squares) / _mean(emphasis)) ** 0.5,
            "inside_spread": share_inside(column["bid"], column["model_price"], column["ask"]),
        }

    def typical_miss(self, rows: Any = slice(None)) -> float:
        """The median, in volatility points. A price that has no volatility misses by its weighted error."""
        errors = self.columns["volatility_error"]
        errors = np.where(np.isnan(errors), self.weights * self.columns["price_error"], errors)
        return float(np.median(abs(errors[rows])))

    def is_hopeless(self, rows: Any = slice(None), *, is_robust: bool) -> bool:
        """Whether the misses are too large to call it a fit. A robust fit may leave outliers far behind."""
        pulled = 0.0 if is_robust else self.errors(rows)["weighted_volatility_rmse"]
        return self.typical_miss(rows) > _HOPELESS or pulled > _HOPELESS

    @cached_property
    def expiries(self) -> pd.DataFrame:
        market, maturity = self.market, self.chain.quotes["maturity"].to_numpy()
        times, firsts = np.unique(maturity, return_index=True)
        table = pd.DataFrame([self.errors(maturity == time) for time in times]).assign(
            expiry=self.chain.quotes["expiry"].to_numpy()[firsts],
            maturity=times,
            rate=market.zero("rate", times),
            dividend_yield=market.zero("dividend_yield", times),
            yield_error=[self.yield_errors.get(time, np.nan) for time in times],
            forward=market.forward(times),
        )
        return typed_table("expiries", table)


class Judged(NamedTuple):
    """A model's assessment, and what to say of it. `doubts` are reasons not to use it as it stands."""

    assessment: Assessment
    notes: list[str]
    warnings: list[str]
    doubts: list[str]


def hopeless_fit(where: str = "") -> str:
    return (
        f"The fit misses the quotes by tens of volatility points{where}, so it does not count as converged. "
        "Check the spot, the date, and which column was read as the price."
    )


def yield_warnings(assessment: Assessment, unsettled: tuple[float, ...] = ()) -> list[str]:
    """For implied yields. `unsettled` has the maturities of those that did not converge."""
    table = assessment.expiries.dropna(subset="yield_error")
    times, values, errors = (table[name].to_numpy() for name in ("maturity", "dividend_yield", "yield_error"))
    labels = np.array(list(map(expiry_label, table["expiry"], times)))

    def named(is_chosen: np.ndarray) -> str:
        chosen = zip(values[is_chosen], labels[is_chosen], strict=True)
        return listed((f"{value:.0%} at {label}" for value, label in chosen), most=4)

    warnings = []
    if odd := named(abs(values) > np.maximum(_ODD_YIELD, 3 * errors)):
        warnings.append(
            f"Some implied yields are far from zero: {odd}. A dividend may be due (--dividend), or the spot "
            "may be from another time than the quotes (--spot)."
        )
    if unmatched := named(assessment.market.has_limited_yield(times) | np.isin(times, unsettled)):
        warnings.append(f"No supported yield matches both calls and puts at some expiries; took {unmatched}.")
    return warnings
