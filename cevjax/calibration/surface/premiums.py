"""American prices under a surface. The premium is smooth in the strike, so few quotes need a solve."""

import equinox as eqx
import numpy as np

from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.fit import local_volatility
from cevjax.calibration.surface.volatility import Surface
from cevjax.models.functions import OpenFunction
from cevjax.numerics.neville import rising_orders

_SMALL_PRICE = 1e-4  # of the spot
_FIRST_SHARES = np.array([0, 0.35, 0.7, 1])  # of the way along a run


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

    Four quotes are solved in each run of strikes, and then the most doubtful in every gap, until the cubic
    between them is within `tolerance` of lower orders. A good `guess` leaves little to interpolate.
    """
    opened = OpenFunction.of("volatility", surface)  # so that it is traced once
    model = eqx.tree_at(lambda old: old.volatility, local_volatility(surface, market), opened)
    payoff = quotes.sign * (market.spot - quotes.strike)
    least, sizes = np.maximum(payoff - european, 0), european + _SMALL_PRICE * market.spot
    # In place of the strike: this spends no solves on the wing, whose premiums are all but zero.
    place, found, is_solved = np.sqrt(sizes), guess.copy(), np.zeros(len(guess), bool)

    def solve(rows: np.ndarray) -> None:
        # On the same grid, most of the error is the same with and without early exercise.
        both = quotes[rows] + quotes[rows].as_european()
        american, held = pricer.prices(both.option(), model).reshape(2, -1)
        found[rows], is_solved[rows] = np.where(american <= payoff[rows], least[rows], american - held), True

    def interpolate(run: np.ndarray) -> np.ndarray:
        """Fills in the run, and gives the rows to solve next."""
        known, missing = run[is_solved[run]], run[~is_solved[run]]
        nodes, firsts = np.unique(place[known], return_index=True)
        if not missing.size or len(nodes) < len(_FIRST_SHARES):
            return missing
        gap = np.searchsorted(nodes, place[missing])
        ratios = ((found - guess) / sizes)[known[firsts]]
        *_, line, parabola, cubic = rising_orders(nodes, ratios, place[missing], gap, 0, len(nodes), 4)
        found[missing] = guess[missing] + sizes[missing] * cubic
        error = sizes[missing] * np.maximum(abs(cubic - parabola), abs(parabola - line) / 8)
        worst_first = np.argsort(-error / tolerance[missing])[: np.sum(error > tolerance[missing])]
        return missing[worst_first[np.unique(gap[worst_first], return_index=True)[1]]]

    runs = _runs(quotes, place)
    due = [_first_rows(run, place[run]) for run in runs]
    while runs := [run for run, rows in zip(runs, due, strict=True) if rows.size]:
        solve(np.concatenate(due))
        due = list(map(interpolate, runs))
    return np.maximum(found, least) * quotes.is_american


def _first_rows(run: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Both ends and two between, all different if the run is long enough."""
    nearest = np.searchsorted(place, place[0] + _FIRST_SHARES * (place[-1] - place[0]))
    steps = np.arange(len(nearest))
    spaced = np.minimum(np.maximum.accumulate(nearest - steps), len(run) - len(steps)) + steps
    return run[np.unique(np.maximum(spaced, 0))]


def _runs(quotes: Quotes, place: np.ndarray) -> list[np.ndarray]:
    """The rows of the American quotes of each expiry and kind, by rising place."""
    rows = np.flatnonzero(quotes.is_american)
    rows = rows[np.lexsort((place[rows], quotes.is_call[rows], quotes.maturity[rows]))]
    starts = np.flatnonzero((np.diff(quotes.maturity[rows]) > 0) | np.diff(quotes.is_call[rows])) + 1
    return np.split(rows, starts) if rows.size else []
