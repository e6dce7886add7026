"""American prices under a surface. The premium is smooth in the strike, so few quotes need a solve."""

import numpy as np

from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.volatility import Surface
from cevjax.models.local_volatility import LocalVolatility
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
    model = LocalVolatility(volatility=surface, **market.arguments())
    payoff = quotes.sign * (market.spot - quotes.strike)
    least, sizes = np.maximum(payoff - european, 0), european + _SMALL_PRICE * market.spot
    if not (american := np.flatnonzero(quotes.is_american)).size:
        return 0 * least
    # The root of the price stands in for the strike: it spends no solves on the wing, whose premiums vanish.
    keys = np.column_stack([quotes.maturity, quotes.is_call, np.sqrt(sizes)])[american]
    keys, firsts, own = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    place, run = keys[:, 2], np.r_[0, np.cumsum(np.diff(keys[:, :2], axis=0).any(axis=1))]
    ratios, is_solved, due = np.zeros(len(run)), np.zeros(len(run), bool), _first_places(place, run)
    while due.size:
        # On the same grid, most of the error is the same with and without early exercise.
        rows = american[firsts[due]]
        early, held = pricer.prices((quotes[rows] + quotes[rows].as_european()).option(), model).reshape(
            2, -1
        )
        found = np.where(early <= payoff[rows], least[rows], early - held)
        ratios[due], is_solved[due] = (found - guess[rows]) / sizes[rows], True

        known, rest = np.flatnonzero(is_solved), np.flatnonzero(~is_solved)
        first, end = (np.searchsorted(run[known], run[rest], side) for side in ("left", "right"))
        gap, rows = np.searchsorted(known, rest), american[firsts[rest]]
        *_, line, parabola, cubic = rising_orders(
            place[known], ratios[known], place[rest], gap, first, end, 4
        )
        ratios[rest] = cubic
        excess = np.maximum(abs(cubic - parabola), abs(parabola - line) / 8) * sizes[rows] / tolerance[rows]
        worst_first = np.argsort(-excess)[: np.sum(excess > 1)]
        due = rest[worst_first[np.unique(gap[worst_first], return_index=True)[1]]]
    found = guess.copy()
    found[american] += sizes[american] * ratios[own.ravel()]
    return np.maximum(found, least) * quotes.is_american


def _first_places(place: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Both ends of each run and two between, all different if it is long enough."""
    chosen, steps = [], np.arange(len(_FIRST_SHARES))
    for own in np.split(np.arange(len(run)), np.flatnonzero(np.diff(run)) + 1):
        nearest = np.searchsorted(place[own], place[own[0]] + _FIRST_SHARES * np.ptp(place[own]))
        spaced = np.minimum(np.maximum.accumulate(nearest - steps), len(own) - len(steps)) + steps
        chosen.append(own[np.maximum(spaced, 0)])
    return np.unique(np.concatenate(chosen))
