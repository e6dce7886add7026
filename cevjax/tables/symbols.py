"""Contract symbols: OCC's, and brokers' and exchanges' variations on it."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.tables.dates import STAMP, readings


class Symbol(NamedTuple):
    """What a symbol says. `is_occ` marks the standard form, whose strike has a known scale."""

    root: str = ""
    expiry: dt.datetime | None = None
    kind: str = ""
    strike: float = np.nan
    is_occ: bool = False


_ROOT = r"(?:O:|[-.+^$])?(?P<root>\d{0,5}[A-Z][A-Z0-9./]*?|\d{1,6}(?= ))"
_STRIKE = r"\$?(?P<strike>\d+(?:\.\d+)?)"
_KIND = r"(?P<kind>[CP])(?:ALL|UT|E)?"
_CURRENCY = r"(?:-USD[CT]?)?"
_DATE = r"(?P<date>\d\d?/\d\d?/\d{2,4}|\d{4}-?\d\d-?\d\d|\d\d? ?[A-Z]{3} ?\d{2,4}|[A-Z]{3} \d\d?,? '?\d{2,4})"
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"{_ROOT}[ -]*(?P<yy>\d\d)(?P<mm>\d\d)(?P<dd>\d\d){_KIND}{_STRIKE}",  # XYZ240119C00150000
        rf"{_ROOT}_(?P<mm>\d\d)(?P<dd>\d\d)(?P<yy>\d\d){_KIND}{_STRIKE}",  # XYZ_011924C150
        rf"{_ROOT}(?: [A-Z]{{2}})? {_DATE} {_KIND} ?{_STRIKE}(?: EQUITY| INDEX)?",  # XYZ US 01/19/24 C150
        rf"{_ROOT}(?:_[A-Z]+)?[ -]{_DATE}[ -]{_STRIKE}[ -]?{_KIND}{_CURRENCY}",  # XYZ-19JAN24-150-C
        rf"{_ROOT}{_CURRENCY}-(?P<yy>\d\d)(?P<mm>\d\d)(?P<dd>\d\d)-{_STRIKE}-{_KIND}",  # XYZ-240119-150-C
        rf".*\({_ROOT}(?P<yy>\d\d)(?P<dd>\d\d)(?P<code>[A-X]){_STRIKE}(?:-\w)?\)",  # (XYZ2419A150-E)
    )
]


def _expiry(parts: dict[str, str]) -> dt.datetime | None:
    if "date" in parts:
        meanings = readings(parts["date"])
        # Symbols are month first wherever they are written.
        return meanings.get("any") or meanings.get("mdy")
    month = (ord(parts["code"]) - ord("A")) % 12 + 1 if "code" in parts else int(parts["mm"])
    try:
        return dt.datetime(2000 + int(parts["yy"]), month, int(parts["dd"]))
    except ValueError:
        return None


def parse_symbol(text: str) -> Symbol:
    """The contract that `text` names; an empty `Symbol` if it names none."""
    for spelling in _SPELLINGS:
        if (match := spelling.fullmatch(text.upper())) and (expiry := _expiry(parts := match.groupdict())):
            is_call = parts["code"] < "M" if "code" in parts else parts["kind"] == "C"
            is_occ = spelling is _SPELLINGS[0] and len(parts["strike"]) == 8 and parts["strike"].isdigit()
            strike = float(parts["strike"]) / (1000 if is_occ else 1)
            return Symbol(parts["root"], expiry, "call" if is_call else "put", strike, is_occ)
    return Symbol()


def parse_symbols(cells: pd.Series) -> pd.DataFrame:
    """`parse_symbol` for a column, with a column for each field."""
    codes, distinct = pd.factorize(cells)
    symbols = pd.DataFrame([parse_symbol(text) for text in distinct.tolist()], columns=list(Symbol._fields))
    types = {"root": "str", "expiry": STAMP, "kind": "str", "strike": "float64", "is_occ": "bool"}
    return symbols.astype(types).take(codes).set_axis(cells.index)
