"""The rates, yields and dividends of a set of contracts."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cevjax.core.calendars import is_due, just_after
from cevjax.core.ranges import SAME_TIME
from cevjax.models.curve import Curve, integrated
from cevjax.models.dividends import Dividends


@dataclass(frozen=True)
class Carry:
    """A rate or yield is one `Curve` for all contracts, or a number for each.

    `dividends` has the axes contract, dividend, and (time, amount, fraction), in order of time.
    """

    rate: Any
    dividend_yield: Any
    dividends: np.ndarray

    @classmethod
    def of(cls, rate: Any, dividend_yield: Any, dividends: np.ndarray, count: int) -> Self:
        """From values that broadcast to `count` contracts."""

        def for_each(given: Any) -> Any:
            if isinstance(given, Curve):
                return Curve(np.asarray(given.times, float), np.asarray(given.rates, float))
            return np.broadcast_to(np.asarray(given, float), count)

        return cls(
            for_each(rate),
            for_each(dividend_yield),
            np.broadcast_to(dividends, (count, *dividends.shape[-2:])),
        )

    def __getitem__(self, index: Any) -> Self:
        rate, dividend_yield = (x if isinstance(x, Curve) else x[index] for x in self._rates)
        return type(self)(rate, dividend_yield, self.dividends[index])

    @property
    def _rates(self) -> tuple[Any, Any]:
        return self.rate, self.dividend_yield

    @property
    def has_curve(self) -> bool:
        return any(isinstance(rate, Curve) for rate in self._rates)

    def flat_rates(self) -> list[np.ndarray]:
        return [rate for rate in self._rates if not isinstance(rate, Curve)]

    def paid_by(self, time: Any) -> tuple[np.ndarray, np.ndarray]:
        """The amounts and the fractions, with zeros for those after `time`."""
        times, amounts, fractions = np.moveaxis(self.dividends, -1, 0)
        is_paid = times <= np.asarray(time)[..., None] + SAME_TIME
        return amounts * is_paid, fractions * is_paid

    def arguments(self) -> dict[str, Any]:
        """What a model's constructor takes."""
        times, amounts, fractions = np.moveaxis(self.dividends, -1, 0)
        dividends = None
        if amounts.any() or fractions.any():
            dividends = Dividends(times, amounts, fractions if fractions.any() else None)
        return {"rate": self.rate, "dividend_yield": self.dividend_yield, "dividends": dividends}

    def after(self, years: float) -> Self:
        """As seen that much later, if the forward rates hold."""
        if not years:
            return self
        is_ahead = self.dividends[..., :1] > years + SAME_TIME
        rate, dividend_yield = (_curve_after(x, years) if isinstance(x, Curve) else x for x in self._rates)
        dividends = np.where(is_ahead, self.dividends - [years, 0, 0], 0.0)
        dividends[..., 0][is_ahead[..., 0] & is_due(dividends[..., 0], years)] = just_after(0.0)
        return type(self)(rate, dividend_yield, dividends)

    def shifted(self, step: float) -> Self:
        """With the rate and the yield both that much higher."""
        rate, dividend_yield = (
            Curve(old.times, old.rates + step) if isinstance(old, Curve) else old + step
            for old in self._rates
        )
        return type(self)(rate, dividend_yield, self.dividends)

    def discount(self, time: np.ndarray) -> np.ndarray:
        return np.exp(-integrated(self.rate, 0.0, time))

    def forward_terms(self, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(a, b) such that the forward is a x spot - b."""

        def growth(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return np.exp(integrated(self.rate, start, end) - integrated(self.dividend_yield, start, end))

        amounts, fractions = self.paid_by(maturity)
        slope, paid = growth(0 * maturity, maturity), np.zeros(np.shape(maturity))
        for place in range(amounts.shape[-1]):
            kept, time = 1 - fractions[..., place], np.minimum(self.dividends[..., place, 0], maturity)
            slope, paid = slope * kept, paid * kept + amounts[..., place] * growth(time, maturity)
        return slope, paid


def schedule_of(dividends: Dividends) -> np.ndarray:
    """One schedule as rows of (time, amount, fraction), in order of time."""
    fractions = 0.0 if dividends.fractions is None else dividends.fractions
    rows = np.stack(np.broadcast_arrays(dividends.times, dividends.amounts, fractions), axis=-1).astype(float)
    if rows.ndim > 2:
        raise ValueError("an underlying's dividends must be one schedule, not a batch")
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _curve_after(curve: Curve, years: float) -> Curve:
    times = np.asarray(curve.times)
    ends = times[times > years + SAME_TIME] if times[-1] > years + SAME_TIME else np.array([years + 1])
    return Curve(ends - years, integrated(curve, years, ends) / (ends - years))
