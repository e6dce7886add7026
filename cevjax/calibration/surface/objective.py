"""What the surface minimises: misses in half spreads, of which large ones hardly count, and roughness."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from cevjax.calibration.black import point_value
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.dupire import Dupire
from cevjax.calibration.surface.volatility import Surface
from cevjax.runtime.threads import run_tasks

_LEAST_POINTS = 0.02  # of volatility: no quote is matched more closely
_LEAST_SHARE = 2e-6  # of max(spot, strike), about the pricer's error
_CENT = 0.01
_OUTLIER = 2.0  # the miss, in tolerances, beyond which a quote's pull falls off
_OUTSIDE = 2.0  # what it costs to leave the spread
_STALE = 0.04  # the mean change in the coefficients after which the Jacobian is taken again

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
    in_time, in_level = (np.array([part.T @ part for part in side]) for side in zip(*terms, strict=True))
    matrix = np.tensordot(in_time, in_level, (0, 0)).transpose(0, 2, 1, 3)
    return smoothing * matrix.reshape(rows * columns, -1)


class Jacobian(NamedTuple):
    """Of the time values, on a coarser grid, and the coefficients at which it was taken."""

    blocks: list[tuple[np.ndarray, np.ndarray]]
    at: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    """A problem for `least_squares`: one fit, of the flattened coefficients.

    Attributes:
        targets: What the time values on `dupire` must be: the quotes less their lower bounds, their early
            exercise premiums and the grid's own error.
        least_gain: The share of the loss below which a step ends the search.
        jacobian: That of an earlier objective, to begin with.
    """

    targets: np.ndarray
    tolerances: np.ndarray
    roughness: np.ndarray
    dupire: Dupire
    rough_dupire: Dupire  # for the Jacobian
    least_gain: float
    jacobian: Jacobian | None = None
    first_damping = 1e-8

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.maximum(self.targets, 0) + 5 * self.tolerances

    def linearise(self, points: Mapping[int, np.ndarray], *, must_price: bool = False) -> dict[int, "Trial"]:
        time_values = self.dupire.time_values(points[0])
        # Small misses are unchanged by the logarithm, and large ones become nearly linear in the volatility.
        misses = self.sizes * np.log1p((time_values - self.targets) / self.sizes) / self.tolerances
        noise = max(1.0, 1.5 * float(np.median(abs(misses))))
        return {0: Trial(self, points[0], time_values, misses, noise, self.jacobian)}


@dataclass(frozen=True, eq=False)
class Trial:
    """A `Point`, with its misses in tolerances.

    They are measured against their own typical size, the `noise`, while that is above 1. So the surface
    starts stiff, and a stale quote stands out before it could bend it. Noisy prices with no spread end up
    with a smoother surface.
    """

    objective: Objective
    parameters: np.ndarray
    time_values: np.ndarray
    misses: np.ndarray
    noise: float
    earlier_jacobian: Jacobian | None
    is_settled = False

    @cached_property
    def jacobian(self) -> Jacobian:
        """It is most of a step's cost, so an earlier one serves until the surface has moved."""
        if (given := self.earlier_jacobian) is not None and abs(given.at - self.parameters).mean() < _STALE:
            return given
        return Jacobian(self.objective.rough_dupire.slopes(self.parameters), self.parameters)

    @cached_property
    def _pull(self) -> np.ndarray:
        return self.objective.roughness @ self.parameters

    def loss(self, noise: float) -> float:
        return float(_cost(self.misses / noise)[0].sum() + self.parameters @ self._pull)

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        problem, (_, slope, curvature) = self.objective, _cost(self.misses / self.noise)
        scale = problem.sizes / (problem.sizes + self.time_values - problem.targets)
        scale /= problem.tolerances * self.noise
        gradient, hessian, roots = 2 * self._pull, 2 * problem.roughness, scale * np.sqrt(curvature)

        def sums(rows: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weighted = block * roots[rows, None]
            return (slope * scale)[rows] @ block, weighted.T @ weighted

        # A quote depends only on the coefficients up to its expiry. The widest blocks go first.
        for first, second in run_tasks(partial(sums, *each) for each in reversed(self.jacobian.blocks)):
            gradient[: len(first)] += first
            hessian[: len(first), : len(first)] += second
        return gradient, hessian

    def moved(self, step: np.ndarray) -> np.ndarray:
        return self.parameters + step

    def gain(self, tried: Self) -> float:
        return self.loss(self.noise) - tried.loss(self.noise)

    def following(self, tried: Self, is_accepted: bool) -> tuple[Self, bool]:
        gain, best = self.gain(tried) / (1 + self.loss(self.noise)), tried if is_accepted else self
        is_flat = abs(gain) <= self.objective.least_gain and best.noise >= 0.9 * self.noise
        if not is_accepted and self.jacobian.at is self.parameters:
            return self, is_flat
        jacobian = self.jacobian if is_accepted or is_flat else None
        return replace(best, noise=min(self.noise, best.noise), earlier_jacobian=jacobian), is_flat


def _cost(miss: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cauchy's loss plus a smooth count of the quotes outside; its slope; and a positive curvature."""
    square = miss**2
    spread, edge = 1 + square / _OUTLIER**2, 1 + square * square**2
    stiffness = 2 / spread, 6 * _OUTSIDE * square**2 / edge**2
    cost = _OUTLIER**2 * np.log(spread) + _OUTSIDE * (1 - 1 / edge)
    return cost, miss * sum(stiffness), stiffness[0] + stiffness[1] * np.maximum(12 / edge - 7, 1)
