"""All of a model but its volatility: the spot, the rates and the dividends."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cevjax.core.calendars import is_due, just_after
from cevjax.core.ranges import MIN_RATE_TIMES_MATURITY, RANGES, SAME_TIME
from cevjax.models.cev import CEV
from cevjax.models.curve import Curve, integrated
from cevjax.models.dividends import Dividends

Schedule = tuple[tuple[float, float], ...]
CARRY = ("rate", "dividend_yield")


def flat(rate: float) -> Curve:
    return Curve([1.0], [rate])


def by_maturity(times: np.ndarray, values: np.ndarray, maturity: Any) -> np.ndarray:
    """A quantity per year that is known at `times`: linear in value x maturity between, and flat beyond."""
    inside = np.clip(maturity, times[0], times[-1])
    # Written as a correction to the next point, so that the points themselves come back exactly.
    after = np.searchsorted(times[:-1], inside)
    before = np.maximum(after - 1, 0)
    span = np.where(after > 0, (times[after] - times[before]) * inside, 1.0)
    return values[after] + (values[before] - values[after]) * times[before] * (times[after] - inside) / span


def clip_yields(yields: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """The nearest yields, or rates, that the pricer supports."""
    supported = RANGES["dividend_yield"]
    return np.clip(
        yields, np.maximum(supported.low, 0.999 * MIN_RATE_TIMES_MATURITY / maturity), supported.high
    )


@dataclass(frozen=True)
class Market:
    """`dividends` holds (years from today, amount) pairs, and `proportional_dividends` (years, fraction).

    `curves` names those of the rate and the yield that all contracts live on. Of the others, a contract
    takes the value at its maturity for its whole life, and the last value goes on.
    """

    spot: float
    reference_spot: float
    rate: Curve
    dividend_yield: Curve
    dividends: Schedule = ()
    proportional_dividends: Schedule = ()
    curves: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "curves", tuple(x for x in self.curves if np.ptp(getattr(self, x).rates)))

    def zero(self, name: str, maturity: Any) -> np.ndarray:
        """The zero "rate" or "dividend_yield" to each maturity."""
        curve = getattr(self, name)
        rates, last = by_maturity(curve.times, curve.rates, maturity), curve.times[-1]
        if name in self.curves and np.any(maturity > last):
            beyond = integrated(curve, 0.0, maturity) / np.maximum(maturity, last)
            return np.where(maturity > last, beyond, rates)
        return rates

    def arguments(self, maturity: Any = None) -> dict[str, Any]:
        """What every model's constructor takes, for contracts of these maturities or of any."""
        drops = [(time, amount, 0.0) for time, amount in self.dividends]
        drops += [(time, 0.0, fraction) for time, fraction in self.proportional_dividends]
        times, amounts, fractions = np.reshape(drops, (-1, 3)).T
        market, maturity = (self.on_curves(), 1.0) if maturity is None else (self, maturity)
        carry = {x: getattr(self, x) if x in market.curves else self.zero(x, maturity) for x in CARRY}
        dividends = Dividends(times, amounts, fractions if fractions.any() else None)
        return {"spot": self.spot, "dividends": dividends} | carry

    def model(self, maturity: Any, sigma: Any, alpha: Any, reference_spot: Any = None) -> CEV:
        """CEV in this market, for contracts of these maturities."""
        reference = self.reference_spot if reference_spot is None else reference_spot
        return CEV(sigma=sigma, alpha=alpha, reference_spot=reference, **self.arguments(maturity))

    def on_curves(self) -> Self:
        """With the same forwards at its points, as one market for all contracts."""
        return replace(self, curves=CARRY)

    def after(self, elapsed: float, last_close: float | None = None) -> Self:
        """As seen that many years later, if the forwards hold.

        A dividend is out of the spot once the market has opened after it: by default at once, and otherwise
        if it fell by the time of the `last_close`.
        """
        if not elapsed:
            return self
        paid = (elapsed if last_close is None else last_close) + SAME_TIME

        def ahead(schedule: Schedule) -> Schedule:
            left = ((time - elapsed, size) for time, size in schedule if time > paid)
            return tuple((just_after(0.0) if is_due(wait, elapsed) else wait, size) for wait, size in left)

        def later(curve: Curve) -> Curve:
            ends = np.array([end for end in curve.times if end > elapsed + SAME_TIME] or [elapsed + 1])
            accrued = integrated(curve, 0.0, ends) - integrated(curve, 0.0, elapsed)
            return Curve(ends - elapsed, clip_yields(accrued / (ends - elapsed), ends))

        changes: dict[str, Any] = {name: later(getattr(self, name)) for name in self.curves}
        changes |= {name: ahead(getattr(self, name)) for name in ("dividends", "proportional_dividends")}
        return replace(self, **changes)

    def has_limited_yield(self, maturity: np.ndarray) -> np.ndarray:
        """Whether each yield is at an end of the supported range."""
        yields = self.zero("dividend_yield", maturity)
        return (yields <= clip_yields(yields - 1, maturity)) | (yields >= clip_yields(yields + 1, maturity))

    def discount(self, maturity: np.ndarray) -> np.ndarray:
        return np.exp(-self.zero("rate", maturity) * maturity)

    def forward(self, maturity: np.ndarray) -> np.ndarray:
        return (self.spot - self.paid(maturity)) * self.growth(maturity, maturity)

    def growth(self, time: Any, maturity: Any) -> np.ndarray:
        """The forward over the spot at `time`, were no cash paid, for a contract of this maturity."""
        rate, dividend_yield = (self.zero(name, time if name in self.curves else maturity) for name in CARRY)
        growth = np.exp((rate - dividend_yield) * time)
        for when, fraction in self.proportional_dividends:
            growth = growth * (1 - fraction * (when <= time))
        return growth

    def paid(self, maturity: np.ndarray) -> np.ndarray:
        """What the cash dividends up to `maturity` take out of today's spot."""
        times, amounts = np.reshape(self.dividends, (-1, 2)).T
        maturity = np.asarray(maturity)[..., None]
        return (amounts / self.growth(times, maturity) * (times <= maturity)).sum(axis=-1)
