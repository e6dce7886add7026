"""Completes what a file says of its positions: their time to expiry, size and currency."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cevjax.core.calendars import Today, TradingCalendar, calendar_named
from cevjax.core.ranges import RANGES, describe_fault
from cevjax.risk.arguments import by_underlying
from cevjax.tables.books.given import parse_given_number
from cevjax.tables.clocks import parse_moment, parse_time_of_day
from cevjax.tables.dates import last_trading_days
from cevjax.tables.errors import TableError, listed
from cevjax.tables.positions.rows import OPTIONS
from cevjax.tables.underlyings import is_european, usual_calendar

_USUAL_MULTIPLIER = 100.0
_STALE_MARK = 3.0  # the factor by which a market value may differ from quantity x multiplier x price


def add_faults(rows: pd.DataFrame, faults: pd.Series | str, where: Any = True) -> None:
    """Each row keeps its first."""
    rows["fault"] = rows["fault"].mask((rows["fault"] == "") & where, faults)


def check_range(rows: pd.DataFrame, name: str) -> None:
    values = rows[name][rows[name].notna() & ~RANGES[name].holds(rows[name])]
    if len(values):
        add_faults(rows, values.map(lambda x: describe_fault(name, x)).reindex(rows.index, fill_value=""))


def positive(given: Any, flag: str) -> float:
    try:
        value = parse_given_number(given)
    except TableError as error:
        raise TableError(f"{flag}: {error}") from None
    if value <= 0:
        raise TableError(f"{flag} is {value:g}; it must be positive")
    return value


def today_of(
    day: dt.date | None,
    date: Any,
    expiry_time: Any,
    calendar: str | TradingCalendar | None,
    markets: set[str],
) -> Today | None:
    """`day` is the book's, and `date` the user's own, which may have a time."""
    now = parse_moment(date) if date is not None and expiry_time is not None else None
    if expiry_time is not None and now is None:
        raise TableError("--expiry-time needs the time of day now; pass --date 'YYYY-MM-DD HH:MM'")
    days = usual_calendar(max(markets)) if calendar is None else calendar_named(calendar)
    if day is None or now is None:
        return Today(day, days) if day else None
    end = parse_time_of_day(expiry_time)
    zone = now.tzinfo or end.tzinfo or dt.UTC
    return Today(day, days, now.replace(tzinfo=now.tzinfo or zone), end.replace(tzinfo=end.tzinfo or zone))


def set_contracts(rows: pd.DataFrame, today: Today | None) -> None:
    """The maturity, from the expiry where there is a date, and the exercise style."""
    expiries = last_trading_days(rows["expiry"])
    if today is not None:
        years = {day: today.years_to_expiry(day.date()) for day in expiries.dropna().drop_duplicates()}
        rows["maturity"] = pd.Series([years.get(day, np.nan) for day in expiries], dtype=float).fillna(
            rows["maturity"]
        )
    elif (expiries.notna() & rows["maturity"].isna()).any():
        raise TableError("the positions have expiry dates, so they need today's date; pass --date YYYY-MM-DD")
    add_faults(
        rows,
        "it expired on " + expiries.dt.strftime("%Y-%m-%d").fillna("an earlier day"),
        rows["maturity"] < 0,
    )
    for name in ("maturity", "strike"):
        check_range(rows, name)
    usual = [
        "european" if is_european(*pair) else "american"
        for pair in zip(rows["underlying"], rows["market"], strict=True)
    ]
    rows["exercise"] = rows["exercise"].mask(
        (rows["exercise"] == "") & rows["kind"].isin(OPTIONS), pd.Series(usual)
    )


def set_multipliers(rows: pd.DataFrame, given: Any, underlyings: list[str]) -> list[str]:
    """Returns the names in `given` that the book lacks."""
    chosen, is_contract = by_underlying(given, underlyings), rows["kind"].isin([*OPTIONS, "future"])
    has_no_usual = rows["underlying"].str.startswith("/") | (rows["market"] == "coin")
    named = {name: positive(value, "--multiplier") for name, value in chosen.named.items()}
    multiplier = rows["underlying"].map(named).astype(float).where(is_contract).fillna(rows["multiplier"])
    if chosen.others is not None:
        is_open = is_contract & multiplier.isna()
        if has_no_usual[is_open].any() and rows.loc[is_open, "underlying"].nunique() > 1:
            raise TableError(
                f"one multiplier cannot serve {listed(rows.loc[is_open, 'underlying'].unique())}; "
                f"pass --multiplier {rows.loc[is_open & has_no_usual, 'underlying'].iloc[0]}=SIZE"
            )
        multiplier = multiplier.mask(is_open, positive(chosen.others, "--multiplier"))
    is_assumed, remedy = multiplier.isna(), "; pass --multiplier " + rows["underlying"] + "=SIZE"
    add_faults(
        rows, "the file does not give the contract's size" + remedy, is_assumed & is_contract & has_no_usual
    )
    usual = pd.Series(np.where(is_contract, _USUAL_MULTIPLIER, 1.0)).mask(is_contract & has_no_usual)
    rows["multiplier"] = multiplier.fillna(usual)

    units = rows["quantity"].abs() * rows["multiplier"]
    ratio = (rows["value"].abs() / (units * rows["price"])).where(
        (rows["price"] > 0.05) & (rows["value"] != 0)
    )
    is_belied = is_assumed & ((ratio > _STALE_MARK) | (ratio < 1 / _STALE_MARK))
    implied = (ratio * rows["multiplier"]).map("its market value is {:.3g} times quantity x price".format)
    add_faults(rows, implied.astype(object) + remedy.where(is_contract, ", unlike a share's"), is_belied)
    rows["price"] = rows["price"].fillna((rows["value"].abs() / units).where(rows["kind"] != "future"))
    return chosen.unknown


def exchange_rates(rows: pd.DataFrame, fx: Mapping[str, Any] | None) -> tuple[pd.Series, str]:
    """What turns each position's money into the book's currency, and that currency if it is known."""
    rates = {str(name).upper(): positive(rate, "--fx") for name, rate in (fx or {}).items()}
    stated = rows["currency"].mask(rows["currency"] == "")
    rows["currency"] = stated.fillna(stated.groupby(rows["underlying"]).transform("first")).fillna("")
    mixed = rows.groupby("underlying")["currency"].transform("nunique") > 1
    add_faults(
        rows, rows["underlying"] + " is held in several currencies; give each listing its own name", mixed
    )
    held = sorted(set(rows["currency"]) - {""})
    homes = sorted(
        {name for name in held if name not in rates} | {name for name in rates if rates[name] == 1}
    )
    if len(homes) > 1 and (lacking := [name for name in homes if name not in rates]):
        home = next(
            (name for name in homes if name in rates),
            rows["currency"][rows["currency"].isin(homes)].mode()[0],
        )
        other = next(name for name in lacking if name != home)
        raise TableError(
            f"the positions are in {listed(held)}, which cannot be added up; pass --fx {other}=RATE with the "
            f"value of one {other} in {home}"
        )
    if len(held) > 1:
        add_faults(rows, "its currency is missing", rows["currency"] == "")
    return rows["currency"].map(rates).astype(float).fillna(1.0), next(iter(homes), "")
