"""The user's choices for a calibration, checked."""

import datetime as dt
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from cevjax.methods.auto import Auto
from cevjax.methods.grid import FixedGrid
from cevjax.methods.registry import MethodChoice, as_method

Interval = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `calibrate` that have these names, with every open end filled in."""

    per_expiry: bool
    surface: bool
    smoothing: float
    robust: bool
    optimizer: Any
    max_steps: int | None
    method: MethodChoice
    moneyness: tuple[float, float] | None
    maturity: tuple[float, float]
    in_the_money: bool
    events: tuple[dt.date, ...]

    def __post_init__(self) -> None:
        method = as_method(self.method)
        if self.surface and not isinstance(method, Auto | FixedGrid):
            raise ValueError(
                f"{type(method).__name__} cannot price a surface; use the default or the fixed grid"
            )
        if self.events and not self.surface:
            raise ValueError("events are part of a surface; pass surface=True, or --surface")
        if self.surface and self.per_expiry:
            raise ValueError("a surface already fits each expiry; choose either surface or per_expiry")
        if not (isinstance(self.smoothing, Real) and 0 < self.smoothing < np.inf):
            raise ValueError(f"smoothing is {self.smoothing!r}; expected a positive number, by default 1")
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
