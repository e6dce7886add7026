"""The fitted surface, as a function of time and level."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from cevjax.core.display import Displayed
from cevjax.core.fields import Field, array_module
from cevjax.core.ranges import SAME_TIME

_RANGE = 20.0  # the volatility stays within this factor of sigma
_FARTHEST = 1e30


def stretched(deviations: Any) -> Any:
    """The spline's coordinate: near the identity up to one deviation, and a square root far out."""
    xp = array_module(deviations)
    return deviations / xp.sqrt(xp.sqrt(1 + deviations**2))


class Surface(Displayed):
    """volatility(time, level) = sigma (level / reference_spot)^alpha exp(spline), within 20 times sigma.

    Up to each expiry the spline is one cubic B-spline in u = z / (1 + z^2)^(1/4), where
    z = log(level / centre) / width. It is flat beyond its knots, and the last one goes on for ever.
    Time and level broadcast. The result is NumPy's unless an argument or a field is JAX's.

    Attributes:
        expiries: In years, rising. `centres` and `widths` have an entry for each.
        knots: Evenly spaced values of u.
        coefficients: A row for each expiry and a column for each knot. Adding 0.01 to one raises the
            volatility around its level by 1% of itself.
    """

    sigma: Field
    alpha: Field
    reference_spot: Field
    expiries: Field
    centres: Field
    widths: Field
    knots: Field
    coefficients: Field

    def __call__(self, time: Any, level: Any) -> Field:
        xp = self._array_module(time, level)
        log_level = self._log_level(xp, level)
        exponent = self.alpha * log_level + self._spline(xp, time, log_level)
        return self.sigma * xp.exp(xp.clip(exponent, -float(np.log(_RANGE)), float(np.log(_RANGE))))

    def correction(self, time: Any, level: Any) -> Field:
        """The factor on CEV's volatility, before the bounds."""
        xp = self._array_module(time, level)
        return xp.exp(self._spline(xp, time, self._log_level(xp, level)))

    @property
    def jump_times(self) -> Field:
        return self.expiries[:-1]

    @property
    def levels(self) -> np.ndarray:
        """The level of the underlying at each coefficient."""
        u = np.asarray(self.knots)
        deviations = u * np.sqrt(u**2 / 2 + np.sqrt(u**4 / 4 + 1))
        return np.asarray(self.centres)[:, None] * np.exp(np.outer(self.widths, deviations))

    def after(self, elapsed: float) -> Self:
        """As seen that many years later."""
        if not elapsed:
            return self
        first = int(np.sum(self.jump_times <= elapsed + SAME_TIME))
        kept = {name: getattr(self, name)[first:] for name in ("centres", "widths", "coefficients")}
        return replace(self, expiries=np.maximum(self.expiries[first:] - elapsed, 0.0), **kept)

    def log_slopes(self, time: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The derivatives of log volatility in the coefficients of `time`'s own row, on a new last axis."""
        _, columns, weights = self._basis(np, time, self._log_level(np, level))
        is_free = abs(np.log(self(time, level) / self.sigma)) < np.log(_RANGE) - 1e-12
        slopes = np.zeros((is_free.size, len(self.knots)))
        for column, weight in zip(columns, weights, strict=True):
            slopes[np.arange(is_free.size), column.ravel()] += (weight * is_free).ravel()
        return slopes.reshape(*is_free.shape, -1)

    def _array_module(self, time: Any, level: Any) -> Any:
        return array_module(time, level, *vars(self).values())

    def _log_level(self, xp: Any, level: Any) -> Field:
        return xp.log(xp.clip(xp.asarray(level) / self.reference_spot, 1 / _FARTHEST, _FARTHEST))

    def _spline(self, xp: Any, time: Any, log_level: Field) -> Field:
        row, columns, weights = self._basis(xp, time, log_level)
        coefficients = xp.asarray(self.coefficients)
        a, b, c, d = (coefficients[row, i] * weight for i, weight in zip(columns, weights, strict=True))
        return a + b + c + d

    def _basis(self, xp: Any, time: Any, log_level: Field) -> tuple[Field, list[Field], list[Field]]:
        """The row of coefficients, and the four columns that count with their weights."""
        row = (xp.asarray(time)[..., None] > self.jump_times).sum(axis=-1)
        centre, width = xp.log(self.centres / self.reference_spot)[row], xp.asarray(self.widths)[row]
        count, spacing = len(self.knots), self.knots[1] - self.knots[0]
        position = xp.clip((stretched((log_level - centre) / width) - self.knots[0]) / spacing, -1, count)
        floor = xp.floor(xp.nan_to_num(position))
        f, g = position - floor, 1 - (position - floor)
        weights = [g**3 / 6, 2 / 3 - f**2 * (1 - f / 2), 2 / 3 - g**2 * (1 - g / 2), f**3 / 6]
        return row, [xp.clip(floor.astype(np.int32) + i, 0, count - 1) for i in (-1, 0, 1, 2)], weights


def checked_surface(saved: dict[str, Any]) -> Surface:
    """From its fields as a file has them."""
    surface = Surface(**{field.name: np.array(saved[field.name], float) for field in fields(Surface)})
    rows, columns = (surface.expiries.size,), (surface.knots.size,)
    shapes = [(), (), (), rows, rows, rows, columns, rows + columns]
    if [value.shape for value in vars(surface).values()] != shapes or not rows[0] or columns[0] < 2:
        raise ValueError("the surface's arrays do not fit together")
    gaps = np.diff(surface.expiries, prepend=0), np.diff(surface.knots)
    positives = (surface.sigma, surface.reference_spot, surface.centres, surface.widths, *gaps)
    is_finite = all(np.isfinite(value).all() for value in vars(surface).values())
    if not (is_finite and all((value > 0).all() for value in positives) and np.allclose(gaps[1], gaps[1][0])):
        raise ValueError("the surface has a number that is missing, out of order or not positive")
    return surface
