"""Turns the rows of a book into options and models."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cevjax.frames.dividends import on_the_books_clock
from cevjax.models.cev import CEV
from cevjax.models.dividends import Dividends
from cevjax.models.local_volatility import LocalVolatility
from cevjax.models.model import Model
from cevjax.option import Option

if TYPE_CHECKING:
    from cevjax.calibration.result import Calibration

# These may be one object for many rows, and then cannot stand in an array beside other rows' own values.
_SHAREABLE = ("rate", "dividend_yield", "dividends")
_FIRST_GUESS_OF_SIGMA = 0.3


@dataclass(frozen=True)
class Market:
    """What fills a book's blanks: the curves and dividends given for all rows, and after them a fit."""

    shared: dict[str, Any]
    fit: "Calibration | None"

    def batches(self, fields: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Option, Model]]:
        """The rows in as few groups as one model each can serve."""
        keys = [fields[name].isna() for name in (self.shared if self.fit is None else _SHAREABLE)]
        keys += [] if self.fit is None else [fields["today"]]
        for _, rows in fields.groupby(keys or [fields["fault"] == ""], dropna=False):
            yield rows, _option(rows), self._model(rows)

    def _model(self, rows: pd.DataFrame) -> Model:
        fitted = None
        if self.fit is not None:
            today = rows["today"].iloc[0]
            fitted = self.fit.model(
                rows["maturity"].to_numpy(), date=None if pd.isna(today) else today.date()
            )

        def value(name: str, default: Any = None) -> Any:
            fallback = self.shared.get(name, getattr(fitted, name, default))
            if name == "dividends" and name not in self.shared and self.fit is not None:
                fallback = on_the_books_clock(fallback, self.fit, rows["overhang"].to_numpy())
            if name not in rows or (is_blank := rows[name].isna()).all():
                return fallback
            if name == "dividends":
                return _dividends(rows[name])
            return np.where(is_blank, fallback, rows[name]) if is_blank.any() else rows[name].to_numpy()

        spot = value("spot")
        carry = {name: value(name, 0.0 if name == "dividend_yield" else None) for name in _SHAREABLE}
        sigma = value("sigma", _FIRST_GUESS_OF_SIGMA)
        if self.fit is None or fitted is None:
            return CEV(spot, sigma, value("alpha"), reference_spot=value("reference_spot", spot), **carry)
        if self.fit.surface is None:
            return CEV(spot, sigma, value("alpha"), reference_spot=fitted.reference_spot, **carry)
        if "price" in rows:  # An implied sigma is that of the CEV model which the surface corrects.
            return CEV(spot, sigma, value("alpha", self.fit.alpha), reference_spot=self.fit.spot, **carry)
        return LocalVolatility(spot, fitted.volatility, **carry)


def _option(rows: pd.DataFrame) -> Option:
    times = None
    if rows["exercise_times"].notna().any():
        # With every date passed, a Bermudan option still has its maturity.
        times = [
            list(own or [maturity]) if isinstance(own, tuple) else []
            for own, maturity in zip(rows["exercise_times"], rows["maturity"], strict=True)
        ]
    fields = {name: rows[name].to_numpy() for name in ("strike", "maturity", "kind", "exercise")}
    return Option(**fields, exercise_times=times)


def _dividends(cells: pd.Series) -> Dividends | None:
    """Each row's schedule, padded with zeros to the longest."""
    codes, schedules = pd.factorize(cells)
    # The last row is for the blank cells, whose code is -1.
    padded = np.zeros((len(schedules) + 1, max(map(len, schedules)), 3))
    for row, schedule in zip(padded, schedules, strict=False):
        row[: len(schedule)] = np.reshape(schedule, (-1, 3))
    if not padded[..., 1:].any():
        return None
    times, amounts, fractions = np.moveaxis(padded[codes], -1, 0)
    return Dividends(times, amounts, fractions if fractions.any() else None)
