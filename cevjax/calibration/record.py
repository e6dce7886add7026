"""The facts of a calibration, which the summary prints and the file stores."""

import datetime as dt
from dataclasses import dataclass

import pandas as pd

from cevjax.calibration.market import Market, Schedule
from cevjax.calibration.surface.clock import Clock, Event
from cevjax.calibration.surface.volatility import Surface
from cevjax.core.calendars import TradingCalendar


@dataclass(frozen=True)
class Fit:
    """One pair of parameters. A number that does not apply or cannot be known is NaN.

    Attributes:
        expiry, maturity: Those of its quotes; None and NaN if it spans several expiries.
        sigma_error, alpha_error, correlation: Standard errors, and the correlation of the two estimates.
        converged: Whether they are a minimum, with sigma inside its bounds, that is anywhere near the quotes.
        steps: How many the optimiser took.
        price_rmse: The root mean square of model price - market price, unweighted.
        volatility_rmse: The same in volatility points, of which 1 is 0.01.
        weighted_volatility_rmse: The same with the fit's weights, so that wide spreads count less.
        inside_spread: The share of model prices between bid and ask.
    """

    expiry: dt.date | None
    maturity: float
    sigma: float
    alpha: float
    sigma_error: float
    alpha_error: float
    correlation: float
    converged: bool
    steps: int
    quotes_used: int
    price_rmse: float
    volatility_rmse: float
    weighted_volatility_rmse: float
    inside_spread: float


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """
    Attributes:
        converged: Whether the surface is a minimum, near the quotes, with its own early exercise premiums.
        steps: How many the optimiser took.
        implied_dividends: The (years, amount) pairs that stand for steps down in the forwards.
        in_the_money_quotes: How many such quotes had a spread and were not fitted.
        in_the_money_inside_spread: The share of their model prices between bid and ask.
        clock: The weight of days without trading, and the events; None for calendar time.
    """

    volatility: Surface
    smoothing: float
    converged: bool
    steps: int
    implied_dividends: Schedule
    in_the_money_quotes: int
    in_the_money_inside_spread: float
    clock: Clock | None = None

    @property
    def events(self) -> tuple[Event, ...]:
        return () if self.clock is None else self.clock.events


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """`Calibration` describes the fields."""

    underlying: str | None
    date: dt.date | None
    spot_source: str
    day_count: str
    quotes_used: int
    price_rmse: float
    volatility_rmse: float
    weighted_volatility_rmse: float
    inside_spread: float
    fits: tuple[Fit, ...]
    fixed: tuple[str, ...]
    robust: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    yield_source: str
    market: Market
    dropped_counts: dict[str, int]
    expiries: pd.DataFrame
    quotes: pd.DataFrame
    dropped: pd.DataFrame
    surface: SurfaceFit | None = None
    calendar: TradingCalendar | None = None

    @property
    def spot(self) -> float:
        return self.market.spot

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return all(fit.converged for fit in (*self.fits, self.surface) if fit is not None)

    @property
    def sigma(self) -> float:
        """That of the only fit."""
        return self._only_fit().sigma

    @property
    def alpha(self) -> float:
        """That of the only fit."""
        return self._only_fit().alpha

    @property
    def unreached(self) -> pd.DataFrame:
        """The fitted quotes whose model price is outside the spread, the largest miss in volatility first."""
        quotes = self.quotes
        is_outside = (quotes["model_price"] < quotes["bid"]) | (quotes["model_price"] > quotes["ask"])
        missed = quotes[is_outside if self.surface is None else ~quotes["reached"]]
        return missed.sort_values("volatility_error", key=abs, ascending=False, na_position="first")

    def _only_fit(self) -> Fit:
        if len(self.fits) > 1:
            raise ValueError("each expiry has parameters of its own; read .fits, or call .model(maturity)")
        return self.fits[0]
