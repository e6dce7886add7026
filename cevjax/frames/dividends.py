"""Keeps a fit's dated dividends just after the close, for a book that counts the hours otherwise."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cevjax.core.calendars import DAYS_PER_YEAR, just_after
from cevjax.core.ranges import SAME_TIME
from cevjax.models.dividends import Dividends

if TYPE_CHECKING:
    from cevjax.calibration.result import Calibration

_HOUR = 1 / 24 / DAYS_PER_YEAR


def on_the_books_clock(dividends: Dividends, fit: "Calibration", overhang: np.ndarray) -> Dividends:
    """`overhang` is each row's maturity beyond its whole days, and NaN for a row that has no dates.

    A dividend that lies within a minute after one of the fit's closes was given by date. Others stay.
    """
    if fit.date is None or not np.size(dividends.times):
        return dividends
    days = (fit.expiries["expiry"] - pd.Timestamp(fit.date)).dt.days
    own = (fit.expiries["maturity"] - days / DAYS_PER_YEAR).dropna().to_numpy()
    own = own[abs(own) > SAME_TIME]
    if not own.size and not np.nan_to_num(overhang).any():
        return dividends
    times = np.asarray(dividends.times, dtype=float)
    # A change of the clocks moves the close by an hour.
    from_closes = times - np.concatenate([[0], own - _HOUR, own, own + _HOUR])[:, None]
    close_days = np.round(from_closes * DAYS_PER_YEAR) / DAYS_PER_YEAR
    is_dated = (from_closes - close_days > SAME_TIME) & (from_closes - close_days < _HOUR / 60)
    closes = np.where(is_dated, close_days, -np.inf).max(axis=0)
    overhang = overhang[0] if (overhang == overhang[0]).all() else overhang[:, None]
    moved = closes + overhang
    moved = np.where(np.isfinite(moved), np.vectorize(just_after)(np.nan_to_num(moved, neginf=0)), times)
    return Dividends(moved, dividends.amounts, dividends.fractions)
