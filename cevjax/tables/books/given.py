"""The values that a user gives for a whole book, as flags or keywords."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from cevjax.core.ranges import RANGES, describe_fault
from cevjax.tables.cells import EXERCISES, KINDS
from cevjax.tables.dates import parse_stamp
from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import cell_text, is_sequence
from cevjax.tables.numbers import parse_number, parse_tenor
from cevjax.tables.rates import rate_points

RATES = ("rate", "dividend_yield")
SCHEDULES = ("dividends", "exercise_times")
WORDS = {"kind": KINDS, "exercise": EXERCISES}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def expected_words(name: str) -> str:
    *others, last = dict.fromkeys(sorted(WORDS[name].values(), reverse=name == "kind"))
    return f"{', '.join(others)} or {last}"


def parse_given_number(given: Any, name: str = "") -> float:
    """A number as typed. A comma is refused, since it reads in two ways. `name` allows its own units."""
    text = cell_text(given).strip()
    value = float(given) if isinstance(given, Real) else parse_number(text, percent=name == "sigma")
    if name == "maturity" and math.isnan(value):
        value = parse_tenor(text)
    if not math.isfinite(value) or "," in text:
        raise TableError(f"{text!r} is not a number such as 1234.5" + (" or 30D" * (name == "maturity")))
    return value


def _parse_field(name: str, given: Any, date_order: str | None) -> Any:
    if name in SCHEDULES:
        return cell_text(given)
    if is_sequence(given):
        raise TableError(f"{name} must be one value; for a value in each row, make it a column")
    if name in WORDS:
        if (word := str(given).strip().lower()) not in WORDS[name]:
            raise TableError(f"{name} is {given!r}; expected {expected_words(name)}")
        return WORDS[name][word]
    if name == "expiry":
        stamp = parse_stamp(given, "--expiry", date_order)
        return cell_text(given if stamp.hour or stamp.minute else stamp)
    if name in RATES:
        return rate_points(name, given, None)
    try:
        value = parse_given_number(given, name)
    except TableError as error:
        raise TableError(f"{flag_of(name)}: {error}") from None
    if name in RANGES and not RANGES[name].holds(value):
        raise TableError(describe_fault(name, value))
    return value


def parse_given(given: Mapping[str, Any], date_order: str | None = None) -> dict[str, Any]:
    """Each field's one value, checked: a number, a word, or text for an expiry and a schedule."""
    if "maturity" in given and "expiry" in given:
        raise TableError("give --maturity or --expiry, not both")
    return {name: _parse_field(name, value, date_order) for name, value in given.items()}
