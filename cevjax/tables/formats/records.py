"""Finds the contracts in nested dicts and lists, by shape, and gives each the fields that enclose it.

A record is a dict that names a contract, by a strike or a symbol, or that holds prices under a key which
does. Keys that are data become fields where a record lacks them.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import is_sequence
from cevjax.tables.formats.record_fields import (
    PLAIN,
    SCHEDULES,
    Fields,
    as_enclosing,
    flattened,
    has_price,
    names_contract,
    normal,
    roles_of,
)
from cevjax.tables.formats.record_keys import Keys, column_names, is_side, key_meaning, keys_with
from cevjax.tables.formats.sources import check_size


class _Found(NamedTuple):
    """A record, the fields of the dicts around it, and the keys that lead to it."""

    own: Fields
    enclosing: Fields
    keys: Keys

    def fields(self) -> Fields:
        return self.own | {name: x for name, x in self.enclosing.items() if self.own.get(name) is None}

    def shape(self) -> tuple[str, ...]:
        return (*self.own, *(role for role, _ in self.keys))

    def key_names(self) -> list[str | None]:
        return column_names(self.fields(), self.keys)


def find_records(document: Any) -> list[Fields]:
    """Flat records in the document's order. If none names a contract, those of the longest list."""
    found = _walk(document, (), 0)
    check_size(rows=len(found))
    if not found:
        top = normal(document, 0)
        around = as_enclosing(flattened(top, 0)) if isinstance(top, dict) else {}
        longest = max(_lists_in(top, 0), key=len, default=[])
        return [_Found(flattened(item, 0), around, ()).fields() for item in longest]
    # By the first and the last of each shape, since a quote date may equal the first record's expiry.
    first, last = ({record.shape(): record for record in order} for order in (found[::-1], found))
    names = {
        shape: [one or other for one, other in zip(record.key_names(), last[shape].key_names(), strict=True)]
        for shape, record in first.items()
    }
    return [
        record.fields()
        | {name: text for name, (_, text) in zip(names[record.shape()], record.keys, strict=True) if name}
        for record in found
    ]


def _walk(node: Any, keys: Keys, depth: int) -> list[_Found]:
    node = normal(node, depth)
    if isinstance(node, list):
        return _walk_list(node, keys, depth)
    return _walk_dict(node, keys, depth) if isinstance(node, dict) else []


def _walk_list(items: list[Any], keys: Keys, depth: int, *, is_table: bool = False) -> list[_Found]:
    check_size(rows=len(items))
    items = [normal(item, depth + 1) for item in items]
    found = [_walk(item, keys, depth + 1) for item in items]
    if is_table or any(len(records) == 1 and not records[0].enclosing for records in found):
        # A faulty record keeps its place among the others.
        found = [
            [_Found(flattened(item, depth), {}, keys)] if not records and isinstance(item, dict) else records
            for item, records in zip(items, found, strict=True)
        ]
    return list(chain.from_iterable(found))


def _walk_dict(node: dict[str, Any], keys: Keys, depth: int) -> list[_Found]:
    node = {key: normal(value, depth + 1) for key, value in node.items()}
    plain = {key: value for key, value in node.items() if not isinstance(value, dict | list)}
    has_sides = any(is_side(keys_with((), key)) for key in node.keys() - plain.keys())
    is_whole = len(plain) == len(node) or (not has_sides and names_contract(plain) and has_price(plain))
    if not is_whole and (branches := _branches(node, keys, depth)):
        rest = flattened({key: value for key, value in node.items() if key not in branches}, depth)
        return list(_enclosed(chain.from_iterable(branches.values()), as_enclosing(rest)))
    fields = flattened(node, depth)
    is_keyed = is_side(keys) or any(role in ("number", "symbol") for role, _ in keys)
    return [_Found(fields, {}, keys)] if names_contract(fields) or (is_keyed and has_price(fields)) else []


def _branches(node: dict[str, Any], keys: Keys, depth: int) -> dict[str, list[_Found]]:
    """The records in a dict, by the keys that hold them."""
    if _is_indexed_columns(node):
        return _tables_in({key: list(column.values()) for key, column in node.items()}, keys, depth)
    labels, found = _labels_in(node), {}
    for key, value in node.items():
        if key in labels:
            found[key] = _walk_list([value], keys_with(keys, key, ("label", key)), depth, is_table=True)
        elif _is_branch(key, value, depth):
            records = _walk(value, keys_with(keys, key), depth + 1)
            found[key] = _by_expiry(records) if "expir" in key.lower() else records
    return {key: records for key, records in found.items() if records} or _tables_in(node, keys, depth)


def _by_expiry(records: list[_Found]) -> list[_Found]:
    """In a list of "expirations", the "date" of each is the expiry."""
    return [
        record._replace(enclosing={"expiry" if n == "date" else n: x for n, x in record.enclosing.items()})
        for record in records
    ]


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
    if not isinstance(value, list | dict) or roles_of(key) & SCHEDULES:
        return False
    if isinstance(value, list):
        return not all(isinstance(item, PLAIN) for item in value)
    if key_meaning(key):
        return True
    inner = {name: normal(item, depth + 1) for name, item in value.items()}
    return (
        any(_is_branch(name, item, depth + 1) or _is_key_column(name, item) for name, item in inner.items())
        or _is_indexed_columns(inner)
        or bool(_labels_in(inner))
    )


def _is_key_column(name: str, values: Any) -> bool:
    return isinstance(values, list) and bool(values) and names_contract({name: values[0]})


def _labels_in(node: dict[str, Any]) -> set[str]:
    """The keys of like records under names of the writer's choosing, if there are several."""
    inner = {key: value.keys() for key, value in node.items() if isinstance(value, dict)}
    first = next((inner[key] for key in inner if names_contract(node[key])), None) if len(inner) > 1 else None
    alike = {key for key, names in inner.items() if first and 2 * len(names & first) >= len(names | first)}
    return alike if len(alike) > 1 else set()


def _is_indexed_columns(node: dict[str, Any]) -> bool:
    """Whether each field maps the same row labels to values, as pandas writes a frame by default."""
    first = next(iter(node.values()), None)
    return (
        isinstance(first, dict)
        and any(roles_of(name) & {"strike", "symbol"} for name in node)
        and all(isinstance(column, dict) and column.keys() == first.keys() for column in node.values())
        and all(isinstance(value, PLAIN) for value in first.values())
    )


def _tables_in(node: dict[str, Any], keys: Keys, depth: int) -> dict[str, list[_Found]]:
    """Records stored as a list for each field, or as a list of names and a list of rows, by the keys used."""

    def table(used: list[str], names: list[str], rows: Iterable[Any]) -> dict[str, list[_Found]]:
        records = _walk_list([dict(zip(names, row, strict=True)) for row in rows], keys, depth, is_table=True)
        return {key: [] for key in used} | {used[0]: records} if records else {}

    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    fields = [key for key in lists if roles_of(key) - SCHEDULES and not isinstance(lists[key][0], dict)]
    for key, values in lists.items():
        if _is_key_column(key, values) or (depth == 0 and key in fields):
            columns = {name: column for name, column in lists.items() if len(column) == len(values)}
            if uneven := [name for name in fields if name not in columns]:
                raise TableError(f"the lists {key!r} and {uneven[0]!r} differ in length")
            return table(list(columns), list(columns), zip(*columns.values(), strict=True))
        for other, rows in lists.items() if all(isinstance(name, str) for name in values) else ():
            if any(map(roles_of, values)) and all(
                is_sequence(row) and len(row) == len(values) for row in rows
            ):
                return table([key, other], values, rows)
    return {}


def _lists_in(node: Any, depth: int) -> Iterator[list[dict[str, Any]]]:
    node = normal(node, depth)
    children = [normal(child, depth + 1) for child in (node.values() if isinstance(node, dict) else ())]
    if isinstance(node, list):
        children = [normal(child, depth + 1) for child in node]
        yield [child for child in children if isinstance(child, dict)]
    for child in children:
        yield from _lists_in(child, depth + 1)
