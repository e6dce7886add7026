"""The fitted surface, as a function of time and level."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cevjax.calibration.surface.clock import Clock
from cevjax.core.display import Displayed
from cevjax.core.fields import Field, array_module
from cevjax.core.ranges import SAME_TIME

_LOG_RANGE = float(np.log(20))  # the volatility stays within this factor of sigma
_FARTHEST = 1e30


def stretched(deviations: Any) -> Any:
    """The spline's coordinate: near the identity up to one deviation, and a square root far out."""
    xp = array_module(deviations)
    return deviations / xp.sqrt(xp.sqrt(1 + deviations**2))


class Surface(Displayed):
    """volatility(time, level) = sigma (level / reference_spot)^alpha exp(spline), within 20 times sigma.

    Up to each expiry the spline is one cubic B-spline in u = z / (1 + z^2)^(1/4), where
    z = log(level / centre) / width. It is flat beyond its knots, and the last one goes on for ever.
    With a clock, that is the volatility in trading time, and the variance is multiplied by the clock's rate.
    Time and level broadcast. The result is NumPy's unless an argument or a field is JAX's.

    Attributes:
        expiries: In years, rising. `centres` and `widths` have an entry for each.
        knots: Evenly spaced values of u.
        coefficients: A row for each expiry and a column for each knot. Adding 0.01 to one raises the
            volatility around its level by 1% of itself.
        clock_times, clock_rates: The clock's rate up to each time, and after the last; None without one.
    """

    sigma: Field
    alpha: Field
    reference_spot: Field
    expiries: Field
    centres: Field
    widths: Field
    knots: Field
    coefficients: Field
    clock_times: Field | None = None
    clock_rates: Field | None = None

    @property
    def is_piecewise_constant(self) -> bool:
        return True

    @property
    def jump_times(self) -> Field:
        return self.expiries[:-1] if self.clock_times is None else self.clock_times

    def __call__(self, time: Any, level: Any) -> Field:
        xp = self._array_module(time, level)
        log_level = self._log_level(xp, level)
        exponent = self.alpha * log_level + self._spline(xp, time, log_level)
        volatility = self.sigma * xp.exp(xp.clip(exponent, -_LOG_RANGE, _LOG_RANGE))
        if self.clock_rates is None:
            return volatility
        piece = (xp.asarray(time)[..., None] > self.jump_times).sum(axis=-1)
        return volatility * xp.sqrt(xp.asarray(self.clock_rates)[piece])

    def correction(self, time: Any, level: Any) -> Field:
        """The factor on CEV's volatility, before the bounds and the clock."""
        xp = self._array_module(time, level)
        return xp.exp(self._spline(xp, time, self._log_level(xp, level)))

    @property
    def levels(self) -> np.ndarray:
        """The level of the underlying at each coefficient."""
        u = np.asarray(self.knots)
        deviations = u * np.sqrt(u**2 / 2 + np.sqrt(u**4 / 4 + 1))
        return np.asarray(self.centres)[:, None] * np.exp(np.outer(self.widths, deviations))

    def trading_time(self, time: Any) -> np.ndarray:
        """The integral of the clock's rate."""
        if self.clock_rates is None:
            return np.asarray(time)
        ends = np.r_[0, self.jump_times, 1e3]
        return np.interp(time, ends, np.r_[0, np.cumsum(self.clock_rates * np.diff(ends))])

    def on(self, clock: Clock | None, elapsed: float = 0.0) -> Self:
        """On this clock, as seen that many years later."""
        first = int(np.sum(self.expiries[:-1] <= elapsed + SAME_TIME))
        kept = {name: getattr(self, name)[first:] for name in ("centres", "widths", "coefficients")}
        expiries = np.maximum(self.expiries[first:] - elapsed, 0.0)
        times, rates = (None, None) if clock is None else clock.pieces(elapsed, expiries)
        return replace(self, expiries=expiries, clock_times=times, clock_rates=rates, **kept)

    def _array_module(self, time: Any, level: Any) -> Any:
        return array_module(time, level, *vars(self).values())

    def _log_level(self, xp: Any, level: Any) -> Field:
        return xp.log(xp.clip(xp.asarray(level) / self.reference_spot, 1 / _FARTHEST, _FARTHEST))

    def _spline(self, xp: Any, time: Any, log_level: Field) -> Field:
        row, columns, weights = self._basis(xp, time, log_level)
        picked = (xp.take(self.coefficients, row * len(self.knots) + x, mode="clip") for x in columns)
        a, b, c, d = (coefficient * weight for coefficient, weight in zip(picked, weights, strict=True))
        return a + b + c + d

    def _basis(self, xp: Any, time: Any, log_level: Field) -> tuple[Field, list[Field], list[Field]]:
        """The row of coefficients, and the four columns that count with their weights."""
        row = (xp.asarray(time)[..., None] > self.expiries[:-1]).sum(axis=-1)
        centre, width = xp.log(self.centres / self.reference_spot)[row], xp.asarray(self.widths)[row]
        count, spacing = len(self.knots), self.knots[1] - self.knots[0]
        position = xp.clip((stretched((log_level - centre) / width) - self.knots[0]) / spacing, -1, count)
        floor = xp.floor(xp.nan_to_num(position))
        f, g = position - floor, 1 - (position - floor)
        weights = [g * g * g / 6, 2 / 3 - f**2 * (1 - f / 2), 2 / 3 - g**2 * (1 - g / 2), f * f * f / 6]
        return row, [xp.clip(floor.astype(np.int32) + i, 0, count - 1) for i in (-1, 0, 1, 2)], weights


class Sampled:
    """A surface at fixed points, in trading time, as a function of its flattened coefficients."""

    def __init__(self, surface: Surface, time: np.ndarray, level: np.ndarray) -> None:
        log_level, self._count = surface._log_level(np, level), len(surface.knots)
        row, self._columns, self._weights = surface._basis(np, time, log_level)
        self._places = [row * self._count + column for column in self._columns]
        self._sigma, self._skew = surface.sigma, surface.alpha * log_level

    def __call__(self, coefficients: np.ndarray) -> tuple[Field, Field]:
        """The volatilities, and whether each is within its bounds."""
        terms = zip(self._places, self._weights, strict=True)
        exponent = sum((coefficients[place] * weight for place, weight in terms), self._skew)
        return self._sigma * np.exp(np.clip(exponent, -_LOG_RANGE, _LOG_RANGE)), abs(exponent) < _LOG_RANGE

    @cached_property
    def log_slopes(self) -> np.ndarray:
        """The derivatives of log volatility in the coefficients of each time's row, on a new first axis."""
        size = self._skew.size
        places = np.reshape(self._columns, (-1, size)) * size + np.arange(size)
        slopes = np.bincount(places.ravel(), np.ravel(self._weights), self._count * size)
        return slopes.reshape(-1, *self._skew.shape)


def checked_surface(saved: dict[str, Any]) -> Surface:
    """From its fields as a file has them."""
    names = [field.name for field in fields(Surface)][: None if "clock_times" in saved else -2]
    arrays = {name: np.array(saved[name], float) for name in names}
    surface = Surface(**arrays)
    rows, columns, jumps = (surface.expiries.size,), (surface.knots.size,), surface.jump_times.size
    shapes = [(), (), (), rows, rows, rows, columns, rows + columns, (jumps,), (jumps + 1,)][: len(names)]
    if [value.shape for value in arrays.values()] != shapes or not rows[0] or columns[0] < 2:
        raise ValueError("the surface's arrays do not fit together")
    spacing, gaps = np.diff(surface.knots), np.diff(surface.expiries, prepend=0)
    positives = [spacing, gaps, np.diff(surface.jump_times, prepend=0), arrays.get("clock_rates", gaps)]
    positives += [arrays[name] for name in ("sigma", "reference_spot", "centres", "widths")]
    is_finite = all(np.isfinite(value).all() for value in arrays.values())
    if not (is_finite and all((value > 0).all() for value in positives) and np.allclose(spacing, spacing[0])):
        raise ValueError("the surface has a number that is missing, out of order or not positive")
    return surface
