"""The user's choices for sigma and alpha, checked."""

from typing import Any, NamedTuple

import numpy as np

from cevjax.calibration.market import Market
from cevjax.calibration.settings import Interval, closed_interval
from cevjax.core.ranges import RANGES, describe_fault
from cevjax.models.cev import CEV

SIGMA_BOUNDS = (1e-3, 10.0)


class Bounds(NamedTuple):
    """The least and the most (sigma, alpha). They are equal for a fixed parameter."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, parameters: np.ndarray) -> np.ndarray:
        return np.clip(parameters, self.low, self.high)

    @property
    def is_fitted(self) -> np.ndarray:
        return self.low < self.high

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name, free in zip(("sigma", "alpha"), self.is_fitted, strict=True) if not free)


class Coordinates(NamedTuple):
    """What an optimiser moves: log sigma, and alpha scaled to move the smile about as much."""

    alpha_scale: float
    bounds: Bounds

    def of(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([np.log(parameters[0]), parameters[1] * self.alpha_scale])

    def parameters(self, point: np.ndarray) -> np.ndarray:
        """The nearest (sigma, alpha) inside the bounds, exactly on a bound that the point has reached."""
        low, high = (self.of(bound) for bound in self.bounds)
        inside = np.array([np.exp(min(point[0], high[0])), point[1] / self.alpha_scale])
        return np.select([point <= low, point >= high], list(self.bounds), inside)

    def slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives in the coordinates, from those in log sigma and alpha."""
        return slopes / [1.0, self.alpha_scale]


def _parameter(name: str, given: Any) -> float:
    if np.ndim(given):
        raise ValueError(f"{name} must be one number, not an array of shape {np.shape(given)}")
    if not RANGES[name].holds(value := float(given)):
        raise ValueError(describe_fault(name, value))
    if name == "sigma" and value == 0:
        raise ValueError("sigma is 0; a calibration needs it to be positive")
    return value


def parameter_bounds(sigma: float | None, alpha: float | None, alpha_bounds: Interval | None) -> Bounds:
    """The box to search, which has no width in a fixed parameter."""
    sigmas = SIGMA_BOUNDS if sigma is None else (sigma, sigma)
    alphas = closed_interval("the range of alpha", alpha_bounds, RANGES["alpha"][:2])
    if alpha is not None:
        if alpha_bounds is not None:
            raise ValueError("alpha is fixed, so it cannot have bounds too")
        alphas = alpha, alpha
    ends = zip(sigmas, alphas, strict=True)
    return Bounds(*(np.array([_parameter("sigma", s), _parameter("alpha", a)]) for s, a in ends))


def starting_point(start: Any, bounds: Bounds, market: Market) -> np.ndarray | None:
    """(sigma, alpha), moved inside the bounds."""
    if start is None:
        return None
    if isinstance(start, CEV):
        sigmas, alphas = np.unique(start.local_volatility(market.reference_spot)), np.unique(start.alpha)
        if sigmas.size > 1 or alphas.size > 1:
            raise ValueError("the starting model must have one sigma and one alpha")
        start = sigmas[0], alphas[0]
    if np.shape(start) != (2,):
        raise ValueError(f"start is {start!r}; expected (sigma, alpha) or a cevjax.CEV")
    return bounds.clip(np.array([_parameter("sigma", start[0]), _parameter("alpha", start[1])]))
