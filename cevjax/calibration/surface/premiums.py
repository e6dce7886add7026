"""The early exercise premium is smooth in the strike, so a few American solves give it for all quotes."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from cevjax.calibration.quotes import Quotes

_ANCHORS = 4  # for each expiry, kind and style


def _runs(quotes: Quotes) -> list[np.ndarray]:
    """The rows of each expiry, kind and style, by rising strike."""
    keys = np.column_stack([quotes.maturity, quotes.is_call, quotes.is_american])
    run, order = np.unique(keys, axis=0, return_inverse=True)[1].ravel(), np.argsort(quotes.strike)
    return [order[run[order] == each] for each in range(run.max() + 1)]


def anchors(quotes: Quotes) -> np.ndarray:
    """The rows to solve: in each run both ends, and the nearest to evenly spaced strikes between."""
    chosen = []
    for rows in _runs(quotes):
        strikes = quotes.strike[rows]
        wanted = np.linspace(strikes[0], strikes[-1], _ANCHORS)
        chosen.append(rows[abs(strikes - wanted[:, None]).argmin(axis=1)])
    return np.unique(np.concatenate(chosen))


def interpolated(quotes: Quotes, solved: np.ndarray, premiums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Every quote's premium from those of the rows `solved`. Its ratio to `sizes` is what varies slowly."""
    ratios = np.full(len(sizes), np.nan)
    ratios[solved] = premiums / sizes[solved]
    for rows in _runs(quotes):
        known, missing = rows[~np.isnan(ratios[rows])], rows[np.isnan(ratios[rows])]
        strikes, firsts = np.unique(quotes.strike[known], return_index=True)
        if len(strikes) == 1:
            ratios[missing] = ratios[known[0]]
        elif missing.size:
            ratios[missing] = PchipInterpolator(strikes, ratios[known[firsts]])(quotes.strike[missing])
    return ratios * sizes
