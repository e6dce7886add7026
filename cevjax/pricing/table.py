"""The results of a batch as a matrix: a column for each contract, and a named row for each number."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cevjax.core.fields import Field, array_module
from cevjax.core.status import Status
from cevjax.pricing.inputs import Layout
from cevjax.runtime.derivatives import Derivative


class Row(IntEnum):
    """The first rows, named after the fields of a method's answer. Each `Derivative` appends more."""

    PRICE = 0
    DELTA = 1
    GAMMA = 2
    THETA = 3
    BOUNDARY = 4
    SIGMA = 5
    STATUS = 6
    METHOD = 7
    ACCEPTED_STEPS = 8
    REJECTED_STEPS = 9


NUMBERS = (Row.PRICE, Row.DELTA, Row.GAMMA, Row.THETA, Row.BOUNDARY)  # those of a `Solution`
CODES = (Row.STATUS, Row.METHOD, Row.ACCEPTED_STEPS, Row.REJECTED_STEPS)  # all other rows are NaN on failure


class Slope(NamedTuple):
    """Names the derivative of a row in a leaf, such as "model.spot", or in one entry of a longer leaf."""

    of: "Row | Slope"
    by: str
    entry: int = 0


@lru_cache(256)
def row_names(layout: Layout, derivatives: tuple[Derivative, ...]) -> tuple[Row | Slope, ...]:
    names: list[Row | Slope] = list(Row)
    for of, by in derivatives:
        slots = [layout.slots[leaf] for leaf in by]
        names += [Slope(names[row], x.name, entry) for x in slots for entry in range(x.size) for row in of]
    return tuple(names)


@dataclass(frozen=True)
class Table:
    """Some rows, each in the shape of the batch, to be read by name."""

    names: Sequence[Row | Slope]
    values: Field

    def __getitem__(self, name: Row | Slope) -> Field:
        return self.values[self.names.index(name)]


def unsolved(height: int, is_valid: Field) -> Field:
    """The table before any stage."""
    xp, rows = array_module(is_valid), np.arange(height)[:, None]
    status = xp.where(is_valid[None], float(Status.OUTSIDE_DOMAIN), float(Status.INVALID_INPUT))
    blank = xp.asarray(np.where((rows >= CODES[0]) & (rows <= CODES[-1]), 0.0, np.nan), float)
    return xp.where(rows == int(Row.STATUS), status, blank)


def is_pending(status: Field) -> Field:
    """Whether a later stage may still answer."""
    return (status == int(Status.OUTSIDE_DOMAIN)) | (status == int(Status.NOT_CONVERGED))


def with_failures_marked(table: Field) -> Any:
    """A number that is not finite is a failure, and a failure has no numbers."""
    xp, rows = array_module(table), np.arange(len(table))[:, None]
    # An infinite boundary is an answer: the call is never exercised.
    is_finite = (xp.isfinite(table) | ((rows == Row.BOUNDARY) & (table > 0))).all(axis=0)
    status = table[Row.STATUS]
    status = xp.where(is_finite | (status > 0), status, float(Status.NOT_CONVERGED))[None]
    table = xp.where((status == 0) | np.isin(rows, CODES), table, np.nan)
    return xp.where(rows == Row.STATUS, status, table)
