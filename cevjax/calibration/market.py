"""All of a model but its volatility: the spot, the rates and the dividends."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cevjax.core.ranges import MIN_RATE_TIMES_MATURITY, RANGES, SAME_TIME
from cevjax.models.cev import CEV
from cevjax.models.curve import Curve
from cevjax.models.dividends import Dividends

Schedule = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class TermStructure:
    """A quantity per year, by rising maturity: value x maturity is linear between the points.

    Attributes:
        is_curve: Whether all contracts live on it, as on a `cevjax.Curve`, whose last forward goes on.
            Otherwise each takes the value at its maturity for its whole life, and the last value goes on.
    """

    maturities: tuple[float, ...]
    values: tuple[float, ...]
    is_curve: bool = False

    @classmethod
    def through(cls, maturities: Any, values: Any, *, is_curve: bool = False) -> Self:
        values = tuple(map(float, values))
        return cls(tuple(map(float, maturities)), values, is_curve and len(set(values)) > 1)

    @classmethod
    def flat(cls, value: float) -> Self:
        return cls.through([1.0], [value])

    def as_curve(self) -> Self:
        return self.through(self.maturities, self.values, is_curve=True)

    def at(self, maturity: Any) -> np.ndarray:
        times, values = np.array(self.maturities), np.array(self.values)
        inside = np.clip(maturity, times[0], np.inf if self.is_curve else times[-1])
        after = np.minimum(np.searchsorted(times, inside), len(times) - 1)
        before = np.maximum(after - 1, 0)
        # Written as a correction to the next point, so that the points themselves come back exactly.
        span = np.where(after > 0, (times[after] - times[before]) * inside, 1.0)
        return (
            values[after] + (values[before] - values[after]) * times[before] * (times[after] - inside) / span
        )

    def accrued(self, time: Any, maturity: Any) -> np.ndarray:
        """The integral up to `time`, for a contract of this maturity."""
        return self.at(time if self.is_curve else maturity) * time

    def for_model(self, maturity: Any = None) -> Curve | np.ndarray:
        """As a model's rate or yield. With no maturity it serves every contract."""
        if self.is_curve or (maturity is None and self.as_curve().is_curve):
            return Curve(self.maturities, self.values)
        return self.at(1.0 if maturity is None else maturity)

    def after(self, elapsed: float) -> Self:
        """As seen that many years later, if the forwards hold."""
        if not (self.is_curve and elapsed):
            return self
        ends = np.array([end for end in self.maturities if end > elapsed + SAME_TIME] or [elapsed + 1])
        ahead = self.accrued(ends, ends) - self.accrued(elapsed, elapsed)
        return self.through(ends - elapsed, clip_yields(ahead / (ends - elapsed), ends), is_curve=True)


def clip_yields(yields: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """The nearest yields, or rates, that the pricer supports."""
    supported = RANGES["dividend_yield"]
    return np.clip(
        yields, np.maximum(supported.low, 0.999 * MIN_RATE_TIMES_MATURITY / maturity), supported.high
    )


@dataclass(frozen=True)
class Market:
    """`dividends` holds (years from today, amount) pairs, and `proportional_dividends` (years, fraction)."""

    spot: float
    reference_spot: float
    rate: TermStructure
    dividend_yield: TermStructure
    dividends: Schedule = ()
    proportional_dividends: Schedule = ()

    def arguments(self, maturity: Any = None) -> dict[str, Any]:
        """What every model's constructor takes, for contracts of these maturities or of any."""
        drops = [(time, amount, 0.0) for time, amount in self.dividends]
        drops += [(time, 0.0, fraction) for time, fraction in self.proportional_dividends]
        times, amounts, fractions = np.reshape(drops, (-1, 3)).T
        return {
            "spot": self.spot,
            "rate": self.rate.for_model(maturity),
            "dividend_yield": self.dividend_yield.for_model(maturity),
            "dividends": Dividends(times, amounts, fractions if fractions.any() else None),
        }

    def model(self, maturity: Any, sigma: Any, alpha: Any, reference_spot: Any = None) -> CEV:
        """CEV in this market, for contracts of these maturities."""
        reference = self.reference_spot if reference_spot is None else reference_spot
        return CEV(sigma=sigma, alpha=alpha, reference_spot=reference, **self.arguments(maturity))

    def on_curves(self) -> Self:
        """With the same forwards at its points, as one market for all contracts."""
        return replace(self, rate=self.rate.as_curve(), dividend_yield=self.dividend_yield.as_curve())

    def after(self, elapsed: float) -> Self:
        """As seen that many years later. From its ex-date on, a dividend is already out of the spot."""
        if not elapsed:
            return self

        def ahead(schedule: Schedule) -> Schedule:
            return tuple((time - elapsed, size) for time, size in schedule if time - elapsed > SAME_TIME)

        return replace(
            self,
            rate=self.rate.after(elapsed),
            dividend_yield=self.dividend_yield.after(elapsed),
            dividends=ahead(self.dividends),
            proportional_dividends=ahead(self.proportional_dividends),
        )

    def has_limited_yield(self, maturity: np.ndarray) -> np.ndarray:
        """Whether each yield is at an end of the supported range."""
        yields = self.dividend_yield.at(maturity)
        return (yields <= clip_yields(yields - 1, maturity)) | (yields >= clip_yields(yields + 1, maturity))

    def discount(self, maturity: np.ndarray) -> np.ndarray:
        return np.exp(-self.rate.at(maturity) * maturity)

    def forward(self, maturity: np.ndarray) -> np.ndarray:
        return (self.spot - self.paid(maturity)) * self.growth(maturity, maturity)

    def growth(self, time: Any, maturity: Any) -> np.ndarray:
        """The forward over the spot at `time`, were no cash paid, for a contract of this maturity."""
        growth = np.exp(self.rate.accrued(time, maturity) - self.dividend_yield.accrued(time, maturity))
        for when, fraction in self.proportional_dividends:
            growth = growth * (1 - fraction * (when <= time))
        return growth

    def paid(self, maturity: np.ndarray) -> np.ndarray:
        """What the cash dividends up to `maturity` take out of today's spot."""
        parts = (amount / self.growth(time, maturity) * (time <= maturity) for time, amount in self.dividends)
        return sum(parts, np.zeros(np.shape(maturity)))
