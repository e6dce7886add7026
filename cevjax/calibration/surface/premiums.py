"""American prices under a surface. The premium is smooth in the strike, so few quotes need a solve."""

import numpy as np

from cevjax.calibration.market import Market
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.padding import padded_model
from cevjax.calibration.surface.volatility import Surface
from cevjax.numerics.neville import rising_orders

_SMALL_PRICE = 1e-4  # of the spot
_FEW = 64  # quotes, which the grid solves about as soon as one
# So few misses, of at most so many tolerances, are the grid's own noise, which more solves do not remove.
_NOISY_SHARE, _NOISE = 0.03, 5.0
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
    if not (american := np.flatnonzero(quotes.is_american)).size:
        return 0 * european
    model, sizes = padded_model(surface, market), european + _SMALL_PRICE * market.spot
    # The root of the price stands in for the strike: it spends no solves on the wing, whose premiums vanish.
    keys = np.column_stack([quotes.maturity, quotes.is_call, np.sqrt(sizes)])[american]
    keys, firsts, own = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    place, run = keys[:, 2], np.r_[0, np.cumsum(np.diff(keys[:, :2], axis=0).any(axis=1))]
    ratios, is_solved, due = np.zeros(len(run)), np.zeros(len(run), bool), _first_places(place, run)
    while due.size:
        rows = american[firsts[due]]
        found = pricer.prices(quotes[rows].option(), model) - european[rows]
        ratios[due], is_solved[due] = (found - guess[rows]) / sizes[rows], True

        known, rest = np.flatnonzero(is_solved), np.flatnonzero(~is_solved)
        first, end = (np.searchsorted(run[known], run[rest], side) for side in ("left", "right"))
        gap, rows = np.searchsorted(known, rest), american[firsts[rest]]
        orders = rising_orders(place[known], ratios[known], place[rest], gap, first, end, 4)
        _, line, parabola, ratios[rest] = orders
        error = np.maximum(abs(ratios[rest] - parabola), abs(parabola - line) / 8)
        excess = error * sizes[rows] / tolerance[rows]
        worst_first = np.argsort(-excess)[: np.sum(excess > 1)]
        if len(worst_first) <= _NOISY_SHARE * len(run) and excess.max(initial=0) < _NOISE:
            break
        in_each_gap = worst_first[np.unique(gap[worst_first], return_index=True)[1]]
        due = rest[worst_first if len(worst_first) <= _FEW else in_each_gap]
    found = guess.copy()
    found[american] += sizes[american] * ratios[own.ravel()]
    least = np.maximum(quotes.sign * (market.spot - quotes.strike) - european, 0)
    return np.maximum(found, least) * quotes.is_american


def _first_places(place: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Both ends of each run and two between, all different if it is long enough."""
    chosen, steps = [], np.arange(len(_FIRST_SHARES))
    for own in np.split(np.arange(len(run)), np.flatnonzero(np.diff(run)) + 1):
        nearest = np.searchsorted(place[own], place[own[0]] + _FIRST_SHARES * np.ptp(place[own]))
        spaced = np.minimum(np.maximum.accumulate(nearest - steps), len(own) - len(steps)) + steps
        chosen.append(own[np.maximum(spaced, 0)])
    return np.unique(np.concatenate(chosen))
