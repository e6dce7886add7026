"""Settles the price of the underlying: the first that the file states and the quotes bear out."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.tables.chains.parity import Parity, parity_forward, parity_intercept
from cevjax.tables.chains.quotes import Layout
from cevjax.tables.errors import TableError
from cevjax.tables.table import Column, Table
from cevjax.tables.vocabulary import meanings_of

# Parity gives a forward, and the reader knows no rate: allow this much carry a year, and a little more.
_CARRY = 0.08
_SLACK = 0.0025
# Past this, and twice that carry, a number is not a stale spot but something else.
_FAR = 0.05
_SHORT = 0.03  # years over which the carry hardly matters
_LONG = 0.05  # and past which an inferred spot deserves a warning


class Stated(NamedTuple):
    """A number that may be the spot."""

    value: float
    source: str
    is_certain: bool = False  # by its name
    is_given: bool = False  # by the user, and so never passed over
    caution: str = ""


def _one_value(values: pd.Series, quotes: pd.DataFrame, source: str, column: Column) -> Stated | None:
    """The spot by a column, which is NaN if the rows are too far apart to be one snapshot's."""
    if (spots := values[values > 0]).empty:
        return None
    stated = Stated(float(spots.median()), source, column.meaning.is_certain, column.is_chosen)
    if spots.max() <= 1.01 * spots.min():
        return stated
    varies = f"The spot varies from {spots.min():g} to {spots.max():g} between"
    by_expiry = spots.groupby([quotes["expiry"], quotes["maturity"]], dropna=False)
    if (by_expiry.max() <= 1.002 * by_expiry.min()).all() and by_expiry.size().max() > 1:
        caution = f"{varies} expiries, as forwards do; took the first expiry's."
        return stated._replace(value=float(by_expiry.median().iloc[0]), caution=caution)
    is_steady = column.is_chosen or spots.quantile(0.9) < (1 + 2 * _FAR) * spots.quantile(0.1)
    return stated._replace(
        value=stated.value if is_steady else np.nan, caution=f"{varies} rows; took the median."
    )


def stated_spots(quotes: pd.DataFrame, layout: Layout, table: Table) -> list[Stated]:
    """Everything in the file that may be the spot, the likeliest first."""

    def of_column(column: Column) -> Stated | None:
        values = quotes["line"].map(table.numbers(column))
        return _one_value(values, quotes, f"column {column.header.strip()!r}", column)

    columns = sorted((c for c in table.columns if c.meaning.role == "spot"), key=lambda c: c.meaning.rank)
    found = sorted(filter(None, map(of_column, columns)), key=lambda s: (not s.is_given, bool(s.caution)))
    if bid := layout.columns.get("spot_bid"):
        mids = (quotes["spot_bid"] + quotes["spot_ask"]) / 2
        found += filter(None, [_one_value(mids, quotes, "the underlying's bid and ask", bid)])
    if in_title := layout.titles.spot(table.file_mark):
        found.append(Stated(in_title, "the file's title", is_certain=True))
    # A "Price" or "Close" that is the same at every strike is the underlying's.
    taken = {column.position for column in table.columns if column.is_usable}
    for position, header in enumerate(table.headers):
        meanings = [
            m._replace(is_certain=False) for m in meanings_of(header) if m.role == "price" and not m.side
        ]
        if meanings and position not in taken:
            stated = of_column(Column(position, header, meanings[0]))
            found += [stated] if stated and not stated.caution else []
    return found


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


def _is_plausible(spot: float, quotes: pd.DataFrame, parity: Parity | None) -> bool:
    if not spot > 0:
        return False
    if parity is not None and parity.pairs > 2:
        return abs(parity.forward - spot) <= spot * (_FAR + 2 * _CARRY * parity.maturity) + parity.uncertainty
    # With too few pairs to trust, only the bounds on single prices are left.
    payoffs = (spot - quotes["strike"]) * np.where(quotes["kind"] == "call", 1, -1)
    is_too_cheap = quotes["price"] < payoffs - spot * (_FAR + 2 * _CARRY * quotes["maturity"])
    is_too_dear = (quotes["kind"] == "call") & (quotes["price"] > spot)
    is_among_strikes = quotes["strike"].min() / 8 < spot < quotes["strike"].max() * 8
    return bool(is_among_strikes and (is_too_cheap | is_too_dear).mean() < 0.25)


def _describe(stated: Stated) -> str:
    return f"{stated.value:g} ({stated.source})" if stated.value > 0 else f"not one value ({stated.source})"


def settle_spot(quotes: pd.DataFrame, candidates: list[Stated], table: Table) -> tuple[float, str]:
    """The spot and its source: a stated one checked against parity, or else an inferred one."""
    parity = parity_forward(quotes)
    parity = parity if parity and parity.forward > 0 else None
    given = [stated for stated in candidates if stated.is_given]
    plausible = given or [stated for stated in candidates if _is_plausible(stated.value, quotes, parity)]
    agreeing = [stated for stated in plausible if parity is None or _agrees(stated.value, parity)]
    chosen = next(iter(agreeing or plausible), None)
    passed_over = candidates[: candidates.index(chosen)] if chosen else candidates
    for stated in passed_over:
        remarks = table.warnings if stated.is_certain else table.notes
        remarks.append(f"Passed over a spot that is {_describe(stated)}: the quotes do not bear it out.")
    if chosen is None:
        if parity is not None:
            return _inferred_spot(quotes, parity, table)
        if candidates:
            raise TableError(
                f"the spot is {_describe(candidates[0])}, which the quotes do not bear out; pass --spot, "
                "or --strike-scale N to divide the strikes by N"
            )
        raise TableError(
            "the file has no spot, and no prices of a call and a put at one strike to infer it from; "
            "pass --spot"
        )
    table.warnings += filter(None, [chosen.caution])
    if parity is not None and not agreeing:
        table.warnings.append(
            f"The spot is {_describe(chosen)}, but {_implied(parity)}. The spot may be from another time "
            "than the quotes, or a dividend may be due; --spot sets it."
        )
    return chosen.value, chosen.source


def _implied(parity: Parity) -> str:
    return f"put-call parity gives {parity.forward:.6g} at the {parity.maturity * 365:.0f}-day expiry"


def _inferred_spot(quotes: pd.DataFrame, parity: Parity, table: Table) -> tuple[float, str]:
    implied = _implied(parity)
    if spot := _spot_from_moneyness(quotes, parity):
        table.notes.append(f"The file has no spot. Inferred {spot:g} from the moneyness column; {implied}.")
        return spot, "inferred from the moneyness column, checked by put-call parity"
    spot, caveat = parity.forward, "which includes the carry to that expiry"
    if parity.maturity > _SHORT and (today := _without_carry(quotes, parity)):
        spot, caveat = today, f"or {today:.6g} today at the carry between expiries"
    elif (
        parity.maturity > _SHORT
        and not _is_on_a_future(table)
        and (today := parity_intercept(quotes, parity.maturity))
    ):
        spot, caveat = today, f"or, unless it is a future, {today:.6g} today at the discount between strikes"
    remarks = table.warnings if parity.maturity > _LONG else table.notes
    remarks.append(f"The file has no spot, so it was inferred: {implied}, {caveat}. --spot sets it.")
    return spot, "inferred from put-call parity"


def _is_on_a_future(table: Table) -> bool:
    """Whether the file's top names a future, or its name has a code such as ESU23. A future has no carry."""
    top = pd.concat([table.preamble, table.rows.head(3)]).to_numpy().ravel()
    words = " ".join(map(str, [table.name, *table.headers, *top]))
    return bool(re.search(r"(?i)^[a-z]{2,3}[fghjkmnquvxz]\d\d?[-_. ]|fut", words))


def _without_carry(quotes: pd.DataFrame, front: Parity) -> float | None:
    """The line through two expiries' forwards, at time zero; None if there is no plausible one."""
    later = parity_forward(quotes[quotes["maturity"] >= 1.5 * front.maturity])
    if later is None:
        return None
    growth = (later.forward - front.forward) / (later.maturity - front.maturity)
    spot = front.forward - growth * front.maturity
    return spot if _agrees(spot, front) else None
