"""The contract being priced."""

from typing import Any

import numpy as np

from cevjax.core.batching import batch_shape
from cevjax.core.display import Displayed
from cevjax.core.fields import (
    Field,
    array_module,
    choice_field,
    first_position,
    is_traced,
    numeric_field,
    raise_faults,
    with_last_axis,
    with_own_axes,
)
from cevjax.core.labels import remember_labels
from cevjax.core.ranges import LATE_EXERCISE, is_past

KINDS = ("put", "call")
STYLES = ("european", "american", "bermudan")


class Option(Displayed):
    """One vanilla option or a batch. All arguments broadcast.

    Args:
        strike: In the currency of the spot.
        maturity: Years to expiry.
        kind: "put" or "call", or the first letter.
        exercise: "american", "european" or "bermudan", or the first letter.
        exercise_times: When a Bermudan option may be exercised besides at maturity, in ascending years
            from today. The last axis runs over the dates. Give a batch one list, or a list for each.
    """

    strike: Field
    maturity: Field
    # Places in KINDS and STYLES. Floats, so that an Option can be an argument of jax.grad.
    _kind: Field = with_own_axes(0, is_code=True)
    _exercise: Field = with_own_axes(0, is_code=True)
    exercise_times: Field | None = with_own_axes(1, range="exercise time", is_event=True)

    def __init__(
        self,
        strike: Any,
        maturity: Any,
        kind: Any = "put",
        exercise: Any = "american",
        exercise_times: Any = None,
    ) -> None:
        self.strike = numeric_field("strike", strike)
        self.maturity = numeric_field("maturity", maturity)
        self._kind = choice_field("kind", kind, KINDS)
        self._exercise = choice_field("exercise", exercise, STYLES)
        self.exercise_times = _as_exercise_times(exercise_times, np.asarray(self.is_bermudan))
        batch_shape(self)
        raise_faults(exercise_faults(self))
        remember_labels(self, strike=strike, maturity=maturity, kind=kind, exercise=exercise)

    @property
    def kind(self) -> np.ndarray:
        """The word "put" or "call" for each contract."""
        return np.asarray(np.take(KINDS, np.asarray(self._kind, int), mode="clip"))

    @property
    def exercise(self) -> np.ndarray:
        """The word "american", "european" or "bermudan" for each contract."""
        return np.asarray(np.take(STYLES, np.asarray(self._exercise, int), mode="clip"))

    @property
    def is_call(self) -> Field:
        return self._kind > 0.5

    @property
    def is_european(self) -> Field:
        return self._exercise < 0.5

    @property
    def is_american(self) -> Field:
        return (self._exercise > 0.5) & (self._exercise < 1.5)

    @property
    def is_bermudan(self) -> Field:
        return self._exercise > 1.5


def exercise_faults(option: Option) -> dict[str, Field]:
    """What can be wrong with the dates: a message, and for which contracts it holds."""
    if (times := option.exercise_times) is None:
        return {}
    is_unordered, last = (times[..., 1:] < times[..., :-1]).any(axis=-1), times.max(axis=-1, initial=0)
    is_unordered, last, maturity, is_bermudan = array_module(
        times, option.maturity, option._exercise
    ).broadcast_arrays(is_unordered, last, option.maturity, option.is_bermudan)
    is_late = is_past(last, maturity * (1 + float(np.finfo(times.dtype).eps)))
    return {
        "exercise_times{where} are not in ascending order": is_unordered & is_bermudan,
        LATE_EXERCISE: is_late & is_bermudan,
    }


def _as_exercise_times(given: Any, is_bermudan: np.ndarray) -> Field | None:
    if given is None:
        if not is_bermudan.any():
            return None
        given = []
    is_ragged = not is_traced(given) and getattr(given, "dtype", np.dtype(object)) == np.dtype(object)
    if is_ragged and np.iterable(given) and not isinstance(given, str) and any(map(np.iterable, given)):
        rows = [list(row) if np.iterable(row) else [] for row in given]
        has_dates = np.array([bool(row) for row in rows])
        longest = max(map(len, rows))
        # A repeated date changes nothing.
        times = numeric_field(
            "exercise time", [row + (row[-1:] or [0.0]) * (longest - len(row)) for row in rows]
        )
    else:
        times = with_last_axis(numeric_field("exercise time", given))
        has_dates = np.array(times.shape[-1] > 0)
    if has_dates.any() and is_bermudan.size and not is_bermudan.any():
        raise ValueError('exercise_times are for Bermudan options; pass exercise="bermudan" too')
    if has_dates.shape in ((), is_bermudan.shape) or not is_bermudan.ndim:
        lacks_dates = is_bermudan & ~has_dates
        if lacks_dates.any():
            raise ValueError(
                f"exercise is 'bermudan'{first_position(lacks_dates)[1]}, with no exercise_times"
            )
    return times if times.shape[-1] else None
