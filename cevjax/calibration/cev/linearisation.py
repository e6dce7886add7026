"""One fit's residuals and Jacobian at a point, and what they say about being at the minimum."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cevjax.calibration.cev.parameters import Bounds
from cevjax.calibration.loss import penalty

_SMALL_STEP = np.array([5e-6, 5e-5])  # in log sigma and alpha
_SHARE_OF_ERROR = 0.02  # a step this small a part of a standard error changes nothing that is known


@dataclass(frozen=True, eq=False)
class Linearisation:
    """
    Attributes:
        parameters: (sigma, alpha).
        price: The model's price for each quote.
        residual: Weighted price errors.
        jacobian: Their derivatives in log sigma and alpha, one row per quote.
        noise: How far each residual can jump for numerical reasons.
    """

    parameters: np.ndarray
    price: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray
    bounds: Bounds
    robust: bool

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
        return np.where(
            self.gradient > 0, self.parameters > self.bounds.low, self.parameters < self.bounds.high
        )

    @cached_property
    def free_system(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and Jacobian of a Gauss-Newton step in the free parameters."""
        root = np.sqrt(self.influence)
        return root * self.residual, root[:, None] * self.jacobian * self.is_free

    @cached_property
    def _newton(self) -> tuple[np.ndarray, float]:
        """The Gauss-Newton step, and the fall in the loss that it promises."""
        residual, jacobian = self.free_system
        step = -np.linalg.lstsq(jacobian, residual, rcond=1e-8)[0]
        return step, float(np.sum((jacobian @ step) ** 2))

    @property
    def is_settled(self) -> bool:
        """Whether the minimum is closer than matters."""
        if not np.isfinite(self.loss):
            return False
        step, gain = self._newton
        return bool((abs(step) < _SMALL_STEP).all()) or gain <= _SHARE_OF_ERROR**2 * self.loss / len(
            self.price
        )

    @property
    def is_within_noise(self) -> bool:
        """Whether jumps in the prices could hide all that is left to gain."""
        hidden = 2 * np.linalg.norm(self.influence * self.residual * self.noise) + self.noise @ self.noise
        return bool(self._newton[1] <= hidden)


class Outcome(NamedTuple):
    """Where an optimiser stopped."""

    at: Linearisation
    converged: bool
    steps: int
