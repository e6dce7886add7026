"""Settles a chain's price level: the units of strikes and prices, and the spot."""

import numpy as np
import pandas as pd

from cevjax.tables.chains.parity import Parity, parity_forward, parity_slope
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.errors import TableError
from cevjax.tables.table import Table

# Parity gives a forward, and the reader knows no rate: allow this much carry a year, and a little more.
_CARRY = 0.08
_SLACK = 0.0025
_SHORT = 0.05  # years over which the carry hardly matters


def stated_spot(quotes: pd.DataFrame, layout: Layout, table: Table) -> tuple[float, str] | None:
    """The spot that the file gives, and where."""
    mids = (quotes["spot_bid"] + quotes["spot_ask"]) / 2
    for role, values in (("spot", quotes["spot"]), ("spot_bid", mids)):
        if not (spots := values[values > 0]).empty:
            if spots.max() > 1.01 * spots.min():
                table.warnings.append(
                    f"The spot varies from {spots.min():g} to {spots.max():g} between rows; took the median."
                )
            source = f"column {layout.columns[role].header.strip()!r}"
            return float(spots.median()), source if role == "spot" else "the underlying's bid and ask"
    spot = layout.titles.spot(table.file_mark)
    return (spot, "the file's title") if spot else None


def _is_near(value: float | None, target: float) -> bool:
    return value is not None and 0.7 < value / target < 1.3


def are_sides_swapped(quotes: pd.DataFrame) -> bool:
    """Whether the supposed calls behave as puts, and the puts as calls."""
    slope = parity_slope(quotes)
    return any(_is_near(slope, -scale) for scale in (1, 1e-3))


def are_priced_in_underlying(quotes: pd.DataFrame, spot: float | None) -> bool:
    """Whether premiums are fractions of the underlying, as on cryptocurrency exchanges."""
    level = spot or float(quotes["strike"].median())
    calls = quotes.loc[quotes["kind"] == "call", "price"]
    return level > 5 and calls.max() <= 1 and _is_near(parity_slope(quotes), 1 / level)


def detect_strike_scale(quotes: pd.DataFrame, spot: float | None) -> float:
    """1000 if the strikes are written in thousandths, else 1."""
    if spot is not None and _is_near(parity_slope(quotes), 1):
        return 1.0
    if spot is not None:
        return 1000.0 if 200 < quotes["strike"].median() / spot < 5000 else 1.0
    return 1000.0 if _is_near(parity_slope(quotes), 1e-3) else 1.0


def check_units(quotes: pd.DataFrame, spot: float | None, table: Table) -> None:
    """Refuse prices, strikes and a spot that are evidently not in one unit."""
    slope = parity_slope(quotes)
    advice = "--strike-scale N or --price-scale N divides the strikes or the prices by N"
    if any(_is_near(slope, 10.0**power) for power in (-4, -3, -2, 2, 3, 4)):
        raise TableError(
            f"prices and strikes are in different units: call - put moves by {slope:.3g} per unit of strike, "
            f"not by 1. {advice}"
        )
    if slope is not None and not 0.5 < slope < 1.5:
        table.warnings.append(
            f"The quotes do not follow put-call parity: call - put falls by {slope:.3g} per unit of strike, "
            "not by about 1. Check which columns were read."
        )
    lowest, highest = quotes["strike"].min(), quotes["strike"].max()
    if spot is not None and not lowest / 8 < spot < highest * 8:
        raise TableError(
            f"the spot is {spot:g} but the strikes run from {lowest:g} to {highest:g}; "
            "pass --spot, or --strike-scale N to divide the strikes by N"
        )


def _spot_from_moneyness(quotes: pd.DataFrame, parity: Parity) -> float | None:
    """The spot behind a moneyness column, if one of its usual definitions gives the same on every row."""
    rows = quotes[(quotes["strike"] / parity.forward).between(0.7, 1.3) & quotes["moneyness"].notna()]
    strike, value = rows["strike"], rows["moneyness"]
    signed = value * np.where(rows["kind"] == "call", 1, -1)
    ratios = [value, *(1 + sign * offset for sign in (1, -1) for offset in (value, signed))]
    for spots in (strike * ratio**power for ratio in ratios for power in (1, -1)):
        is_steady = strike.nunique() > 2 and spots.max() - spots.min() < 5e-4 * parity.forward
        if is_steady and _agrees(spots.median(), parity):
            return float(f"{spots.median():.5g}")
    return None


def _agrees(spot: float, parity: Parity) -> bool:
    return abs(parity.forward - spot) <= spot * (_SLACK + _CARRY * parity.maturity) + parity.uncertainty


def settle_spot(quotes: pd.DataFrame, stated: tuple[float, str] | None, table: Table) -> tuple[float, str]:
    """The spot and its source: the stated one checked against parity, or else an inferred one."""
    parity = parity_forward(quotes)
    if parity is None or parity.forward <= 0:
        if stated is None:
            raise TableError(
                "the file has no spot, and no call and put at one strike to infer it from; pass --spot"
            )
        return stated
    implied = f"put-call parity gives {parity.forward:.6g} at the {parity.maturity * 365:.0f}-day expiry"
    if stated is not None:
        if not _agrees(stated[0], parity):
            table.warnings.append(
                f"The spot is {stated[0]:g} ({stated[1]}), but {implied}. The spot may be from another time "
                "than the quotes, or a dividend may be due; --spot sets it."
            )
        return stated
    if spot := _spot_from_moneyness(quotes, parity):
        table.notes.append(f"The file has no spot. Inferred {spot:g} from the moneyness column; {implied}.")
        return spot, "inferred from the moneyness column, checked by put-call parity"
    spot, caveat = parity.forward, "which includes the carry to that expiry"
    if parity.maturity > _SHORT and (today := _without_carry(quotes, parity)):
        spot, caveat = today, f"or {today:.6g} today at the carry between expiries"
    remarks = table.warnings if parity.maturity > _SHORT else table.notes
    remarks.append(f"The file has no spot, so it was inferred: {implied}, {caveat}. --spot sets it.")
    return spot, "inferred from put-call parity"


def _without_carry(quotes: pd.DataFrame, front: Parity) -> float | None:
    """The line through two expiries' forwards, at time zero; None if there is no plausible one."""
    later = parity_forward(quotes[quotes["maturity"] >= 1.5 * front.maturity])
    if later is None:
        return None
    growth = (later.forward - front.forward) / (later.maturity - front.maturity)
    spot = front.forward - growth * front.maturity
    return spot if _agrees(spot, front) else None
