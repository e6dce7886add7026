"""A first surface from an earlier fit."""

import datetime as dt
from dataclasses import replace

import numpy as np

from cevjax.calibration.record import Record
from cevjax.calibration.surface.fitting import log_levels
from cevjax.calibration.surface.volatility import Surface
from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.tables.underlyings import ticker_key


def check_underlying(fit: Record, underlying: str | None) -> None:
    if fit.underlying and underlying and ticker_key(fit.underlying) != ticker_key(underlying):
        raise ValueError(f"start is a fit of {fit.underlying}, but the chain is of {underlying}")


def shaped_like(fit: Record, date: dt.date | None, surface: Surface) -> Surface:
    """With the smile that each expiry had in `fit`, about today's forward and at today's level."""
    assert fit.surface is not None
    earlier, elapsed = (
        fit.surface.volatility,
        (date - fit.date).days / DAYS_PER_YEAR if date and fit.date else 0,
    )
    rows = np.abs(earlier.expiries - (surface.expiries + elapsed)[:, None]).argmin(axis=1)
    shapes = (earlier.coefficients + _log_cev(earlier) - log_levels(earlier)[:, None])[rows]
    shapes = np.array([np.interp(surface.knots, earlier.knots, shape) for shape in shapes])
    return replace(surface, coefficients=shapes + log_levels(surface)[:, None] - _log_cev(surface))


def _log_cev(surface: Surface) -> np.ndarray:
    return np.log(surface.sigma) + surface.alpha * np.log(surface.levels / surface.reference_spot)
