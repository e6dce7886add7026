"""One dict of a JSON document as flat fields, and what they say."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import pandas as pd

from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import cell_text, is_sequence, with_index_as_columns
from cevjax.tables.numbers import is_number
from cevjax.tables.symbols import parse_symbol
from cevjax.tables.vocabulary import meanings_of

MAX_DEPTH = 32
TOO_DEEP = f"the JSON is nested more than the limit of {MAX_DEPTH} deep"
_PRICES = {"bid", "ask", "price"}
SCHEDULES = {"dividends", "exercise_times"}
# Inside these, a "price" or a "time" is not the quote's.
_OTHER_MATTERS = r"(?i)prev|prior|greek|trade|bar\b|underl|stock|change"
_CAPTIONS = ("headers", "labels", "captions")  # These map the fields' names to words for a display.
TICKER = r"[$^_]?[A-Z][A-Z0-9.:/-]{0,11}"
PLAIN = (str, int, float, type(None))

Fields = dict[str, Any]


@lru_cache(maxsize=4096)
def roles_of(name: str) -> frozenset[str]:
    return frozenset(meaning.role for meaning in meanings_of(name))


def normal(node: Any, depth: int) -> Any:
    """A plain value, a list, or a dict with text keys."""
    if isinstance(node, PLAIN):
        return node
    if depth > MAX_DEPTH:
        raise TableError(TOO_DEEP)
    if isinstance(node, pd.DataFrame):
        return with_index_as_columns(node).to_dict("records")
    if hasattr(node, "_asdict"):
        node = node._asdict()
    if isinstance(node, Mapping):
        if "fmt" in node and isinstance(node.get("raw"), PLAIN):  # a number and its display
            return node.get("raw")
        return {cell_text(key): value for key, value in node.items()}
    if isinstance(node, tuple) and len(node) == 2 and all(isinstance(x, pd.DataFrame) for x in node):
        return {"calls": node[0], "puts": node[1]}
    return list(node) if is_sequence(node) else node


def _paths(node: dict[str, Any], depth: int, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """(path, last name, value) for all that a dict and the dicts in it hold."""
    for key, value in node.items():
        value = normal(value, depth + 1)
        if isinstance(value, dict) and key in _CAPTIONS:
            continue
        if isinstance(value, dict) and not roles_of(key) & SCHEDULES:
            yield from _paths(value, depth + 1, f"{prefix}{key}.")
        else:
            yield prefix, key, value


def flattened(node: dict[str, Any], depth: int) -> Fields:
    """One level of fields. A nested one goes by its last name alone if that gives it a role no other has."""
    paths = list(_paths(node, depth))
    fields = {prefix + key: value for prefix, key, value in paths}
    if not any(prefix for prefix, _, _ in paths):
        return fields
    taken = {meanings_of(name)[0].role for name in fields if roles_of(name)}
    short = {
        key: prefix + key
        for prefix, key, _ in reversed(paths)
        if roles_of(key) and not roles_of(prefix + key) and meanings_of(key)[0].role not in taken
        if key not in fields and not re.search(_OTHER_MATTERS, prefix)
    }
    names = {path: key for key, path in short.items()}
    return {names.get(path, path): value for path, value in fields.items()}


def names_contract(fields: Fields) -> bool:
    return any(
        any(m.role == "strike" and (m.is_certain or _is_numeric(value)) for m in meanings_of(name))
        or ("symbol" in roles_of(name) and isinstance(value, str) and parse_symbol(value).kind)
        for name, value in fields.items()
        if not isinstance(value, list | dict)
    )


def _is_numeric(value: Any) -> bool:
    return is_number(cell_text(value))


def has_price(fields: Fields) -> bool:
    return any(roles_of(name) & _PRICES for name in fields)


def as_enclosing(fields: Fields) -> Fields:
    """Above the level of the contracts, a price or a ticker is the underlying's."""
    is_contract = names_contract(fields)
    enclosing: Fields = {}
    for name, value in fields.items():
        if isinstance(value, list) and not roles_of(name) & SCHEDULES:
            continue
        whose = "underlying " + name.rpartition(".")[2]
        is_ticker = "underlying" in roles_of(whose) and isinstance(value, str) and re.fullmatch(TICKER, value)
        is_level = bool(roles_of(whose) & {"spot", "spot_bid", "spot_ask"})
        is_clear = roles_of(name) & {"spot", "spot_bid", "spot_ask"} or roles_of(name) == {"underlying"}
        is_other = "." in name and re.search(_OTHER_MATTERS, name.rpartition(".")[0])
        is_renamed = (is_ticker or is_level) and not (is_contract or is_clear or is_other)
        enclosing.setdefault(whose if is_renamed else name, value)
    return enclosing
