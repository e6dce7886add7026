"""Numbers as people and spreadsheets write them."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from cevjax.tables.cells import KINDS, map_distinct

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹]|USD|EUR|GBP|CHF|JPY|INR|CAD|AUD|Rs\.?)"
_PLAIN = r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# One separator before exactly three digits is a decimal mark or a thousands separator.
_TWO_WAY = r"[^0-9.,]*[1-9][0-9]{0,2}[.,][0-9]{3}[^0-9.,]*"
_YEARS_PER_UNIT = {"h": 1 / 8760, "d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_TENOR = re.compile(r"(?i)(-?[\d.,]+)[ -]?(h|hrs?|hours?|d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)")
_DURATION = re.compile(r"(-?\d+) days?,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)")
# What exchanges and brokers print beside a number: s for a settlement, A or B for an ask or a bid that
# stands in for a trade, c for the last close, and on a strike the kind.
_PRICE_MARKS = r"^[cC] ?([0-9.])|([0-9]) ?[sSAB*]$"
_MARKS = dict.fromkeys(["bid", "ask", "price", "spot"], _PRICE_MARKS)
_MARKS["strike"] = r"(?i)^(?:call|put|[cp]) ?([0-9])|([0-9])[ -]?(?:calls?|puts?|[cp]e?)$"


def _spelling(mark: str) -> re.Pattern[str]:
    group = "[ ',]" if mark == "." else "[ '.]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)|\d*"
    return re.compile(rf"([-+]?) ?({whole})(?:[{mark}](\d*))?(?:[eE]([-+]?\d{{1,4}}))?", re.ASCII)


_SPELLINGS = {mark: _spelling(mark) for mark in ".,"}


def parse_number(text: str, mark: str = ".", *, percent: bool = False) -> float:
    """The value of `text`, or NaN. With `percent`, "5%" is 0.05."""
    text = re.sub(rf"^([-+(]?){_CURRENCY} ?| ?{_CURRENCY}(?=\)?$)", r"\1", text)
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = "-" + (negative[1] or negative[2])
    if fraction := re.fullmatch(r"([-+]?\d{1,9})/([1-9]\d{0,8})", text):
        return int(fraction[1]) / int(fraction[2])
    shift = -2 if percent and text.endswith("%") else 0
    parts = _SPELLINGS[mark].fullmatch(text[:-1].rstrip() if shift else text)
    if not parts or not (parts[2] or parts[3]):
        return np.nan
    # Shifting the exponent makes 5.3% the same float as 0.053, which division does not.
    return float(f"{parts[1]}0{re.sub('[^0-9]', '', parts[2])}.{parts[3] or 0}e{int(parts[4] or 0) + shift}")


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return any(not np.isnan(parse_number(text, mark, percent=True)) for mark in ".,")


def parse_tenor(text: str) -> float:
    """The years in a tenor such as "3M" or "30 days", or in a timedelta as pandas writes it; or NaN."""
    if duration := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(float, duration.groups())
        return (days + (hours + minutes / 60 + seconds / 3600) / 24) / 365
    parts = _TENOR.fullmatch(text)
    return (
        parse_number(parts[1].replace(",", ".")) * _YEARS_PER_UNIT[parts[2][0].lower()] if parts else np.nan
    )


def without_marks(cells: pd.Series, role: str) -> pd.Series:
    """The cells without the letters that may stand beside a number in this role."""
    if role not in _MARKS or not (is_marked := cells.str.contains(r"[A-Za-z*]")).any():
        return cells
    bare = map_distinct(cells[is_marked], lambda text: re.sub(_MARKS[role], r"\1\2", text), "str")
    return cells.mask(is_marked, bare)


def kind_mark(text: str) -> str:
    """The kind in a strike such as "1700C", or blank."""
    word = re.search(r"[a-z]+", text.lower()) if re.search(_MARKS["strike"], text) else None
    return KINDS.get(word[0], "") if word else ""


def as_percentage(text: str) -> str:
    """0.053 as 5.3%, to the same digits."""
    return f"{Decimal(text).scaleb(2):f}%"


def parse_numbers(cells: pd.Series, mark: str, *, percent: bool = False) -> pd.Series:
    """`parse_number` for a column. Plain numbers are converted in bulk."""
    swapped = cells if mark == "." else cells.mask(cells.str.contains(".", regex=False), "?")
    swapped = swapped if mark == "." else swapped.str.replace(",", ".", regex=False)
    is_plain = swapped.str.fullmatch(_PLAIN).to_numpy()
    values = np.full(len(cells), np.nan)
    values[is_plain] = swapped[is_plain].astype("float64[pyarrow]").to_numpy(dtype=float)
    values[~is_plain] = map_distinct(
        cells[~is_plain], lambda t: parse_number(t, mark, percent=percent), float
    )
    return pd.Series(values, index=cells.index)


def two_way_cells(cells: pd.Series) -> pd.Series:
    """The cells such as 1.234, whose value depends on the decimal mark."""
    return cells[cells.str.fullmatch(_TWO_WAY)]


def evident_mark(cells: pd.Series) -> str | None:
    """The decimal mark under which more of the cells are numbers, if there is one."""
    telling = cells[cells.str.contains("[.,]") & ~cells.str.fullmatch(_TWO_WAY)]
    lead = 0
    for text in telling.iloc[:: len(telling) // 100 + 1].tolist():
        by_point, by_comma = (np.isnan(parse_number(text, mark, percent=True)) for mark in ".,")
        lead += int(by_comma) - int(by_point)
    return "." if lead > 0 else "," if lead < 0 else None
