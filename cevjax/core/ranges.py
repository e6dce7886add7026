"""The supported range of every input. No JAX import: the command line screens rows with it."""

from typing import Any, NamedTuple


class Range(NamedTuple):
    """A closed interval. `is_fraction` marks fields that people also write as percentages."""

    low: float
    high: float
    is_fraction: bool = False

    def holds(self, values: Any) -> Any:
        """Elementwise membership, for NumPy or JAX arrays. NaN is outside."""
        return (values >= self.low) & (values <= self.high)


RANGES = {
    "spot": Range(0.0, 1e12),
    "reference_spot": Range(0.0, 1e12),
    "strike": Range(0.0, 1e12),
    "maturity": Range(0.0, 200.0),
    "rate": Range(-0.5, 2.0, is_fraction=True),
    "dividend_yield": Range(-0.5, 2.0, is_fraction=True),
    "sigma": Range(0.0, 15.0, is_fraction=True),
    "alpha": Range(-100.0, 10.0),
    "dividend time": Range(0.0, 1e6),
    "dividend amount": Range(0.0, 1e12),
    "dividend fraction": Range(0.0, 1.0, is_fraction=True),
    "exercise time": Range(0.0, 200.0),
    "curve time": Range(0.0, 1e6),
    "jump time": Range(0.0, 1e6),
    "regime": Range(0.0, 1e6),
    "generator": Range(-1e6, 1e6),
}

# Below this, rate x maturity lets a price grow far past max(spot, strike), the scale of our errors.
MIN_RATE_TIMES_MATURITY = -1.0
# With `lacks_reference`. "where" is text such as " at position 3".
NO_REFERENCE = "reference_spot is 0{where}, where the spot is positive"
LATE_EXERCISE = "exercise_times{where} hold a date past the maturity"  # with `is_past`
SAME_TIME = 1e-9  # years by which rounding may part two equal times


def grows_too_far(rate: Any, maturity: Any) -> Any:
    """Elementwise, whether a negative rate or yield is refused at this maturity. NaN is not."""
    return rate * maturity < MIN_RATE_TIMES_MATURITY


def is_past(time: Any, maturity: Any) -> Any:
    """Elementwise, whether a time is later than the maturity by more than rounding."""
    return time > maturity + SAME_TIME


def lacks_reference(spot: Any, reference_spot: Any) -> Any:
    """Elementwise, whether the volatility is given at zero for an underlying that is not there."""
    return (reference_spot == 0) & (spot > 0)


def describe_fault(field: str, value: float, where: str = "") -> str:
    """Why `value` is refused for `field`; `where` is text such as " at position 3"."""
    low, high, is_fraction = RANGES[field]
    message = f"{field} is {value:g}{where}, outside the supported range {low:g} to {high:g}"
    if is_fraction and high < value <= 100 * high:
        message += f"; if that is a percentage, write {value / 100:g}"
    return message


def describe_growth_fault(field: str, value: float, maturity: float, where: str = "") -> str:
    """Why a negative rate or yield is refused at this maturity."""
    return (
        f"{field} is {value:g} and maturity is {maturity:g}{where}: "
        f"their product is below the supported {MIN_RATE_TIMES_MATURITY:g}"
    )
