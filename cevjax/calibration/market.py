"""All of the model that is not fitted: the spot, the rates and the dividends."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cevjax.models.cev import CEV
from cevjax.models.dividends import Dividends


@dataclass(frozen=True)
class Curve:
    """A quantity per year, by rising maturity: value x maturity is linear between the points, and the
    value is flat beyond them."""

    maturities: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def through(cls, maturities: Any, values: Any) -> Self:
        return cls(tuple(map(float, maturities)), tuple(map(float, values)))

    @classmethod
    def flat(cls, value: float) -> Self:
        return cls.through([1.0], [value])

    def at(self, maturity: Any) -> np.ndarray:
        times, values = np.array(self.maturities), np.array(self.values)
        inside = np.clip(maturity, times[0], times[-1])
        after = np.searchsorted(times, inside)
        before = np.maximum(after - 1, 0)
        # Written as a correction to the next point, so that the points themselves come back exactly.
        span = np.where(after > 0, (times[after] - times[before]) * inside, 1.0)
        return (
            values[after] + (values[before] - values[after]) * times[before] * (times[after] - inside) / span
        )


@dataclass(frozen=True)
class Market:
    """`dividends` holds (years from today, amount) pairs."""

    spot: float
    reference_spot: float
    rate: Curve
    dividend_yield: Curve
    dividends: tuple[tuple[float, float], ...] = ()

    def model(self, maturity: Any, sigma: Any, alpha: Any, reference_spot: Any = None) -> CEV:
        """The model for contracts of these maturities."""
        return CEV(
            self.spot,
            sigma,
            alpha,
            self.rate.at(maturity),
            self.dividend_yield.at(maturity),
            reference_spot=self.reference_spot if reference_spot is None else reference_spot,
            dividends=Dividends(*np.reshape(self.dividends, (-1, 2)).T),
        )

    def discount(self, maturity: np.ndarray) -> np.ndarray:
        return np.exp(-self.rate.at(maturity) * maturity)

    def forward(self, maturity: np.ndarray) -> np.ndarray:
        carry = self.rate.at(maturity) - self.dividend_yield.at(maturity)
        paid = sum(amount * np.exp(-carry * time) * (time <= maturity) for time, amount in self.dividends)
        return (self.spot - paid) * np.exp(carry * maturity)
