"""Dividends paid at dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cevjax.core.display import Displayed
from cevjax.core.fields import Field, common_shape, numeric_field, with_last_axis, with_own_axes


class Dividends(Displayed):
    """At each time the spot drops by a fraction of itself and by a cash amount, to no less than zero.

    The last axis runs over the dividends; leading axes broadcast with the contracts. Pad shorter
    schedules with zero amounts. A dividend counts if time <= maturity.

    Args:
        times: Years from today, in any order.
        amounts: In the currency of the spot.
        fractions: Of the spot just before the drop, such as 0.03.
    """

    times: Field = with_own_axes(1, range="dividend time", is_event=True)
    amounts: Field = with_own_axes(1, range="dividend amount", is_event=True, is_event_size=True)
    fractions: Field | None = with_own_axes(1, range="dividend fraction", is_event=True, is_event_size=True)

    def __init__(self, times: Any, amounts: Any = 0.0, fractions: Any = None) -> None:
        self.times = with_last_axis(numeric_field("dividend time", times))
        self.amounts = with_last_axis(numeric_field("dividend amount", amounts))
        self.fractions = (
            None if fractions is None else with_last_axis(numeric_field("dividend fraction", fractions))
        )
        common_shape({f"dividend {name}": np.shape(value) for name, value in vars(self).items()})


_NONE = Dividends([], [])


def as_dividends(given: Any) -> Dividends:
    """From a `Dividends`, (time, amount) tuples, a dict or two columns. An amount may read "3%"."""
    if isinstance(given, Dividends):
        return given
    if isinstance(given, Mapping):
        return _from_columns(list(given), list(given.values()))
    advice = "pass cevjax.Dividends(times, amounts), or a list of (time, amount) tuples"
    if given is not None and not hasattr(given, "__len__"):
        raise ValueError(f"cannot read dividends from {given!r}: {advice}")
    if given is None or len(given) == 0:
        return _NONE
    lengths = [len(list(item)) if np.iterable(item) else None for item in given]
    is_pairs = all(length == 2 for length in lengths)
    is_two_columns = len(given) == 2
    if is_pairs and is_two_columns:
        # Two rows of two read either way, so the brackets or the numbers have to settle it.
        tuples_inside = [isinstance(item, tuple) for item in given]
        is_pairs = isinstance(given, list) and (all(tuples_inside) or _is_one_amount_twice(given))
        is_two_columns = isinstance(given, tuple) and not any(tuples_inside)
    if is_pairs:
        return _from_columns([pair[0] for pair in given], [pair[1] for pair in given])
    if is_two_columns:
        return _from_columns(*given)
    raise ValueError(f"cannot tell times from amounts in dividends={given!r}: {advice}")


def _is_one_amount_twice(rows: list) -> bool:
    """Whether the rows end alike and the second does not start so, as pairs of a regular dividend do."""
    (_, first), (time, second) = rows
    is_plain = all(isinstance(value, int | float | str) for value in (first, time, second))
    return is_plain and first == second != time


def _from_columns(times: Any, amounts: Any) -> Dividends:
    def is_percentage(amount: Any) -> bool:
        return isinstance(amount, str) and amount.strip().endswith("%")

    if not isinstance(amounts, list | tuple) or not any(map(is_percentage, amounts)):
        return Dividends(times, amounts)
    return Dividends(
        times,
        [0.0 if is_percentage(amount) else amount for amount in amounts],
        [float(amount.strip()[:-1]) / 100 if is_percentage(amount) else 0.0 for amount in amounts],
    )
