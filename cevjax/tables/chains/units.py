"""Checks the prices against the strikes, and settles the units of both."""

import pandas as pd

from cevjax.tables.chains.parity import parity_slope, price_slope
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.chains.screening import kept
from cevjax.tables.errors import Misread, TableError, listed
from cevjax.tables.table import Table

PRICES = ["bid", "ask", "price"]
FAR = 8  # a ratio of every strike to the spot that speaks for another unit
SCALES = "--strike-scale N or --price-scale N divides the strikes or the prices by N"
SWAPPED = "the calls get dearer as the strike rises and the puts cheaper, so they seem swapped"
THOUSANDTHS_NOTE = "The strikes are written times 1000 and were divided; --strike-scale 1 keeps them."


def is_near(value: float | None, target: float) -> bool:
    return value is not None and 0.7 < value / target < 1.3


def are_priced_in_underlying(quotes: pd.DataFrame, spot: float | None) -> bool:
    """Whether premiums are fractions of the underlying, as on cryptocurrency exchanges."""
    # The quote date is not known yet, so any number that tells the expiries apart stands for the maturity.
    quotes = quotes.assign(maturity=quotes.groupby(["expiry", "maturity"], dropna=False).ngroup())
    quotes = quotes.drop_duplicates(["kind", "strike", "maturity"])
    level = spot or float(quotes["strike"].median())
    calls = quotes.loc[quotes["kind"] == "call", "price"]
    return level > 5 and calls.max() <= 1 and is_near(parity_slope(quotes), 1 / level)


def convert_from_coins(quotes: pd.DataFrame, spot: float | None, table: Table) -> None:
    if spot is None:
        raise TableError("the prices are fractions of the underlying, so they need its price; pass --spot")
    quotes[PRICES] *= spot
    table.warnings.append(
        f"The prices are fractions of the underlying and were multiplied by the spot, {spot:g}."
    )


def settle_sides(layout: Layout, table: Table) -> None:
    quotes = layout.quotes
    slope = parity_slope(kept(quotes))
    is_swapped = any(is_near(slope, -scale) for scale in (1, 1e-3))
    if is_swapped and not layout.sides_are_assumed:
        raise TableError(
            f"{SWAPPED}; correct the labels, or map the columns with --column call_bid=HEADER, "
            "put_bid=HEADER and so on"
        )
    if is_swapped:
        quotes["kind"] = quotes["kind"].map({"call": "put", "put": "call"})
    if layout.sides_are_assumed and "symbol" not in layout.columns:
        table.notes.append(
            f"The sides are not labelled; took the {'puts' if is_swapped else 'calls'} to be on the left."
        )


def is_thousandfold(strike_over_spot: float) -> bool:
    return 200 < strike_over_spot < 5000


def are_strikes_in_thousandths(quotes: pd.DataFrame, spot: float | None) -> bool:
    if (slope := parity_slope(quotes)) is not None:
        return is_near(slope, 1e-3) and (spot is None or quotes["strike"].median() > FAR * spot)
    return spot is not None and is_thousandfold(quotes["strike"].median() / spot)


def parity_fault(slope: float) -> str:
    """What is wrong with this `parity_slope`, if anything."""
    return "" if 0.5 < slope < 1.5 else f"call - put falls by {slope:.3g} per unit of strike, not by about 1"


def check_prices(layout: Layout, table: Table) -> None:
    """Refuse prices that do not move with the strike as an option's must. The user's own choice stands."""
    quotes, fault = kept(layout.quotes), ""
    if (slope := parity_slope(quotes)) is not None:
        fault = parity_fault(slope)
    elif (slope := price_slope(quotes)) is not None and not -0.01 < slope < 1.2:
        fault = f"a put gains or a call loses {slope:.3g} per unit of strike, not between 0 and 1"
    if not fault:
        return
    if not any(column.is_chosen for column in layout.price_columns):
        headers = listed(dict.fromkeys(repr(column.header.strip()) for column in layout.price_columns))
        raise Misread(
            layout.price_columns,
            f"in {headers}, {fault}",
            f"{SCALES}, and --column price=HEADER (or bid= and ask=) takes a column as it is",
        )
    refuse_or_warn(slope, fault, table)


def refuse_or_warn(slope: float | None, fault: str, table: Table) -> None:
    """A slope that is off by a power of ten is refused."""
    if any(is_near(slope, 10.0**power) for power in (-4, -3, -2, 2, 3, 4)):
        raise TableError(f"prices and strikes are in different units: {fault}; {SCALES}")
    table.warnings.append(
        f"The quotes do not follow put-call parity: {fault}. Check which columns were read."
    )


def check_level(quotes: pd.DataFrame, spot: float) -> None:
    """Refuse a spot and strikes that are evidently not in one unit."""
    lowest, highest = quotes["strike"].min(), quotes["strike"].max()
    if not lowest / FAR < spot < highest * FAR:
        raise TableError(
            f"the spot is {spot:g} but the strikes run from {lowest:g} to {highest:g}; "
            "pass --spot, or --strike-scale N to divide the strikes by N"
        )
