"""European prices at every strike and expiry from one solve of Dupire's forward equation, in NumPy.

Write S = growth(t) (spot X - paid(t)), with the market's `growth` and `paid`. Then X is a martingale
that starts at 1 and does not jump at dividends, and c(t, x) = E[(X - x)+] solves

    dc/dt = (volatility(t, S) S / (growth spot))^2 / 2  d2c/dx2.

Crank-Nicolson steps carry c and its derivatives in the coefficients as further right-hand sides.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dptsv, dpttrs

from cevjax.calibration.black import Black
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.volatility import Sampled, Surface
from cevjax.core.fields import Field

_NODE_SPACING = 0.05  # in asinh(log x / the first expiry's deviation)
_REACH = 10.0  # deviations of the last expiry
_EXPIRIES_IN_A_BLOCK = 4
_FIRST_STEPS, _FIRST_POWER = 20, 2.5
_INSTANT = 1e-5  # years; a dividend so soon after a step's end needs no step of its own
_IMPLICIT_STEPS = 2  # they damp the payoff's kink
_LEAST_VARIANCE = 1e-200  # over a step; there is none where dividends have taken all
_GROWTH_PER_STEP = 0.12  # of the logarithm of time or of variance


def european_prices(surface: Surface, market: Market, quotes: Quotes) -> np.ndarray:
    """Extrapolated from two grids."""
    grids = (Dupire(surface, market, quotes.maturity, quotes.strike, fineness) for fineness in (1, 2))
    rough, fine = (grid.time_values(surface.coefficients) for grid in grids)
    return Black(quotes, market).lower_bound + np.maximum(fine + (fine - rough) / 3, 0)


class Dupire:
    """The grid for these contracts, under `surface` with any coefficients.

    `fineness` multiplies its nodes and, rounded up, its steps.
    """

    def __init__(
        self, surface: Surface, market: Market, maturity: Field, strike: Field, fineness: float = 1
    ) -> None:
        self._maturities, self._expiry = np.unique(maturity, return_inverse=True)
        stops = np.union1d(self._maturities, surface.expiries[surface.expiries < self._maturities[-1]])
        widths = np.sqrt(stops) * np.interp(stops, surface.expiries, surface.widths / surface.expiries**0.5)
        reach = np.arcsinh(np.clip(_REACH * widths.max(), 1.0, 15.0) / widths.min())
        half = int(fineness * np.ceil(reach / _NODE_SPACING))
        self._x = np.r_[0.0, np.exp(widths.min() * np.sinh(reach / half * np.arange(-half, half + 1)))]

        times = _times(stops, widths, surface, market, math.ceil(fineness))
        middles = (times[1:, None] + times[:-1, None]) / 2
        shares = np.maximum(self._x[1:-1] - market.paid(middles) / market.spot, 0)
        self._volatility = Sampled(surface, middles, market.growth(middles, middles) * market.spot * shares)
        # An implicit step is one solve over its length, and Crank-Nicolson's is one over half, doubled.
        self._factors = np.where(np.arange(len(middles)) < _IMPLICIT_STEPS, 1, 2)
        self._exposure = (np.diff(surface.trading_time(times)) / self._factors)[:, None] * shares**2
        self._rows = np.searchsorted(surface.expiries[:-1], middles[:, 0])
        self._is_read = np.isin(times[1:], maturity)

        self._forward = market.spot * market.growth(self._maturities, self._maturities)  # with no cash paid
        self._paid = market.paid(self._maturities) / market.spot
        x = np.minimum(strike / self._forward[self._expiry] + self._paid[self._expiry], self._x[-1])
        self._nodes, self._weights = _cubic_stencils(self._x, x)
        self._payoff = np.maximum(1 - x, 0)
        self._scale = (market.discount(self._maturities) * self._forward)[self._expiry]

    def time_values(self, coefficients: Field) -> np.ndarray:
        """European prices less their lower bounds."""
        by_expiry = np.array([calls for calls, _ in self._march(coefficients)])
        calls = (self._weights * by_expiry[self._expiry[:, None], self._nodes]).sum(axis=1)
        return self._scale * np.maximum(calls - self._payoff, 0)

    def slopes(self, coefficients: Field) -> list[tuple[np.ndarray, np.ndarray]]:
        """The derivatives in the flattened coefficients, as (rows, block) pairs without trailing zeros."""
        blocks, slopes = [], [slopes for _, slopes in self._march(coefficients, with_slopes=True)]
        inner = np.clip(self._nodes - 1, 0, len(self._x) - 3)  # c is fixed at both ends
        weights = self._scale[:, None] * self._weights * (inner == self._nodes - 1)
        for group in np.array_split(np.arange(len(slopes)), math.ceil(len(slopes) / _EXPIRIES_IN_A_BLOCK)):
            rows = np.flatnonzero(np.isin(self._expiry, group))
            block = np.zeros((len(rows), slopes[group[-1]].shape[1]))
            for expiry in group:
                own, wide = rows[is_own := self._expiry[rows] == expiry], np.ascontiguousarray(slopes[expiry])
                block[is_own, : wide.shape[1]] = (weights[own, None] @ wide[inner[own]])[:, 0]
            blocks.append((rows, block))
        return blocks

    def densities(self, coefficients: Field) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each expiry, levels of the underlying and its probability density at them."""
        x = self._x
        for expiry, (calls, _) in enumerate(self._march(coefficients)):
            curvature = 2 * np.diff(np.diff(calls) / np.diff(x)) / (x[2:] - x[:-2])
            yield self._forward[expiry] * (x[1:-1] - self._paid[expiry]), curvature / self._forward[expiry]

    def _march(self, coefficients: Field, with_slopes: bool = False) -> Iterator[tuple[Field, Field]]:
        """c at each expiry, and at the inner nodes its derivatives in the rows of coefficients so far."""
        volatility, is_free = self._volatility(np.ravel(coefficients))
        gaps = np.diff(self._x)
        # With each row scaled by its mass the matrix is symmetric, which LAPACK solves several times faster.
        masses = (gaps[:-1] + gaps[1:]) / np.maximum(self._exposure * volatility**2, _LEAST_VARIANCE)
        diagonals, beside = masses + (1 / gaps[:-1] + 1 / gaps[1:]), -1 / gaps[1:-1]
        calls, slopes = np.maximum(1 - self._x[1:-1], 0), np.zeros((len(gaps) - 1, 0), order="F")
        for step, (mass, factor) in enumerate(zip(masses, self._factors.tolist(), strict=True)):
            source = mass * calls
            source[0] += 1 / gaps[0]  # from c = 1 at x = 0
            *factors, solved, _ = dptsv(diagonals[step], beside, source)
            change = factor * (solved - calls)
            if with_slopes:
                own = self._volatility.log_slopes[:, step]
                sources = np.zeros((len(mass), len(own) * (self._rows[step] + 1)), order="F")
                np.multiply(slopes, (factor * mass)[:, None], out=sources[:, : slopes.shape[1]])
                # The operator is linear in the variance, and has just added `change` to c.
                sources[:, -len(own) :] += (own * (2 * mass * change * is_free[step])).T
                earlier, slopes = slopes, dpttrs(*factors, sources, overwrite_b=True)[0]
                if factor == 2:
                    slopes[:, : earlier.shape[1]] -= earlier
            calls = calls + change
            if self._is_read[step]:
                yield np.concatenate([[1.0], calls, [0.0]]), slopes


def _times(stops: np.ndarray, widths: np.ndarray, surface: Surface, market: Market, parts: int) -> np.ndarray:
    """The ends of the steps, spaced in trading time. Among them are the stops, the jumps and the ex-dates."""
    ex_dates = [time for time, _ in (*market.dividends, *market.proportional_dividends)]
    fixed = np.union1d(stops, np.r_[0, surface.jump_times, ex_dates])
    fixed = fixed[(fixed <= stops[-1]) & (np.isin(fixed, stops) | (np.diff(fixed, prepend=-1) > _INSTANT))]
    elapsed, at_stops = surface.trading_time(fixed), surface.trading_time(stops)
    # A count of steps that rises with trading time: as a power up to the first stop, and then as a logarithm.
    growths = np.maximum(np.diff(np.log(at_stops)), 2 * np.diff(np.log(widths)))
    counts = _FIRST_STEPS + np.r_[0, np.cumsum(np.maximum(growths / _GROWTH_PER_STEP, 2))]
    first = _FIRST_STEPS * np.minimum(elapsed / at_stops[0], 1) ** (1 / _FIRST_POWER)
    marks = first + np.interp(np.log(np.maximum(elapsed, at_stops[0])), np.log(at_stops), counts) - counts[0]
    numbers = np.r_[0, np.cumsum(parts * np.ceil(np.diff(marks) * (1 - 1e-9)).astype(int))]
    marks = np.interp(np.arange(numbers[-1] + 1), numbers, marks)
    ends = (
        np.exp(np.interp(marks, counts, np.log(at_stops))) * np.minimum(marks / counts[0], 1) ** _FIRST_POWER
    )
    times = np.interp(ends, elapsed, fixed)
    times[numbers] = fixed
    return times


def _cubic_stencils(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, four nodes and their Lagrange weights."""
    nodes = np.clip(np.searchsorted(grid, points), 2, len(grid) - 2)[:, None] + np.arange(-2, 2)
    at, weights = grid[nodes], np.ones(nodes.shape)
    for shift in (1, 2, 3):
        other = np.roll(at, shift, axis=1)
        weights *= (points[:, None] - other) / (at - other)
    return nodes, weights
