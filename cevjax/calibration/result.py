"""What a calibration returns, and how it is saved and loaded."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from cevjax.calibration.doubts import FitWarning as FitWarning
from cevjax.calibration.doubts import warn_of
from cevjax.calibration.ex_dates import last_close
from cevjax.calibration.loss import calibration_loss
from cevjax.calibration.market import by_maturity
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.record import Record
from cevjax.calibration.storage import json_text, record_fields
from cevjax.calibration.summary import summary_text
from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.core.fields import numeric_field
from cevjax.methods.registry import MethodChoice
from cevjax.models.local_volatility import LocalVolatility
from cevjax.tables.dates import parse_date
from cevjax.tables.writing import write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Record):
    """A fitted model with all that is needed to judge it and to price with it. Print it for a summary.

    Attributes:
        fits: One `Fit`, or one for each expiry in order. With a surface, the CEV that it corrects.
        surface: A `SurfaceFit`, or None for CEV alone.
        quotes_used, inside_spread and the three RMS errors: As in a `Fit`, over all the quotes, for the
            surface if there is one.
        quotes: A row per fitted quote, with its weight and the model's price and volatility.
        expiries: A row per expiry, with its rate, yield, forward and errors.
        dropped: A row per quote that was not fitted, with the reason. Other underlyings and snapshots
            are only in `dropped_counts`.
        market: The spot, and the rates, yields and dividends by time.
        underlying, date, calendar: The chain's ticker, quote date and trading days, where known.
        yield_source: "given", "implied" or "none".
        fixed: The names of the parameters that were not fitted.
        notes, warnings: What was decided, and what the user should check.
    """

    def model(self, maturity: Any = None, *, spot: Any = None, date: Any = None, days: float = 0) -> Any:
        """The fitted model: a `LocalVolatility` for a surface, otherwise a `CEV`.

        Args:
            maturity: Of the contracts to price, in years. A surface ignores it, and a fit per expiry needs
                it: between expiries alpha and sigma^2 x maturity are linear, and beyond them flat. With
                it, an implied yield is flat for each contract, as it was fitted; without, it is a curve.
            spot: Another spot. The volatility at each level stays as fitted.
            date: Another day, from which the dividends, the curves and the surface are then counted.
            days: The same, as calendar days after `date`, or after the fit's own.
        """
        maturity = None if maturity is None else numeric_field("maturity", maturity)
        if not self.converged:
            warn_of("this calibration did not converge")
        if date is not None and self.date is not None:
            days += (parse_date(date, "date") - self.date).days
        elapsed = days / DAYS_PER_YEAR
        market = self.market.after(elapsed, last_close(self.date, self.calendar, days))
        if spot is not None:
            market = replace(market, spot=spot)
        if (surface := self.surface) is not None:
            volatility = surface.volatility.on(surface.clock, elapsed) if days else surface.volatility
            return LocalVolatility(volatility=volatility, **market.arguments())
        if len(self.fits) == 1:
            return market.model(maturity, self.sigma, self.alpha)
        if maturity is None:
            raise ValueError("each expiry has parameters of its own, so call .model(maturity)")
        times, sigmas, alphas = np.transpose([(fit.maturity, fit.sigma, fit.alpha) for fit in self.fits])
        sigma = np.sqrt(by_maturity(times, sigmas**2, maturity))
        return market.model(maturity, sigma, np.interp(maturity, times, alphas))

    def loss(self, sigma: Any, alpha: Any, method: MethodChoice = None) -> Array:
        """`calibration_loss` of CEV on the fitted quotes and weights, at other parameters: a pure function.

        `sigma` and `alpha` are numbers, or arrays with an entry for each of `fits`.
        """
        quotes = Quotes.of(self.quotes)
        times = [fit.maturity for fit in self.fits]
        owner = np.searchsorted(times[:-1], quotes.maturity)

        def by_quote(name: str, value: Any) -> Any:
            if (shape := (value := numeric_field(name, value)).shape) not in ((), (len(times),)):
                raise ValueError(f"{name} has shape {shape}; expected a number, or {len(times)} for the fits")
            return jnp.asarray(value)[owner] if shape else value

        model = self.market.model(quotes.maturity, by_quote("sigma", sigma), by_quote("alpha", alpha))
        weights = self.quotes["weight"].to_numpy()
        return calibration_loss(
            quotes.option(), model, quotes.price, weights, robust=self.robust, method=method
        )

    def to_frame(self) -> pd.DataFrame:
        """`expiries`, with the parameters that hold at each and their standard errors."""
        names = ("sigma", "alpha", "sigma_error", "alpha_error", "converged")
        fits = self.fits * (len(self.expiries) // len(self.fits))
        table = self.expiries.assign(**{name: [getattr(fit, name) for fit in fits] for name in names})
        return table if self.surface is None else table.assign(converged=self.converged)

    def to_json(self) -> str:
        """All of the result as versioned JSON, with null for NaN."""
        return json_text(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_json()` atomically, for `load_calibration` and `cevjax price --model`."""
        write_atomically(path, self.to_json())

    def __repr__(self) -> str:
        return "\n".join([summary_text(self), *(f"warning: {warning}" for warning in self.warnings)])


def load_calibration(source: str | os.PathLike[str] | IO[Any]) -> Calibration:
    """Read a calibration that `Calibration.save` or `cevjax calibrate` wrote, from a path or file object."""
    if isinstance(source, str | os.PathLike):
        name, text = os.fspath(source), Path(source).read_bytes()
    else:
        name, text = "the file", source.read()
    return Calibration(**record_fields(text, name))
