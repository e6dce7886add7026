"""Faults the rows that the pricer would refuse, so that it can price the others."""

import numpy as np
import pandas as pd

from cevjax.core.ranges import (
    LATE_EXERCISE,
    NO_REFERENCE,
    RANGES,
    describe_fault,
    describe_growth_fault,
    grows_too_far,
    is_past,
    lacks_reference,
)
from cevjax.tables.books.columns import add_faults
from cevjax.tables.books.given import RATES
from cevjax.tables.cells import constant


def screen(fields: pd.DataFrame) -> pd.Series:
    """Each row's fault; blank for a good row. A blank field has none, since a default or a fit fills it."""
    faults = fields["fault"]

    def add(rows: pd.Series, texts: list[str] | str) -> None:
        nonlocal faults
        index = fields.index[rows]
        faults = add_faults(
            faults, constant(texts, index) if isinstance(texts, str) else pd.Series(texts, index)
        )

    for name in fields.columns.intersection(list(RANGES)):
        is_outside = fields[name].notna() & ~RANGES[name].holds(fields[name])
        add(is_outside, [describe_fault(name, value) for value in fields.loc[is_outside, name]])
    for name in RATES:
        grows = grows_too_far(fields[name], fields["maturity"])
        add(
            grows,
            [describe_growth_fault(name, *pair) for pair in fields.loc[grows, [name, "maturity"]].values],
        )
    add(lacks_reference(fields["spot"], fields["reference_spot"]), NO_REFERENCE.format(where=""))
    if "price" in fields:
        add(np.isinf(fields["price"]), "price is infinite")
        add(fields["price"] < 0, "price is negative")
    is_bermudan, times = fields["exercise"] == "bermudan", fields["exercise_times"]
    add(is_bermudan & times.isna(), "exercise_times is missing")
    add(~is_bermudan & times.notna(), "exercise_times are for Bermudan options; set exercise to bermudan")
    latest = times.dropna().map(lambda row: max(row, default=0.0)).reindex(fields.index).astype(float)
    add(is_past(latest, fields["maturity"]), LATE_EXERCISE.format(where=""))
    return faults
