"""Contract symbols: OCC's, and brokers' and exchanges' variations on it."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.tables.dates import STAMP, readings


class Symbol(NamedTuple):
    """What a symbol says. `is_occ` marks the standard form, whose strike has a known scale.

    `market` is "us" or "coin" for the forms that only those markets use.
    """

    root: str = ""
    expiry: dt.datetime | None = None
    kind: str = ""
    strike: float = np.nan
    is_occ: bool = False
    market: str = ""


_ROOT = r"(?:O:|[-.+^$])?(?P<root>\d{0,5}[A-Z][A-Z0-9./]*?|\d{1,6}(?= ))"
_STRIKE = r"\$?(?P<strike>\d+(?:\.\d+)?)"
_KIND = r"(?P<kind>[CP])(?:ALL|UT|E)?"
_CURRENCY = r"(?:[-_]USD[CT]?(?:_UM)?)?"
_DATE = r"(?P<date>\d\d?/\d\d?/\d{2,4}|\d{4}-?\d\d-?\d\d|\d\d? ?[A-Z]{3} ?\d{2,4}|[A-Z]{3} \d\d?,? '?\d{2,4})"
_SHORT_DATE = r"(?P<yy>\d\d)(?P<mm>\d\d)(?P<dd>\d\d)"
_COIN_END = rf"-(?P<strike>\d+(?:[.D]\d+)?)-(?P<kind>[CP]){_CURRENCY}"  # 0d625 is 0.625
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"{_ROOT}[ -]*{_SHORT_DATE}{_KIND}{_STRIKE}",  # XYZ240119C00150000
        rf"{_ROOT}_(?P<mm>\d\d)(?P<dd>\d\d)(?P<yy>\d\d){_KIND}{_STRIKE}",  # XYZ_011924C150
        rf"{_ROOT}(?: [A-Z]{{2}})? {_DATE} {_KIND} ?{_STRIKE}(?: EQUITY| INDEX)?",  # XYZ US 01/19/24 C150
        rf"(?P<coin>){_ROOT}{_CURRENCY}-{_SHORT_DATE}{_COIN_END}",  # XYZ-240119-150-C
        rf"(?P<coin>){_ROOT}{_CURRENCY}-(?P<date>\d\d?[A-Z]{{3}}\d\d|\d{{8}}){_COIN_END}",  # X-19JAN24-150-C
        rf"{_ROOT}(?:_[A-Z]+)?[ -]{_DATE}[ -]{_STRIKE}[ -]?{_KIND}{_CURRENCY}",  # XYZ 01/19/2024 150.00 C
        rf"{_ROOT}-{_SHORT_DATE}-{_STRIKE}-{_KIND}",  # XYZ-240119-150-CE
        rf".*\({_ROOT}(?P<yy>\d\d)(?P<dd>\d\d)(?P<code>[A-X]){_STRIKE}(?:-\w)?\)",  # (XYZ2419A150-E)
    )
]
# The short forms of OCC's symbols that US brokers and vendors write.
_US_FORM = re.compile(
    r"[-.][A-Z]+\d{6,7}[CP].*|\w+_\d{6}[CP].*|\S+ US .*|\S+ \d\d?/\d\d?/\d{4} [\d.]+ [CP]|.*\)"
)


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
            strike = float(parts["strike"].replace("D", ".")) / (1000 if is_occ else 1)
            market = "coin" if "coin" in parts else "us" if is_occ or _US_FORM.fullmatch(match[0]) else ""
            return Symbol(parts["root"], expiry, "call" if is_call else "put", strike, is_occ, market)
    return Symbol()


def parse_symbols(cells: pd.Series) -> pd.DataFrame:
    """`parse_symbol` for a column, with a column for each field."""
    codes, distinct = pd.factorize(cells)
    symbols = pd.DataFrame([parse_symbol(text) for text in distinct.tolist()], columns=list(Symbol._fields))
    types = {"root": "str", "expiry": STAMP, "kind": "str", "strike": "float64", "is_occ": "bool"}
    return symbols.astype(types | {"market": "str"}).take(codes).set_axis(cells.index)


def contradiction(role: str, lines: pd.Index | pd.Series, taken: str = "symbol") -> str:
    """The warning for a column that says otherwise than the symbols on these lines."""
    return (
        f"The {role} column contradicts the contract symbol in {len(lines)} rows, first on line "
        f"{min(lines)}. Took the {taken}."
    )


def scaled_strikes(
    written: pd.Series, by_symbol: pd.Series, is_occ: pd.Series, scale: float | None
) -> tuple[pd.Series, pd.Series, bool]:
    """The column's and the symbols' strikes in money, and whether the former were seen to be times 1000."""
    is_shown = scale is None and bool((written / by_symbol.where(is_occ)).round().eq(1000).any())
    scale = 1000 if is_shown else scale or 1
    return written / scale, by_symbol.where(is_occ, by_symbol / scale), is_shown
