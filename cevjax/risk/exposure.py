"""Greeks in a desk's units, by position and netted."""

import numpy as np
import pandas as pd

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.core.status import Status
from cevjax.core.stickiness import Sticky, stickiness_ratio
from cevjax.pricing.sticky import greeks
from cevjax.risk.book import OK, Book

GREEKS = ["delta", "cash_delta", "gamma", "vega", "theta", "rho"]
CONTRACT = ["underlying", "kind", "strike", "expiry", "quantity"]
_RATE_STEP = 1e-3
_EDGES = [0, 0.8, 0.9, 0.97, 1.03, 1.1, 1.2, np.inf]  # of strike / spot
_BANDS = ["<80%", "80-90%", "90-97%", "97-103%", "103-110%", "110-120%", ">120%"]


def unit_greeks(book: Book, sticky: Sticky) -> pd.DataFrame:
    """Delta, gamma, vega, theta and rho for one share of each position, and its status."""
    names = ["delta", "gamma", "vega", "theta", "rho"]
    values, status = np.full((len(book.positions), len(names)), np.nan), book.column("status").astype(object)
    values[book.linear_rows] = [1, 0, 0, 0, 0]
    for contracts, market in book.groups:
        if market is None or stickiness_ratio(sticky) == 1:
            found = greeks(contracts.option(), contracts.model(), book.method)
        else:
            model = market.model(contracts.maturity, contracts.spot)
            found = greeks(contracts.option(), model, book.method, sticky=sticky)
        values[contracts.row] = np.transpose([getattr(found, name) for name in names])
        status[contracts.row] = [Status(code).message for code in np.asarray(found.status)]
        # A future does not grow with the rate, so its yield moves too.
        is_on_future = book.positions["underlying"].iloc[contracts.row].str.startswith("/").to_numpy()
        if len(some := contracts[is_on_future]):
            lower, upper = (
                some.at(carry=some.carry.shifted(step)).price(book.method)
                for step in (-_RATE_STEP, _RATE_STEP)
            )
            values[some.row, -1] = (upper - lower) / (2 * _RATE_STEP)
    status[(status == OK) & ~np.isfinite(values).all(axis=1)] = "its Greeks are not finite"
    values[status != OK] = np.nan
    return pd.DataFrame(values, columns=names).assign(status=status)


def position_greeks(book: Book, unit: pd.DataFrame) -> pd.DataFrame:
    """The positions' contracts, values and Greeks."""
    positions = book.positions
    weight, spot = positions["weight"], positions["spot"]
    scaled = {
        "delta": unit["delta"] * positions["size"],
        "cash_delta": unit["delta"] * weight * spot,
        "gamma": unit["gamma"] * weight * spot**2 / 100,
        "vega": unit["vega"] * weight / 100,
        "theta": unit["theta"] * weight / DAYS_PER_YEAR,
        "rho": unit["rho"] * weight / 100,
    }
    shown = positions[[*CONTRACT, "price", "implied_volatility", "value"]]
    return shown.assign(
        **{name: x + 0.0 for name, x in scaled.items()}, status=unit["status"], note=positions["note"]
    )


def netted(book: Book, frame: pd.DataFrame, columns: list[str], by: str) -> pd.DataFrame:
    """Sums of the positions that have a value, each with whether that is all of them."""
    positions, is_ok = book.positions, frame["status"] == OK
    if by not in ("underlying", "expiry", "moneyness", "book"):
        raise ValueError(f"by is {by!r}; expected 'position', 'underlying', 'expiry', 'moneyness' or 'book'")
    keys = [pd.Series("book", positions.index) if by == "book" else positions["underlying"]]
    if by == "expiry":
        keys += [_expiries(positions)]
    elif by == "moneyness":
        keys += [pd.cut(positions["strike"] / positions["spot"], _EDGES, labels=_BANDS).rename("moneyness")]
    groups = frame[columns].where(is_ok).assign(complete=is_ok).groupby(keys, dropna=False, observed=True)
    sums = groups[columns].sum(min_count=1).assign(complete=groups["complete"].all())
    # What could not be read may belong to any line of its underlying, or with none to any line at all.
    is_unplaced = ~is_ok & (keys[-1].isna() | (keys[-1] == "") if len(keys) > 1 else keys[0] == "")
    strays = set(positions.loc[is_unplaced, "underlying"])
    sums["complete"] &= ~sums.index.get_level_values(0).isin(strays) & ("" not in strays)
    return sums


def _expiries(positions: pd.DataFrame) -> pd.Series:
    """The dates; or the years, if an option has only those."""
    if (positions["expiry"].isna() & positions["maturity"].notna()).any():
        return positions["maturity"]
    return positions["expiry"]
