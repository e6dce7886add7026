"""The US Treasury's daily par yield curve, as zero rates."""

import re

import numpy as np
import pandas as pd

from cevjax.tables.cells import tidy_text
from cevjax.tables.errors import TableError
from cevjax.tables.numbers import parse_tenor
from cevjax.tables.table import Column, Table
from cevjax.tables.vocabulary import Meaning


def tenor_columns(table: Table) -> dict[float, Column]:
    """By maturity, the columns headed as the Treasury heads them, from "1 Mo" to "30 Yr"; or none."""
    headers = dict(enumerate(map(tidy_text, table.headers)))
    tenors = {p: text for p, text in headers.items() if re.fullmatch(r"(?i)[\d.]+ (mo|month|yr)", text)}
    # Its file of real yields has no months.
    if not any("mo" in text.lower() for text in tenors.values()):
        return {}
    return {parse_tenor(text): Column(p, text, Meaning("rate", 0, True)) for p, text in tenors.items()}


def par_yields(table: Table, line: int) -> pd.Series:
    """One row's yields by maturity, as fractions. A tenor that was not issued then is left out."""
    yields = {}
    for maturity, column in sorted(tenor_columns(table).items()):
        if text := table.text(column)[line]:
            yields[maturity] = table.numbers(column)[line] / (1 if text.endswith("%") else 100)
            if not -0.05 < yields[maturity] < 0.5:
                raise TableError(
                    f"line {line} of the rates: {text!r} under {column.header!r} is no yield in percent"
                )
    return pd.Series(yields, dtype=float)


def zero_rates(yields: pd.Series) -> pd.DataFrame:
    """The continuous zero rates, with flat forwards between them, at which each bond is worth par.

    A yield is compounded twice a year. Up to six months it is a bill's, and beyond that a bond's coupon.
    """
    from scipy.optimize import brentq

    times, log_discounts = [0.0], [0.0]

    def above_par(log_discount: float, maturity: float, coupon: float) -> float:
        dates = np.arange(maturity, 1e-9, -0.5)
        discounts = np.exp(np.interp(dates, [*times, maturity], [*log_discounts, log_discount]))
        return float(coupon * np.minimum(dates, 0.5) @ discounts + discounts[0] - 1)

    for maturity, rate in zip(yields.index, yields, strict=True):
        if maturity <= 0.5:
            log_discounts.append(-2 * maturity * np.log1p(rate / 2))
        elif above_par(-maturity, maturity, rate) > 0:
            raise TableError(f"no zero rate fits the {maturity:g}-year par yield of {rate:.2%}")
        else:
            log_discounts.append(brentq(above_par, -maturity, maturity, (maturity, rate), xtol=1e-14))
        times.append(maturity)
    return pd.DataFrame({"maturity": times[1:], "rate": -np.divide(log_discounts[1:], times[1:])})
