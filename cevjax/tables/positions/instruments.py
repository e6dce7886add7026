"""What a symbol or a description says is held."""

import datetime as dt
import re
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cevjax.tables.dates import find_dates, readings
from cevjax.tables.numbers import parse_number
from cevjax.tables.symbols import parse_symbol
from cevjax.tables.underlyings import ticker_key

_TICKER = re.compile(r"[$^/]?[A-Z0-9][A-Z0-9&]{0,9}(?:[./:_-][A-Z0-9]{1,6}| [A-Z]| [A-Z]{2} EQUITY)?")
_FUTURE = re.compile(r"\.?(/[A-Z0-9]{1,4}?[FGHJKMNQUVXZ]\d\d?|/[A-Z0-9]+)")
_KIND_WORD = re.compile(r"(?<![A-Z])(PUT|CALL)S?(?![A-Z])")
_KIND_LETTER = re.compile(r"(?<![A-Z.])([PC])(?![A-Z])")
_COMPACT_DATE = re.compile(r"(?<![\d.])(\d\d)(0[1-9]|1[0-2])([0-3]\d)(?![\d.])")


class Instrument(NamedTuple):
    """An option, in so far as a text tells. `size` is the contract's size as written."""

    root: str = ""
    kind: str = ""
    strike: float = np.nan
    expiry: dt.date | None = None
    size: str = ""
    market: str = ""  # as in `Symbol`


def is_ticker(text: str) -> bool:
    return bool(_TICKER.fullmatch(text.upper()))


def key_of(name: str) -> str:
    """`ticker_key`, but the future /ES is not the share ES."""
    return "/" * name.startswith("/") + ticker_key(name.strip())


def names_by_key(underlyings: Collection[str]) -> dict[str, str]:
    """To look up a `key_of`. A future needs its slash only if the book also has a share of that name."""
    return {ticker_key(name): name for name in underlyings} | {key_of(name): name for name in underlyings}


def future_in(text: str) -> str:
    """The future that a symbol such as "/ESM4" or "./ESM4 EW3K4 240419P5000" starts with, or blank."""
    found = _FUTURE.match(text.upper())
    return found[1] if found else ""


@lru_cache(maxsize=65_536)
def parse_instrument(text: str) -> Instrument:
    """The option that `text` names, as a symbol or in words; an empty `Instrument` if it names none."""
    text = " ".join(text[:200].upper().split())
    if not re.search(r"\d", text):
        return Instrument()
    if re.match(r"\d+ \d\d? [A-Z]{3} \d\d ", text):  # The first number is a size, not a numeric ticker.
        return _from_words(text)
    bracketed = re.search(r"\[(.+?)(?: (\d+))?\]", text)
    for symbol, size in [(text, ""), *([bracketed.groups("")] if bracketed else [])]:
        if (found := parse_symbol(symbol)).expiry:
            return Instrument(found.root, found.kind, found.strike, found.expiry.date(), size, found.market)
    return _from_words(re.sub(r"\([^)]*\)|\[[^]]*\]", " ", text))


def _from_words(text: str) -> Instrument:
    """A date, a kind and a strike in any order: "PUT XYZ $78 EXP 04/19/24", or "100 19 APR 24 78 PUT"."""
    expiry, text = _take_date(text)
    start = re.match(r" *(?:(?:PUT|CALL) +)?[-.$^]?([A-Z]+(?:[./][A-Z])?\d?(?![\dA-Z.])|[A-Z]+)", text)
    root = start[1] if start and not _KIND_WORD.fullmatch(start[1]) else ""
    text = text[: start.start(1)] + text[start.end(1) :] if start and root else text
    kinds = _KIND_WORD.findall(text) or _KIND_LETTER.findall(text)
    numbers = re.findall(r"(?<![\d.,/])(?<![A-BD-OQ-Z])\.?\d[\d.,/]*", text)
    size = numbers.pop(0) if len(numbers) == 2 and not root and text.startswith(numbers[0]) else ""
    if not expiry or len(kinds) != 1 or len(numbers) != 1 or "/" in numbers[0]:
        return Instrument()
    strike = parse_number(numbers[0], "," if re.search(r",\d\d?$", numbers[0]) else ".")
    strike /= 1000 if re.fullmatch(r"\d{8}", numbers[0]) else 1  # as OCC writes it
    return Instrument(root, "put" if kinds[0][0] == "P" else "call", strike, expiry, size)


def _take_date(text: str) -> tuple[dt.date | None, str]:
    """The one date in `text`, and the text with a bar in its place."""
    found = find_dates(text.lower()) or list(_COMPACT_DATE.finditer(text))
    if len(found) != 1:
        return None, text
    written = found[0][0]
    meanings = readings(f"20{written}" if found[0].re is _COMPACT_DATE else written)
    day = meanings.get("any") or meanings.get("dmy" if "." in written else "mdy")
    return day and day.date(), f"{text[: found[0].start()]} | {text[found[0].end() :]}"
