"""What a calibration returns, and how it is saved and loaded."""

import datetime as dt
import os
import warnings
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import IO, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from cevjax.calibration.loss import calibration_loss
from cevjax.calibration.market import Curve, Market
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.storage import TABLES, document_text, read_document, typed_table
from cevjax.calibration.summary import summary_text
from cevjax.fields import numeric_field
from cevjax.models.cev import CEV
from cevjax.pricing.verbs import MethodChoice
from cevjax.tables.writing import write_atomically


class FitWarning(RuntimeWarning):
    """The fitted parameters should not be used as they stand."""


@dataclass(frozen=True)
class Fit:
    """One pair of parameters. A number that does not apply or cannot be known is NaN.

    Attributes:
        expiry, maturity: Those of its quotes; None and NaN if it spans several expiries.
        sigma_error, alpha_error, correlation: Standard errors, and the correlation of the two estimates.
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


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Fitted parameters with all that is needed to judge them and to price with them. Print it for a summary.

    Attributes:
        fits: One `Fit`, or one for each expiry in order.
        quotes_used, inside_spread and the three RMS errors: As in a `Fit`, over all the quotes.
        quotes: A row per fitted quote, with its weight and the model's price and volatility.
        expiries: A row per expiry, with its rate, yield, forward and errors.
        dropped: A row per quote that was not fitted, with the reason. Other underlyings and snapshots
            are only in `dropped_counts`.
        market: The spot, and the rates, yields and cash dividends by time.
        yield_source: "given", "implied" or "none".
        fixed: The names of the parameters that were not fitted.
        notes, warnings: What was decided, and what the user should check.
    """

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

    @property
    def spot(self) -> float:
        return self.market.spot

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return all(fit.converged for fit in self.fits)

    @property
    def sigma(self) -> float:
        """That of the only fit."""
        return self._only_fit().sigma

    @property
    def alpha(self) -> float:
        """That of the only fit."""
        return self._only_fit().alpha

    def _only_fit(self) -> Fit:
        if len(self.fits) > 1:
            raise ValueError("each expiry has parameters of its own; read .fits, or call .model(maturity)")
        return self.fits[0]

    def model(self, maturity: Any) -> CEV:
        """The model for contracts of these maturities, in years.

        Between expiries, alpha and the products of maturity with sigma^2, rate and yield are linear.
        Before the first and after the last, all four are flat.
        """
        maturity = numeric_field("maturity", maturity)
        if not self.converged:
            warnings.warn("this calibration did not converge", FitWarning, stacklevel=2)
        if len(self.fits) == 1:
            return self.market.model(maturity, self.sigma, self.alpha)
        times, sigmas, alphas = np.transpose([(fit.maturity, fit.sigma, fit.alpha) for fit in self.fits])
        sigma = np.sqrt(Curve.through(times, sigmas**2).at(maturity))
        return self.market.model(maturity, sigma, np.interp(maturity, times, alphas))

    def loss(self, sigma: Any, alpha: Any, method: MethodChoice = None) -> Array:
        """`calibration_loss` on the fitted quotes and weights, at other parameters: a pure function.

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

    def to_json(self) -> str:
        """All of the result as versioned JSON, with null for NaN."""
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        content |= {"fits": [asdict(fit) for fit in self.fits], "market": asdict(self.market)}
        return document_text({"spot": content["market"].pop("spot"), "converged": self.converged} | content)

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
    document = read_document(text, name)
    try:
        return _calibration_from(document)
    except KeyError as error:
        raise ValueError(f"{name} is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None


def _values_for(kind: type, saved: dict[str, Any]) -> dict[str, Any]:
    """The fields of a dataclass, with JSON's nulls, dates and lists read as their types ask."""
    readers: dict[Any, Any] = {
        float: lambda value: np.nan if value is None else float(value),
        int: int,
        dt.date | None: lambda value: None if value is None else dt.date.fromisoformat(value),
        tuple[str, ...]: tuple,
        dict[str, int]: dict,
    }
    return {
        field.name: readers.get(field.type, lambda value: value)(saved[field.name]) for field in fields(kind)
    }


def _calibration_from(document: dict[str, Any]) -> Calibration:
    saved = document["market"]
    rates, yields = (Curve.through(**saved[name]) for name in ("rate", "dividend_yield"))
    dividends = tuple((float(time), float(amount)) for time, amount in saved["dividends"])
    market = Market(float(document["spot"]), float(saved["reference_spot"]), rates, yields, dividends)
    fits = tuple(Fit(**_values_for(Fit, fit)) for fit in document["fits"])
    if not fits:
        raise ValueError("it has no fits")
    if len(fits) > 1 and not (np.diff([fit.maturity for fit in fits]) > 0).all():
        raise ValueError("the fits are not in order of maturity")
    for curve in (rates, yields):
        if not 0 < len(curve.maturities) == len(curve.values) or not (np.diff(curve.maturities) > 0).all():
            raise ValueError("a curve does not have one value for each of a rising list of maturities")
    # Building the model checks every number against its supported range.
    market.model(1.0, [fit.sigma for fit in fits], [fit.alpha for fit in fits])
    tables = {name: typed_table(name, document[name]) for name in TABLES}
    values = _values_for(Calibration, document)
    values.update(tables, market=market, fits=fits)
    return Calibration(**values)
