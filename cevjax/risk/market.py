"""An underlying's market, and the model that it has at another spot or time."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.core.fields import numeric_field
from cevjax.models.dividends import Dividends
from cevjax.models.local_volatility import LocalVolatility
from cevjax.models.model import Model
from cevjax.risk.carry import Carry, schedule_of


@dataclass(frozen=True)
class Market:
    """`source` is the fit or the model that marks the options; without one, their own prices do.

    Attributes:
        dividends: Rows of (time, amount, fraction), in order of time.
        age: The days from a fit's date to the book's.
    """

    spot: float
    dividends: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    source: Any = None
    age: int = 0

    @classmethod
    def of(cls, source: Any, spot: float | None, age: int) -> "Market":
        model = cls(np.nan, source=source, age=age)._rolled(1.0, 0.0)
        return cls(float(model.spot) if spot is None else spot, schedule_of(model.dividends), source, age)

    def model(self, maturity: np.ndarray, spot: Any, years: float = 0.0) -> Model:
        """The model after `years`, for contracts with that `maturity` left, its volatility fixed in level."""
        # A fit keeps a Monday's dividend over the weekend, but a scenario has taken it out of the spot.
        dividends = Carry(0.0, 0.0, self.dividends).after(years).arguments()["dividends"] or Dividends([], [])
        changes = numeric_field("spot", spot), dividends
        return eqx.tree_at(lambda old: (old.spot, old.dividends), self._rolled(maturity, years), changes)

    def _rolled(self, maturity: Any, years: float) -> Model:
        if isinstance(self.source, Model):
            return _later(self.source, years) if years else self.source
        with warnings.catch_warnings(action="ignore"):  # The book has said if the fit did not converge.
            return self.source.model(maturity, days=self.age + round(years * DAYS_PER_YEAR, 9))

    def decayed(self, sigma: np.ndarray, maturity: np.ndarray, years: float) -> np.ndarray:
        """What implied volatilities of these maturities become after `years`, if the market stands still."""
        surface = None if isinstance(self.source, Model) else self.source.surface
        if not years or surface is None or surface.clock is None:
            return sigma
        # The variance that is left is the share of trading time that is left, events included.
        trading_time = self._rolled(None, 0.0).volatility.trading_time
        whole, is_live = trading_time(maturity), maturity > years
        left = np.maximum(whole - trading_time(years), 0)
        return sigma * np.sqrt(left * maturity / np.where(is_live, whole * (maturity - years), 1.0))


class _Later(eqx.Module):
    """A model's volatility, with time counted from a later day."""

    model: Model
    years: np.ndarray

    def __call__(self, time: Any, level: Any) -> Any:
        return self.model.volatility(time + self.years, level)


def _later(model: Model, years: float) -> Model:
    """Its curves and its volatility after `years`."""
    carry = Carry(model.rate, model.dividend_yield, np.zeros((0, 3))).after(years)
    rates = carry.rate, carry.dividend_yield
    if model.is_cev or model.generator is not None:  # Neither depends on time.
        return eqx.tree_at(lambda old: (old.rate, old.dividend_yield), model, rates)
    jumps = np.asarray(model.jump_times) - years
    return LocalVolatility(model.spot, _Later(model, np.asarray(years)), *rates, jump_times=jumps[jumps > 0])
