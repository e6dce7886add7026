"""Whether a column's cells suit the role that its header suggests."""

import re
from collections.abc import Callable

import numpy as np

from cevjax.tables.cells import EXERCISES, KINDS, SETTLEMENTS
from cevjax.tables.dates import parse_clock, readings
from cevjax.tables.numbers import is_number, parse_tenor
from cevjax.tables.symbols import parse_symbol
from cevjax.tables.underlyings import are_series_codes
from cevjax.tables.vocabulary import words_of

_TRUTH = dict.fromkeys(["true", "1", "1.0", "yes"], True) | dict.fromkeys(["false", "0", "0.0", "no"], False)
_NO_OPTION = {"stock", "stk", "share", "shares", "equity", "etf", "fund", "bond", "cash", "future", "fut"}
_NO_TICKER = r"(?i)\d+[.,]\d+|(equity|stock|index|option)s?( options?)?"
_ANY_CODE = r"(option|contract|asx)*code"
_MONTH_ONLY = r"20\d\d-?[01]\d|[A-Za-z]{3}[ -]?(20)?\d\d"
_SUITS: dict[str, Callable[[str], object]] = {
    "kind": lambda text: text.lower().removesuffix(".") in KINDS,
    "exercise": lambda text: text.lower().removesuffix(".") in EXERCISES.keys() - {"b"},  # B is also "buy"
    "expiry": lambda text: readings(text) or re.fullmatch(_MONTH_ONLY, text),
    "date": readings,
    "last_trade": readings,
    "time": lambda text: text.isdigit() or parse_clock(text) is not None,
    "expiry_time": lambda text: parse_clock(text) is not None,
    "maturity": lambda text: (is_number(text) and not readings(text)) or not np.isnan(parse_tenor(text)),
    "days": lambda text: is_number(text) or not np.isnan(parse_tenor(text)),
    "underlying": lambda text: not parse_symbol(text).kind and not re.fullmatch(_NO_TICKER, text),
    "root": lambda text: not parse_symbol(text).kind,
    "multiplier": bool,
    "adjusted": lambda text: len(text) == 1 or text.lower() in _TRUTH,
    "settlement": lambda text: text.lower() in SETTLEMENTS,
    "dividends": bool,
    "exercise_times": bool,
}


def flag_words(header: str) -> dict[str, str]:
    """What true and false mean under a header such as "is_call"."""
    kinds = {"iscall": ("put", "call"), "isput": ("call", "put")}.get("".join(words_of(header)))
    return {word: kinds[truth] for word, truth in _TRUTH.items()} if kinds else {}


def suits(role: str, header: str, sample: list[str]) -> bool:
    """Whether most of a column's sampled cells are what the role calls for."""
    if role == "kind" and flag_words(header):
        return bool(sample)
    if role == "date" and words_of(header) == ["time"]:
        # Bare dates under "Time" are those of the last trades.
        return bool(sample) and all(readings(text) and (":" in text or text.isdigit()) for text in sample)
    if role == "price" and len(sample) > 3 and len(set(sample)) == 1:
        return False  # the same at every strike, so the underlying's
    if role == "symbol":  # In a portfolio, most rows may be shares.
        return any(parse_symbol(text).kind for text in sample)
    if role == "implied_volatility" and words_of(header)[-1:] == ["vol"] and all(map(str.isdigit, sample)):
        return any(word.startswith("impl") for word in words_of(header))  # or else the volume
    if role == "kind":
        sample = [text for text in sample if text.lower() not in _NO_OPTION]
    if role == "underlying" and (
        are_series_codes(sample) or re.fullmatch(_ANY_CODE, "".join(words_of(header)))
    ):
        return are_series_codes(sample)
    if role in ("underlying", "root"):
        # Many different codes with digits are contract symbols in a form that we do not know.
        codes = {text for text in sample if sum(map(str.isdigit, text)) >= 3}
        if len(codes) > max(len(sample) / 3, 2):
            return False
    is_suited = _SUITS.get(role, is_number)
    return bool(sample) and 2 * sum(bool(is_suited(text)) for text in sample) >= len(sample)
