"""Keys of a JSON document that are data, such as "calls", "2024-04-19" or "85.0"."""

import re
from functools import lru_cache

from cevjax.tables.cells import KINDS
from cevjax.tables.dates import readings
from cevjax.tables.formats.grid import cell_text
from cevjax.tables.formats.record_fields import (
    TICKER,
    Fields,
    names_contract,
    roles_of,
)
from cevjax.tables.numbers import is_number
from cevjax.tables.symbols import parse_symbol
from cevjax.tables.vocabulary import words_of

# Each key that is data, with what it is: "kind", "date", "number", "symbol", "ticker" or "label".
Keys = tuple[tuple[str, str], ...]


@lru_cache(maxsize=4096)
def key_meaning(key: str) -> tuple[str, str] | None:
    """What a key says about everything under it, if it is data and not a field's name."""
    if parse_symbol(key).kind:
        return "symbol", key
    if readings(key) and not (is_number(key) and float(key.replace(",", ".")) < 1e7):
        return "date", key
    if is_number(key):
        return "number", key
    if len(kinds := {KINDS[word] for word in words_of(key) if word in KINDS}) == 1:
        return "kind", kinds.pop()
    return ("ticker", key) if re.fullmatch(TICKER, key) and not roles_of(key) else None


def keys_with(keys: Keys, key: str, otherwise: tuple[str, str] | None = None) -> Keys:
    return (*keys, meaning) if (meaning := key_meaning(key) or otherwise) else keys


def is_side(keys: Keys) -> bool:
    return bool(keys) and keys[-1][0] == "kind"


def column_names(record: Fields, keys: Keys) -> list[str | None]:
    """The column that each key becomes; None where the record says the same itself."""

    def texts(role: str) -> list[str]:
        return [cell_text(value) for name, value in record.items() if role in roles_of(name)]

    has_own_symbol = any(parse_symbol(text).kind for text in texts("symbol"))
    codes = [*texts("symbol"), *(text for role, text in keys if role == "symbol")]
    expiries = [expiry for code in codes if (expiry := parse_symbol(code).expiry)]
    has_symbol = bool(expiries)
    expiries += [stamp for text in texts("expiry") for stamp in readings(text).values()]
    lacking = {
        "symbol": None if has_own_symbol else "contract symbol",
        "number": None if has_symbol or names_contract(record) else "strike",
        "kind": None if has_symbol or any(text.lower() in KINDS for text in texts("kind")) else "put/call",
        "ticker": None if has_symbol or texts("underlying") else "underlying symbol",
        "label": "key",
    }
    names: list[str | None] = []
    for role, text in reversed(keys):
        if role != "date":
            names.append(lacking.pop(role, None))
        elif not expiries:
            names.append("expiry")
            expiries += readings(text).values()
        else:
            is_expiry = any(
                abs(day - other).days <= 1 for day in readings(text).values() for other in expiries
            )
            names.append(None if is_expiry or any(map(readings, texts("date"))) else "snapshot date")
    return names[::-1]
