"""How a table is refused."""

import math
from collections.abc import Collection, Iterable
from typing import Any


class TableError(ValueError):
    """A table cannot be read, or reads in more than one way. The message names the remedy."""


class Lacking(TableError):
    """No column holds something that is needed."""


class Misread(TableError):
    """The numbers in some columns belie their headers. Other columns may serve instead."""

    def __init__(self, columns: Collection[Any], fault: str, remedy: str) -> None:
        super().__init__(f"{fault}; {remedy}")
        self.columns, self.fault = columns, fault


def listed(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short if there are many."""
    words = [str(item)[:60] for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def check_positive(name: str, value: float | None) -> None:
    """Refuse a keyword that is given, and is not a positive number."""
    if value is not None and not 0 < value < math.inf:
        raise TableError(f"--{name.replace('_', '-')} is {value}; it must be a positive number")
