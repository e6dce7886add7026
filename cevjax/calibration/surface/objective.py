"""What the surface minimises: misses in half spreads, of which large ones hardly count, and roughness."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cevjax.calibration.black import Black
from cevjax.calibration.least_squares import LevenbergMarquardt, Quadratic
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.dupire import Dupire
from cevjax.calibration.surface.volatility import Surface
from cevjax.calibration.weights import point_value

_LEAST_POINTS = 0.02  # of volatility: no quote is matched more closely
_LEAST_SHARE = 2e-6  # of max(spot, strike), about the pricer's error
_CENT = 0.01
_OUTLIER = 2.0  # the miss, in tolerances, beyond which a quote's pull falls off
_OUTSIDE = 2.0  # what it costs to leave the spread
_FIRST_DAMPING = 1e-6
_LARGE_GAIN = 0.15  # of the loss

# What a unit of each kind of roughness costs, in misses of one tolerance.
_BEND, _TILT, _SIZE = 0.5, 0.25, 0.2
_CHANGE_OF_SHAPE, _CHANGE_OF_LEVEL = 1.5, 1.0


def tolerances(quotes: Quotes, market: Market) -> np.ndarray:
    """How far each price may be from its quote: half the spread, or for a single price its rounding."""
    is_single = quotes.half_spread == 0
    cents = quotes.price[is_single] / _CENT
    rounding = _CENT / 2 if np.allclose(cents, np.round(cents), rtol=0, atol=1e-6) else 0.0
    least = np.hypot(
        _LEAST_POINTS * point_value(quotes, market), _LEAST_SHARE * np.maximum(market.spot, quotes.strike)
    )
    return np.maximum(np.where(is_single, rounding, quotes.half_spread), least)


def roughness(surface: Surface, smoothing: float) -> np.ndarray:
    """The matrix of the penalty on the flattened coefficients, which is zero for CEV alone."""
    rows, columns = surface.coefficients.shape
    across, along = np.eye(columns), np.eye(rows)
    # Scaled so that the sums are integrals, whatever the spacing of the knots.
    spacing = float(surface.knots[1] - surface.knots[0])
    tilt, bend = np.diff(across, axis=0) / spacing**0.5, np.diff(across, 2, axis=0) / spacing**1.5
    mean = np.full((1, columns), 1 / columns)
    change = np.diff(along, axis=0)
    # Shapes wander like a random walk in log time. Levels also jump, at weekends and earnings.
    drift = change / np.sqrt(np.diff(np.log(surface.expiries)) + 0.02)[:, None]
    terms = [
        (along, _BEND * bend),
        (along, _TILT * tilt),
        (along, _SIZE * across * spacing**0.5),
        (drift, _CHANGE_OF_SHAPE * tilt),
        (change, _CHANGE_OF_LEVEL * mean),
    ]
    return smoothing * np.sum([np.kron(times.T @ times, levels.T @ levels) for times, levels in terms], 0)


class Trial(NamedTuple):
    """A surface, its European time values, and its misses in tolerances."""

    surface: Surface
    time_values: np.ndarray
    misses: np.ndarray


class Descent(NamedTuple):
    """Where a minimisation stopped, and the `noise` that it ended with."""

    at: Trial
    noise: float
    converged: bool
    steps: int


@dataclass(frozen=True, eq=False)
class Objective:
    """Stands in for the prices by European ones plus fixed `offsets`: premiums, and the grid's own error."""

    quotes: Quotes
    tolerances: np.ndarray
    roughness: np.ndarray
    market: Market
    dupire: Dupire
    rough_dupire: Dupire  # for the Jacobian
    offsets: np.ndarray

    @cached_property
    def lower_bounds(self) -> np.ndarray:
        return Black(self.quotes, self.market).lower_bound

    @cached_property
    def _targets(self) -> np.ndarray:
        return self.quotes.price - self.offsets - self.lower_bounds

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.maximum(self._targets, 0) + 5 * self.tolerances

    def trial(self, surface: Surface) -> Trial:
        time_values = self.dupire.time_values(surface, self.quotes)
        # Small misses are unchanged by the logarithm, and large ones become nearly linear in the volatility.
        misses = self._sizes * np.log1p((time_values - self._targets) / self._sizes) / self.tolerances
        return Trial(surface, time_values, misses)

    def loss(self, at: Trial, noise: float) -> float:
        point = at.surface.coefficients.ravel()
        return float(_cost(at.misses / noise)[0].sum() + point @ self.roughness @ point)

    def jacobian(self, at: Trial) -> np.ndarray:
        """Of the misses."""
        scale = self._sizes / (self._sizes + at.time_values - self._targets) / self.tolerances
        return scale[:, None] * self.rough_dupire.slopes(at.surface, self.quotes)

    def quadratic(self, at: Trial, noise: float, jacobian: np.ndarray) -> Quadratic:
        point = np.asarray(at.surface.coefficients).ravel()
        _, pull, curvature = _cost(at.misses / noise)
        gradient = pull @ jacobian / noise + 2 * self.roughness @ point
        weighted = jacobian * (np.sqrt(curvature) / noise)[:, None]
        return Quadratic(point, self.loss(at, noise), gradient, weighted.T @ weighted + 2 * self.roughness)

    def minimise(self, surface: Surface, most_steps: int, least_gain: float) -> Descent:
        """From `surface`, until a step gains less than this share of the loss.

        The misses are measured against their own typical size while that is above 1. So the surface starts
        stiff, and a stale quote stands out before it could bend it. Noisy prices with no spread end up
        with a smoother surface.
        """
        best = self.trial(surface)
        noise, jacobian = _typical(best.misses), self.jacobian(best)
        here = self.quadratic(best, noise, jacobian)
        solver, is_fresh = LevenbergMarquardt(here, _FIRST_DAMPING), True
        for step in range(1, most_steps + 1):
            tried = self.trial(
                replace(surface, coefficients=solver.trial.reshape(surface.coefficients.shape))
            )
            loss = self.loss(tried, noise)
            gain = (here.loss - loss) / (1 + here.loss)
            if is_accepted := solver.accepts(solver.trial, loss):
                best = tried
            is_flat, is_stiff = abs(gain) <= least_gain, _typical(best.misses) < 0.9 * noise
            if (is_flat and not is_stiff) or (solver.is_stuck and not is_accepted):
                return Descent(best, noise, is_flat, step)
            if is_accepted or not is_fresh:
                # The Jacobian is most of a step's cost, and small gains hardly change it.
                if is_fresh := gain > _LARGE_GAIN or not is_accepted:
                    jacobian = self.jacobian(best)
                noise = min(noise, _typical(best.misses))
                solver.move_to(here := self.quadratic(best, noise, jacobian))
        return Descent(best, noise, False, most_steps)


def _cost(miss: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cauchy's loss plus a smooth count of the quotes outside; its slope; and a positive curvature."""
    spread, edge = 1 + (miss / _OUTLIER) ** 2, 1 + miss**6
    stiffness = 2 / spread, 6 * _OUTSIDE * miss**4 / edge**2
    cost = _OUTLIER**2 * np.log(spread) + _OUTSIDE * (1 - 1 / edge)
    return cost, miss * sum(stiffness), stiffness[0] + stiffness[1] * np.maximum(12 / edge - 7, 1)


def _typical(misses: np.ndarray) -> float:
    return max(1.0, 1.5 * float(np.median(abs(misses))))
