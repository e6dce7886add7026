"""One fit's residuals and Jacobian at a point, and what they say of the minimum and its covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cevjax.calibration.cev.parameters import Coordinates
from cevjax.calibration.loss import penalty

_SMALL_STEP = np.array([5e-6, 5e-5])  # in log sigma and alpha
_WORST_CONDITION = 1e7  # of the Jacobian; beyond it one direction is numerical noise
_SHARE_OF_ERROR = 0.02  # a step this small a part of a standard error changes nothing that is known


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A `Point`.

    Attributes:
        parameters: (sigma, alpha).
        price: The model's price for each quote.
        residual: Weighted price errors.
        jacobian: Their derivatives in log sigma and alpha, one row per quote.
        noise: How far each residual can jump for numerical reasons.
    """

    parameters: np.ndarray
    coordinates: Coordinates
    robust: bool
    price: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray

    @cached_property
    def loss(self) -> float:
        """The sum over the quotes; infinite if one has no price."""
        return float(np.nan_to_num(penalty(self.residual, self.robust).sum(), nan=np.inf))

    @cached_property
    def influence(self) -> np.ndarray:
        """How much each residual pulls, relative to plain least squares."""
        return (1 + self.residual**2) ** -0.5 if self.robust else np.ones_like(self.residual)

    @cached_property
    def gradient(self) -> np.ndarray:
        return 2 * (self.influence * self.residual) @ self.jacobian

    @cached_property
    def is_free(self) -> np.ndarray:
        """Which parameters can move downhill without leaving the bounds."""
        low, high = self.coordinates.bounds
        return np.where(self.gradient > 0, self.parameters > low, self.parameters < high)

    @cached_property
    def _free_jacobian(self) -> np.ndarray:
        return np.sqrt(self.influence)[:, None] * self.jacobian * self.is_free

    @cached_property
    def _newton(self) -> tuple[np.ndarray, float]:
        """The Gauss-Newton step in the free parameters, and the fall in the loss that it promises."""
        step = -np.linalg.lstsq(self._free_jacobian, np.sqrt(self.influence) * self.residual, rcond=1e-8)[0]
        return step, float(np.sum((self._free_jacobian @ step) ** 2))

    @property
    def is_settled(self) -> bool:
        """Whether the minimum is closer than matters."""
        if not np.isfinite(self.loss):
            return False
        step, gain = self._newton
        least_gain = _SHARE_OF_ERROR**2 * self.loss / len(self.price)
        return bool((abs(step) < _SMALL_STEP).all()) or gain <= least_gain

    @property
    def is_within_noise(self) -> bool:
        """Whether jumps in the prices could hide all that is left to gain."""
        hidden = 2 * np.linalg.norm(self.influence * self.residual * self.noise) + self.noise @ self.noise
        return bool(self._newton[1] <= hidden)

    @property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        jacobian = self.coordinates.slopes(self._free_jacobian)
        return self.coordinates.slopes(self.gradient * self.is_free), 2 * jacobian.T @ jacobian

    def moved(self, step: np.ndarray) -> np.ndarray:
        return self.coordinates.parameters(self.coordinates.of(self.parameters) + step)

    def gain(self, tried: Self) -> float:
        return self.loss - tried.loss

    def following(self, tried: Self, is_accepted: bool) -> tuple[Self, bool]:
        return (tried, tried.is_settled) if is_accepted else (self, self.is_within_noise)


def covariance(at: Linearisation, shifts: np.ndarray) -> np.ndarray:
    """The covariance of (sigma, alpha), NaN for one that is fixed, on a bound or undetermined.

    It is the sandwich estimate known as HC3, which does not assume that the weights match the noise.

    Args:
        shifts: How the residuals move if an implied yield is off by its standard error; a column for each.
    """
    result = np.full((2, 2), np.nan)
    low, high = at.coordinates.bounds
    is_inside = (at.parameters > low) & (at.parameters < high)
    jacobian, curvature = at.jacobian[:, is_inside], at.influence**3
    weighted = jacobian * np.sqrt(curvature)[:, None]
    if not 0 < is_inside.sum() < len(jacobian) or not np.linalg.cond(weighted) < _WORST_CONDITION:
        return result
    response = np.linalg.solve(weighted.T @ weighted, jacobian.T)
    leverage = curvature * (jacobian * response.T).sum(axis=1)
    # However well a quote is matched, it is known no better than the pricer resolves it.
    pulls = np.hypot(at.influence * at.residual / np.maximum(1 - leverage, 1e-6), at.noise)
    moves = np.hstack([response * pulls, (response * curvature) @ shifts])
    moves *= np.array([at.parameters[0], 1.0])[is_inside, None]
    result[np.ix_(is_inside, is_inside)] = moves @ moves.T
    return result
