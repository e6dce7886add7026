"""Rates and yields that vary with time. The functions take a curve or a number, in NumPy or JAX."""

from typing import Any

import numpy as np

from cevjax.core.display import Displayed
from cevjax.core.fields import (
    Field,
    array_module,
    as_floats,
    first_position,
    known,
    numeric_field,
    with_last_axis,
    with_own_axes,
)


class Curve(Displayed):
    """Continuously compounded zero rates, with a flat forward rate between two times and past the last.

    The last axis runs over the times; leading axes broadcast with the contracts.

    Args:
        times: Years from today, rising.
        rates: The zero rate to each time, as a fraction.
    """

    times: Field = with_own_axes(1, range="curve time")
    rates: Field = with_own_axes(1, range="rate", is_event_size=True)

    def __init__(self, times: Any, rates: Any) -> None:
        self.times = with_last_axis(numeric_field("curve time", times))
        self.rates = with_last_axis(numeric_field("rate", rates))
        if not self.times.shape[-1] == self.rates.shape[-1] > 0:
            counts = f"{self.times.shape[-1]} times and {self.rates.shape[-1]} rates"
            raise ValueError(f"a curve needs one rate for each of one or more times, got {counts}")
        check_times(self)

    def discount(self, time: Any) -> Field:
        """What 1 paid at `time` is worth today."""
        exponent = integrated(self, 0.0, as_floats("time", time))
        return array_module(exponent).exp(-exponent)


Rate = Field | Curve


def as_rate(name: str, value: Any) -> Rate:
    return value if isinstance(value, Curve) else numeric_field(name, value)


def is_unordered(curve: Curve) -> Field:
    return curve.times[..., 1:] <= curve.times[..., :-1]


def check_times(curve: Curve) -> None:
    if (faulty := known(is_unordered(curve))[0]).any():
        index, _ = first_position(faulty)
        earlier, later = np.asarray(curve.times)[index[:-1]][index[-1] :][:2]
        raise ValueError(f"a curve's times must rise, but {later:g} follows {earlier:g}")


def pieces(rate: Rate) -> tuple[Field, Field, Field]:
    """The start, the end and the forward rate of each stretch of time, on a last axis."""
    if not isinstance(rate, Curve):
        forward = rate[..., None]
        return 0 * forward, 0 * forward + 1e30, forward
    xp = array_module(rate.times, rate.rates)
    times, rates = xp.broadcast_arrays(rate.times, rate.rates)
    starts = xp.concatenate([0 * times[..., :1], times[..., :-1]], axis=-1)
    earlier = xp.concatenate([rates[..., :1], rates[..., :-1]], axis=-1)
    # Written so that equal zero rates give equal forwards to the last digit.
    forwards = rates + (rates - earlier) * starts / xp.where(times > starts, times - starts, 1.0)
    return starts, xp.concatenate([times[..., :-1], 0 * times[..., :1] + 1e30], axis=-1), forwards


def _aligned(rate: Curve, *times: Any) -> list[Any]:
    xp = array_module(rate.times, rate.rates, *times)
    return xp.broadcast_arrays(*pieces(rate), *(xp.asarray(time)[..., None] for time in times))


def integrated(rate: Rate, start: Any, end: Any) -> Field:
    """The integral of the forward rate from `start` to `end`. Its slope at a curve's time is the earlier."""
    if not isinstance(rate, Curve):
        xp = array_module(rate, start, end)
        rate, start, end = xp.broadcast_arrays(rate, start, end)
        return rate * (end - start)
    low, high, forwards, start, end = _aligned(rate, start, end)
    xp = array_module(forwards, end)
    upper = xp.where(end > high, high, xp.where((end > low) | (low == 0), end, low))
    lower = xp.where(start >= high, high, xp.where(start >= low, start, low))
    return (forwards * (upper - lower)).sum(axis=-1)


def instantaneous(rate: Rate, time: Any) -> Field:
    """The forward rate from `time` on."""
    if not isinstance(rate, Curve):
        return rate
    low, high, forwards, time = _aligned(rate, time)
    return array_module(forwards).where((low <= time) & (time < high), forwards, 0.0).sum(axis=-1)


def extremes(rate: Rate, start: Any, end: Any) -> tuple[Field, Field]:
    """The lowest and the highest forward rate from `start` to `end`."""
    if not isinstance(rate, Curve):
        return rate, rate
    low, high, forwards, start, end = _aligned(rate, start, end)
    xp, is_met = array_module(forwards), (high > start) & ((low < end) | (low <= start))
    return xp.where(is_met, forwards, np.inf).min(axis=-1), xp.where(is_met, forwards, -np.inf).max(axis=-1)
