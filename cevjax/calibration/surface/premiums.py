"""American prices under a surface. The premium is smooth in the strike, so few quotes need a solve."""

from itertools import compress

import numpy as np
from scipy.interpolate import PchipInterpolator

from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.fit import local_volatility
from cevjax.calibration.surface.volatility import Surface

_SMALL_PRICE = 1e-4  # of the spot


def premiums(
    surface: Surface,
    market: Market,
    quotes: Quotes,
    european: np.ndarray,
    guess: np.ndarray,
    tolerance: np.ndarray,
    pricer: Pricer,
) -> np.ndarray:
    """What early exercise adds to each quote's `european` price.

    In each run of strikes the ends are solved, and then the middle of every stretch, until the middle
    is within `tolerance` of what was interpolated for it. A good `guess` leaves little to interpolate.
    """
    model, runs = local_volatility(surface, market), _runs(quotes)
    least = np.maximum(quotes.sign * (market.spot - quotes.strike) - european, 0)
    sizes = european + _SMALL_PRICE * market.spot
    found, is_solved = guess * quotes.is_american, np.zeros(len(guess), bool)

    def solve(rows: np.ndarray) -> None:
        # On the same grid, most of the error is the same with and without early exercise.
        both = quotes[rows] + quotes[rows].as_european()
        american, held = pricer.prices(both.option(), model).reshape(2, -1)
        is_exercised = american <= quotes.sign[rows] * (market.spot - quotes.strike[rows])
        found[rows], is_solved[rows] = np.where(is_exercised, least[rows], american - held), True

    def interpolate(run: np.ndarray) -> None:
        known, missing = run[is_solved[run]], run[~is_solved[run]]
        strikes, firsts = np.unique(quotes.strike[known], return_index=True)
        ratios = ((found - guess) / sizes)[known[firsts]]
        if missing.size:
            between = (
                PchipInterpolator(strikes, ratios)(quotes.strike[missing]) if firsts[1:].size else ratios
            )
            found[missing] = guess[missing] + sizes[missing] * between

    due, stretches = np.array([run[end] for run in runs for end in (0, -1)], int), runs
    if due.size:
        solve(np.unique(due))
    while True:
        is_due = np.isin(np.arange(len(found)), due)
        for run in runs:
            if is_due[run].any():
                interpolate(run)
        if not (stretches := [rows for rows in stretches if len(rows) > 2]):
            return np.maximum(found, least) * quotes.is_american
        middles = [_middle(sizes[rows]) for rows in stretches]
        due = np.array([rows[middle] for rows, middle in zip(stretches, middles, strict=True)])
        expected = found[due]
        solve(due)
        is_rough = abs(found[due] - expected) > tolerance[due]
        rough = compress(zip(stretches, middles, strict=True), is_rough)
        stretches = [half for rows, middle in rough for half in (rows[: middle + 1], rows[middle:])]


def _middle(sizes: np.ndarray) -> int:
    """An inner place where an error would show: not in the wing, whose premiums are all but zero."""
    roots = np.sqrt(sizes)
    return 1 + int(abs(roots[1:-1] - (roots[0] + roots[-1]) / 2).argmin())


def _runs(quotes: Quotes) -> list[np.ndarray]:
    """The rows of the American quotes of each expiry and kind, by rising strike."""
    rows = np.flatnonzero(quotes.is_american)
    rows = rows[np.lexsort((quotes.strike[rows], quotes.is_call[rows], quotes.maturity[rows]))]
    starts = np.flatnonzero((np.diff(quotes.maturity[rows]) > 0) | np.diff(quotes.is_call[rows])) + 1
    return np.split(rows, starts) if rows.size else []
