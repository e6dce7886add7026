"""European prices at every strike and expiry from one solve of Dupire's forward equation, in NumPy.

Write S = growth(t) (spot X - paid(t)), with the market's `growth` and `paid`. Then X is a martingale
that starts at 1 and does not jump at dividends, and c(t, x) = E[(X - x)+] solves

    dc/dt = (volatility(t, S) S / (growth spot))^2 / 2  d2c/dx2.

Crank-Nicolson steps carry c and its derivatives in the coefficients as further right-hand sides.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from cevjax.calibration.black import Black
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.volatility import Surface
from cevjax.core.fields import Field

_NODE_SPACING = 0.05  # in asinh(log x / the first expiry's deviation)
_REACH = 10.0  # deviations of the last expiry
_FIRST_STEPS = 20
_IMPLICIT_STEPS = 2  # they damp the payoff's kink
_LEAST_VARIANCE = 1e-200  # over a step; there is none where dividends have taken all
_GROWTH_PER_STEP = 0.12  # of the logarithm of time or of variance


def european_prices(surface: Surface, market: Market, quotes: Quotes) -> np.ndarray:
    """Extrapolated from two grids."""
    coarse, fine = (Dupire(surface, market, quotes.maturity, x).time_values(surface, quotes) for x in (1, 2))
    return Black(quotes, market).lower_bound + np.maximum(fine + (fine - coarse) / 3, 0)


class Dupire:
    """The grid up to these maturities, for surfaces like this.

    `fineness` multiplies its nodes and, rounded up, its steps.
    """

    def __init__(self, surface: Surface, market: Market, maturities: Field, fineness: float = 1) -> None:
        self._market, self._maturities = market, np.unique(maturities)
        stops = np.union1d(self._maturities, surface.expiries[surface.expiries < self._maturities[-1]])
        widths = np.sqrt(stops) * np.interp(stops, surface.expiries, surface.widths / surface.expiries**0.5)
        reach = np.arcsinh(np.clip(_REACH * widths.max(), 1.0, 15.0) / widths.min())
        half = int(fineness * np.ceil(reach / _NODE_SPACING))
        self._x = np.r_[0.0, np.exp(widths.min() * np.sinh(reach / half * np.arange(-half, half + 1)))]
        self._times = _times(stops, widths, market, math.ceil(fineness))
        self._middles = (self._times[1:, None] + self._times[:-1, None]) / 2
        growth = market.growth(self._middles, self._middles)
        self._levels = np.maximum(growth * (market.spot * self._x[1:-1] - market.paid(self._middles)), 0)
        self._scaled_levels = self._levels / (growth * market.spot)

    def time_values(self, surface: Surface, quotes: Quotes) -> np.ndarray:
        """European prices less their lower bounds."""
        return self._read(surface, quotes, with_slopes=False)[:, 0]

    def slopes(self, surface: Surface, quotes: Quotes) -> np.ndarray:
        """The derivatives of the prices in the flattened coefficients, a row for each quote."""
        return self._read(surface, quotes, with_slopes=True)[:, 1:]

    def densities(self, surface: Surface) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each expiry, levels of the underlying and its probability density at them."""
        market, x = self._market, self._x
        for expiry, calls in zip(self._maturities, self._march(surface, with_slopes=False), strict=True):
            growth = market.growth(expiry, expiry)
            curvature = 2 * np.diff(np.diff(calls[:, 0]) / np.diff(x)) / (x[2:] - x[:-2])
            yield growth * (market.spot * x[1:-1] - market.paid(expiry)), curvature / (growth * market.spot)

    def _read(self, surface: Surface, quotes: Quotes, *, with_slopes: bool) -> np.ndarray:
        market, maturity = self._market, quotes.maturity
        growth = market.growth(maturity, maturity)
        x = np.minimum((quotes.strike / growth + market.paid(maturity)) / market.spot, self._x[-1])
        nodes, weights = _cubic_stencils(self._x, x)
        result = np.zeros((len(x), 1 + with_slopes * surface.coefficients.size))
        for expiry, calls in zip(
            self._maturities, self._march(surface, with_slopes=with_slopes), strict=True
        ):
            rows = maturity == expiry
            result[rows, : calls.shape[1]] = np.einsum("qn,qnc->qc", weights[rows], calls[nodes[rows]])
        result[:, 0] = np.maximum(result[:, 0] - np.maximum(1 - x, 0), 0)
        result *= (market.discount(maturity) * growth * market.spot)[:, None]
        return result

    def _march(self, surface: Surface, *, with_slopes: bool) -> Iterator[np.ndarray]:
        """c at each expiry in the first column, and its derivatives in the rows of coefficients so far."""
        variances = (surface(self._middles, self._levels) * self._scaled_levels) ** 2
        log_slopes = surface.log_slopes(self._middles, self._levels) if with_slopes else None
        gaps, count = np.diff(self._x), with_slopes * len(surface.knots)
        columns = count * (1 + np.searchsorted(surface.jump_times, self._middles[:, 0]))
        is_read, is_implicit = (
            np.isin(self._times[1:], self._maturities),
            np.arange(len(columns)) < _IMPLICIT_STEPS,
        )
        sizes = np.diff(self._times) * np.where(is_implicit, 1, 0.5)
        # With each row scaled by its mass the matrix is symmetric, which LAPACK solves several times faster.
        masses = (gaps[:-1] + gaps[1:]) / np.maximum(sizes[:, None] * variances, _LEAST_VARIANCE)
        inflow = np.eye(1, len(gaps) - 1)[0] / gaps[0]  # from c = 1 at x = 0
        calls, slopes = np.maximum(1 - self._x[1:-1], 0), np.zeros((len(gaps) - 1, 0), order="F")
        for step, mass in enumerate(masses):
            factors = dpttrf(mass + 1 / gaps[:-1] + 1 / gaps[1:], -1 / gaps[1:-1])[:2]
            change = dpttrs(*factors, mass * calls + inflow)[0] - calls
            weight = 1 if is_implicit[step] else 2
            if log_slopes is not None:
                if added := columns[step] - slopes.shape[1]:
                    slopes = np.asfortranarray(np.pad(slopes, ((0, 0), (0, added))))
                # The operator is linear in the variance, and has just added `change` to c.
                sources = slopes * (weight * mass)[:, None]
                sources[:, -count:] += (2 * weight * mass * change)[:, None] * log_slopes[step]
                solved = dpttrs(*factors, sources, overwrite_b=True)[0]
                slopes = solved if is_implicit[step] else np.subtract(solved, slopes, out=solved)
            calls = calls + weight * change
            if is_read[step]:
                state = np.zeros((len(self._x), 1 + slopes.shape[1]), order="F")
                state[0, 0], state[1:-1, 0], state[1:-1, 1:] = 1, calls, slopes
                yield state


def _times(expiries: np.ndarray, widths: np.ndarray, market: Market, fineness: int) -> np.ndarray:
    """The ends of the steps, among them every expiry and ex-date."""
    parts = [expiries[0] * np.linspace(0, 1, fineness * _FIRST_STEPS + 1) ** 2.5]
    growths = np.maximum(np.diff(np.log(expiries)), 2 * np.diff(np.log(widths)))
    for (start, end), growth in zip(pairwise(expiries), growths, strict=True):
        parts.append(np.geomspace(start, end, fineness * max(int(np.ceil(growth / _GROWTH_PER_STEP)), 2) + 1))
    ex_dates = [
        time for time, _ in (*market.dividends, *market.proportional_dividends) if time < expiries[-1]
    ]
    return np.unique(np.concatenate([*parts, ex_dates]))


def _cubic_stencils(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, four nodes and their Lagrange weights."""
    nodes = np.clip(np.searchsorted(grid, points), 2, len(grid) - 2)[:, None] + np.arange(-2, 2)
    at, weights = grid[nodes], np.ones(nodes.shape)
    for shift in (1, 2, 3):
        other = np.roll(at, shift, axis=1)
        weights *= (points[:, None] - other) / (at - other)
    return nodes, weights
