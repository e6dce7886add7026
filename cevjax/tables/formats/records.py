"""Finds the contracts in nested dicts and lists, by shape, and gives each the fields that enclose it.

A record is a dict that names a contract, by a strike or a symbol, or that holds prices under a key which
does. Keys that are data, such as "calls", "2024-04-19" or "85.0", become fields where a record lacks them.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd

from cevjax.tables.cells import KINDS
from cevjax.tables.dates import readings
from cevjax.tables.errors import TableError
from cevjax.tables.formats.frames import with_index_as_columns
from cevjax.tables.formats.grid import cell_text, is_sequence
from cevjax.tables.formats.sources import check_size
from cevjax.tables.numbers import is_number
from cevjax.tables.symbols import parse_symbol
from cevjax.tables.vocabulary import meanings_of, words_of

MAX_DEPTH = 32
TOO_DEEP = f"the JSON is nested more than the limit of {MAX_DEPTH} deep"
_PRICES = {"bid", "ask", "price"}
_SCHEDULES = {"dividends", "exercise_times"}
# Inside these, a "price" or a "time" is not the quote's.
_OTHER_MATTERS = r"(?i)prev|prior|greek|trade|bar\b|underl|stock|change"
_CAPTIONS = ("headers", "labels", "captions")  # These map the fields' names to words for a display.
_TICKER = r"[$^_]?[A-Z][A-Z0-9.:/-]{0,11}"
_PLAIN = (str, int, float, type(None))

Fields = dict[str, Any]
# Each key that is data, with what it is: "kind", "date", "number", "symbol", "ticker" or "label".
Keys = tuple[tuple[str, str], ...]


class _Found(NamedTuple):
    """A record, the fields of the dicts around it, and the keys that lead to it."""

    own: Fields
    enclosing: Fields
    keys: Keys

    def fields(self) -> Fields:
        return self.own | {name: x for name, x in self.enclosing.items() if self.own.get(name) is None}

    def shape(self) -> tuple[str, ...]:
        return (*self.own, *(role for role, _ in self.keys))


def find_records(document: Any) -> list[Fields]:
    """Flat records in the document's order. If none names a contract, those of the longest list."""
    found = _walk(document, (), 0)
    check_size(rows=len(found))
    if not found:
        top = _normal(document, 0)
        around = _as_enclosing(_flattened(top, 0)) if isinstance(top, dict) else {}
        longest = max(_lists_in(top, 0), key=len, default=[])
        return [_Found(_flattened(item, 0), around, ()).fields() for item in longest]
    # By the first and the last of each shape, since a quote date may equal the first record's expiry.
    first, last = ({record.shape(): record for record in order} for order in (found[::-1], found))
    names = {
        shape: [one or other for one, other in zip(_key_names(record), _key_names(last[shape]), strict=True)]
        for shape, record in first.items()
    }
    return [
        record.fields()
        | {name: text for name, (_, text) in zip(names[record.shape()], record.keys, strict=True) if name}
        for record in found
    ]


@lru_cache(maxsize=4096)
def _roles(name: str) -> frozenset[str]:
    return frozenset(meaning.role for meaning in meanings_of(name))


def _normal(node: Any, depth: int) -> Any:
    """A plain value, a list, or a dict with text keys."""
    if isinstance(node, _PLAIN):
        return node
    if depth > MAX_DEPTH:
        raise TableError(TOO_DEEP)
    if isinstance(node, pd.DataFrame):
        return with_index_as_columns(node).to_dict("records")
    if hasattr(node, "_asdict"):
        node = node._asdict()
    if isinstance(node, Mapping):
        if "fmt" in node and isinstance(node.get("raw"), _PLAIN):  # a number and its display
            return node.get("raw")
        return {cell_text(key): value for key, value in node.items()}
    if isinstance(node, tuple) and len(node) == 2 and all(isinstance(x, pd.DataFrame) for x in node):
        return {"calls": node[0], "puts": node[1]}
    return list(node) if is_sequence(node) else node


@lru_cache(maxsize=4096)
def _key_meaning(key: str) -> tuple[str, str] | None:
    """What a key says about everything under it, if it is data and not a field's name."""
    if parse_symbol(key).kind:
        return "symbol", key
    if readings(key) and not (is_number(key) and float(key.replace(",", ".")) < 1e7):
        return "date", key
    if is_number(key):
        return "number", key
    if len(kinds := {KINDS[word] for word in words_of(key) if word in KINDS}) == 1:
        return "kind", kinds.pop()
    return ("ticker", key) if re.fullmatch(_TICKER, key) and not _roles(key) else None


def _paths(node: dict[str, Any], depth: int, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """(path, last name, value) for all that a dict and the dicts in it hold."""
    for key, value in node.items():
        value = _normal(value, depth + 1)
        if isinstance(value, dict) and key in _CAPTIONS:
            continue
        if isinstance(value, dict) and not _roles(key) & _SCHEDULES:
            yield from _paths(value, depth + 1, f"{prefix}{key}.")
        else:
            yield prefix, key, value


def _flattened(node: dict[str, Any], depth: int) -> Fields:
    """One level of fields. A nested one goes by its last name alone if that gives it a role no other has."""
    paths = list(_paths(node, depth))
    fields = {prefix + key: value for prefix, key, value in paths}
    if not any(prefix for prefix, _, _ in paths):
        return fields
    taken = {meanings_of(name)[0].role for name in fields if _roles(name)}
    short = {
        key: prefix + key
        for prefix, key, _ in reversed(paths)
        if _roles(key) and not _roles(prefix + key) and meanings_of(key)[0].role not in taken
        if key not in fields and not re.search(_OTHER_MATTERS, prefix)
    }
    names = {path: key for key, path in short.items()}
    return {names.get(path, path): value for path, value in fields.items()}


def _names_contract(fields: Fields) -> bool:
    return any(
        any(m.role == "strike" and (m.is_certain or _is_numeric(value)) for m in meanings_of(name))
        or ("symbol" in _roles(name) and isinstance(value, str) and parse_symbol(value).kind)
        for name, value in fields.items()
        if not isinstance(value, list | dict)
    )


def _is_numeric(value: Any) -> bool:
    return is_number(cell_text(value))


def _has_price(fields: Fields) -> bool:
    return any(_roles(name) & _PRICES for name in fields)


def _as_enclosing(fields: Fields) -> Fields:
    """Above the level of the contracts, a price or a ticker is the underlying's."""
    is_contract = _names_contract(fields)
    enclosing: Fields = {}
    for name, value in fields.items():
        if isinstance(value, list) and not _roles(name) & _SCHEDULES:
            continue
        whose = "underlying " + name.rpartition(".")[2]
        is_ticker = "underlying" in _roles(whose) and isinstance(value, str) and re.fullmatch(_TICKER, value)
        is_level = bool(_roles(whose) & {"spot", "spot_bid", "spot_ask"})
        is_clear = _roles(name) & {"spot", "spot_bid", "spot_ask"} or _roles(name) == {"underlying"}
        is_other = "." in name and re.search(_OTHER_MATTERS, name.rpartition(".")[0])
        is_renamed = (is_ticker or is_level) and not (is_contract or is_clear or is_other)
        enclosing.setdefault(whose if is_renamed else name, value)
    return enclosing


def _walk(node: Any, keys: Keys, depth: int) -> list[_Found]:
    node = _normal(node, depth)
    if isinstance(node, list):
        return _walk_list(node, keys, depth)
    return _walk_dict(node, keys, depth) if isinstance(node, dict) else []


def _walk_list(items: list[Any], keys: Keys, depth: int, *, is_table: bool = False) -> list[_Found]:
    check_size(rows=len(items))
    items = [_normal(item, depth + 1) for item in items]
    found = [_walk(item, keys, depth + 1) for item in items]
    if is_table or any(len(records) == 1 and not records[0].enclosing for records in found):
        # A faulty record keeps its place among the others.
        found = [
            [_Found(_flattened(item, depth), {}, keys)] if not records and isinstance(item, dict) else records
            for item, records in zip(items, found, strict=True)
        ]
    return list(chain.from_iterable(found))


def _walk_dict(node: dict[str, Any], keys: Keys, depth: int) -> list[_Found]:
    node = {key: _normal(value, depth + 1) for key, value in node.items()}
    plain = {key: value for key, value in node.items() if not isinstance(value, dict | list)}
    has_sides = any(_is_side(_keys_with((), key)) for key in node.keys() - plain.keys())
    is_whole = len(plain) == len(node) or (not has_sides and _names_contract(plain) and _has_price(plain))
    if not is_whole and (branches := _branches(node, keys, depth)):
        rest = _flattened({key: value for key, value in node.items() if key not in branches}, depth)
        return list(_enclosed(chain.from_iterable(branches.values()), _as_enclosing(rest)))
    fields = _flattened(node, depth)
    is_keyed = _is_side(keys) or any(role in ("number", "symbol") for role, _ in keys)
    return [_Found(fields, {}, keys)] if _names_contract(fields) or (is_keyed and _has_price(fields)) else []


def _branches(node: dict[str, Any], keys: Keys, depth: int) -> dict[str, list[_Found]]:
    """The records in a dict, by the keys that hold them."""
    if _is_indexed_columns(node):
        return _tables_in({key: list(column.values()) for key, column in node.items()}, keys, depth)
    labels, found = _labels_in(node), {}
    for key, value in node.items():
        if key in labels:
            found[key] = _walk_list([value], _keys_with(keys, key, ("label", key)), depth, is_table=True)
        elif _is_branch(key, value, depth):
            records = _walk(value, _keys_with(keys, key), depth + 1)
            found[key] = _by_expiry(records) if "expir" in key.lower() else records
    return {key: records for key, records in found.items() if records} or _tables_in(node, keys, depth)


def _by_expiry(records: list[_Found]) -> list[_Found]:
    """In a list of "expirations", the "date" of each is the expiry."""
    return [
        record._replace(enclosing={"expiry" if n == "date" else n: x for n, x in record.enclosing.items()})
        for record in records
    ]


def _keys_with(keys: Keys, key: str, otherwise: tuple[str, str] | None = None) -> Keys:
    return (*keys, meaning) if (meaning := _key_meaning(key) or otherwise) else keys


def _is_side(keys: Keys) -> bool:
    return bool(keys) and keys[-1][0] == "kind"


def _enclosed(records: Iterable[_Found], around: Fields) -> Iterator[_Found]:
    """The records with `around` behind their nearer enclosing fields. Neighbours share one dict."""
    nearer, merged = None, around
    for record in records:
        if record.enclosing is not nearer:
            nearer = record.enclosing
            merged = around | {name: value for name, value in nearer.items() if value is not None}
        yield record._replace(enclosing=merged)


def _is_branch(key: str, value: Any, depth: int) -> bool:
    """Whether `value` may hold several records, as opposed to more fields of its parent."""
    if not isinstance(value, list | dict) or _roles(key) & _SCHEDULES:
        return False
    if isinstance(value, list):
        return not all(isinstance(item, _PLAIN) for item in value)
    if _key_meaning(key):
        return True
    inner = {name: _normal(item, depth + 1) for name, item in value.items()}
    return (
        any(_is_branch(name, item, depth + 1) or _is_key_column(name, item) for name, item in inner.items())
        or _is_indexed_columns(inner)
        or bool(_labels_in(inner))
    )


def _is_key_column(name: str, values: Any) -> bool:
    return isinstance(values, list) and bool(values) and _names_contract({name: values[0]})


def _labels_in(node: dict[str, Any]) -> set[str]:
    """The keys of like records under names of the writer's choosing, if there are several."""
    inner = {key: value.keys() for key, value in node.items() if isinstance(value, dict)}
    first = (
        next((inner[key] for key in inner if _names_contract(node[key])), None) if len(inner) > 1 else None
    )
    alike = {key for key, names in inner.items() if first and 2 * len(names & first) >= len(names | first)}
    return alike if len(alike) > 1 else set()


def _is_indexed_columns(node: dict[str, Any]) -> bool:
    """Whether each field maps the same row labels to values, as pandas writes a frame by default."""
    first = next(iter(node.values()), None)
    return (
        isinstance(first, dict)
        and any(_roles(name) & {"strike", "symbol"} for name in node)
        and all(isinstance(column, dict) and column.keys() == first.keys() for column in node.values())
        and all(isinstance(value, _PLAIN) for value in first.values())
    )


def _tables_in(node: dict[str, Any], keys: Keys, depth: int) -> dict[str, list[_Found]]:
    """Records stored as a list for each field, or as a list of names and a list of rows, by the keys used."""

    def table(used: list[str], names: list[str], rows: Iterable[Any]) -> dict[str, list[_Found]]:
        records = _walk_list([dict(zip(names, row, strict=True)) for row in rows], keys, depth, is_table=True)
        return {key: [] for key in used} | {used[0]: records} if records else {}

    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    fields = [key for key in lists if _roles(key) - _SCHEDULES and not isinstance(lists[key][0], dict)]
    for key, values in lists.items():
        if _is_key_column(key, values) or (depth == 0 and key in fields):
            columns = {name: column for name, column in lists.items() if len(column) == len(values)}
            if uneven := [name for name in fields if name not in columns]:
                raise TableError(f"the lists {key!r} and {uneven[0]!r} differ in length")
            return table(list(columns), list(columns), zip(*columns.values(), strict=True))
        for other, rows in lists.items() if all(isinstance(name, str) for name in values) else ():
            if any(map(_roles, values)) and all(is_sequence(row) and len(row) == len(values) for row in rows):
                return table([key, other], values, rows)
    return {}


def _key_names(found: _Found) -> list[str | None]:
    """The column that each key becomes; None where the record says the same itself."""
    record = found.fields()

    def texts(role: str) -> list[str]:
        return [cell_text(value) for name, value in record.items() if role in _roles(name)]

    has_own_symbol = any(parse_symbol(text).kind for text in texts("symbol"))
    codes = [*texts("symbol"), *(text for role, text in found.keys if role == "symbol")]
    expiries = [expiry for code in codes if (expiry := parse_symbol(code).expiry)]
    has_symbol = bool(expiries)
    expiries += [stamp for text in texts("expiry") for stamp in readings(text).values()]
    lacking = {
        "symbol": None if has_own_symbol else "contract symbol",
        "number": None if has_symbol or _names_contract(record) else "strike",
        "kind": None if has_symbol or any(text.lower() in KINDS for text in texts("kind")) else "put/call",
        "ticker": None if has_symbol or texts("underlying") else "underlying symbol",
        "label": "key",
    }
    names: list[str | None] = []
    for role, text in reversed(found.keys):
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


def _lists_in(node: Any, depth: int) -> Iterator[list[dict[str, Any]]]:
    node = _normal(node, depth)
    children = [_normal(child, depth + 1) for child in (node.values() if isinstance(node, dict) else ())]
    if isinstance(node, list):
        children = [_normal(child, depth + 1) for child in node]
        yield [child for child in children if isinstance(child, dict)]
    for child in children:
        yield from _lists_in(child, depth + 1)
