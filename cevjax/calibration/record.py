"""The facts of a calibration, which the summary prints and the file stores."""

import datetime as dt
from dataclasses import dataclass

import pandas as pd

from cevjax.calibration.cev.fit import Fit
from cevjax.calibration.market import Market
from cevjax.calibration.surface.fit import SurfaceFit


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
