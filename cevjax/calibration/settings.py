"""The user's choices for a calibration, checked."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from cevjax.calibration.cev.linearisation import Bounds
from cevjax.calibration.pricer import check_method
from cevjax.pricing.verbs import MethodChoice
from cevjax.ranges import RANGES, describe_fault

SIGMA_BOUNDS = (1e-3, 10.0)

Interval = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `calibrate` that have these names, with every open end filled in."""

    per_expiry: bool
    bounds: Bounds
    start: np.ndarray | None
    robust: bool
    optimizer: Any
    max_steps: int | None
    method: MethodChoice
    moneyness: tuple[float, float] | None
    maturity: tuple[float, float]
    in_the_money: bool

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.max_steps is not None and not (isinstance(self.max_steps, Integral) and self.max_steps > 0):
            raise ValueError(f"max_steps is {self.max_steps!r}; expected a whole number, 1 or more")
        if self.optimizer is not None and not all(hasattr(self.optimizer, x) for x in ("init", "update")):
            raise TypeError(
                f"optimizer must be an Optax optimiser such as optax.lbfgs(), got {self.optimizer!r}"
            )


def closed_interval(name: str, given: Interval | None, widest: tuple[float, float]) -> tuple[float, float]:
    """(low, high), with `widest` for an end that is None."""
    try:
        ends = zip((None, None) if given is None else given, widest, strict=True)
        low, high = (default if end is None else float(end) for end, default in ends)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {given!r}; expected (low, high), where either may be None") from None
    if not low <= high:
        raise ValueError(f"{name} runs from {low:g} to {high:g}; the lower end must come first")
    return low, high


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


def starting_point(start: Any, bounds: Bounds) -> np.ndarray | None:
    """(sigma, alpha), moved inside the bounds."""
    if start is None:
        return None
    if np.shape(start) != (2,):
        raise ValueError(f"start is {start!r}; expected (sigma, alpha) or a cevjax.CEV")
    return bounds.clip(np.array([_parameter("sigma", start[0]), _parameter("alpha", start[1])]))
