"""JSON, JSON Lines, and the dicts and lists that they parse to."""

import json
import re
from collections.abc import Mapping
from itertools import chain
from typing import Any

from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import Grid, cell_text, check_width, grid_of_rows, is_sequence
from cevjax.tables.formats.record_fields import TOO_DEEP, normal, roles_of
from cevjax.tables.formats.records import find_records
from cevjax.tables.formats.replies import paging_warnings, refuse_empty
from cevjax.tables.formats.sources import check_size

# Around the values there may be comments, a Markdown fence, and the separators of JSON sequences.
_BETWEEN = re.compile(r"(?:[\s\ufeff\x1e\x1a\x00]|(?://|#|```).*|/\*(?s:.*?)\*/)*+")
_START = re.compile(r"""\{\s*["'}]|\[\s*[{\[\]]""")


def _next_value(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def is_json(start: str) -> bool:
    """Whether a text starts as JSON does, and not as a header in brackets."""
    return bool(_START.match(start, _next_value(start, 0)))


def parse_json(text: str) -> Any:
    """The one value in `text`, or a list of them if several follow one another."""
    decoder, values, end = json.JSONDecoder(), [], 0
    try:
        while (start := _next_value(text, end)) < len(text):
            value, end = decoder.raw_decode(text, start)
            values.append(value)
    except RecursionError:
        raise TableError(TOO_DEEP) from None
    except ValueError as error:
        raise TableError(f"the file is not valid JSON, or is cut short: {error}") from None
    return values[0] if len(values) == 1 else values


def read_nested(document: Any, columns: Mapping[str, str] | None = None) -> Grid:
    """A row for each record. The header is line 0, so that a record's line is its number."""
    if is_sequence(document) and len(document) and _are_rows(document):
        return grid_of_rows((line, list(map(cell_text, row))) for line, row in enumerate(document, start=1))
    stand_ins = {
        str(key): f"<{name}>" for name, key in (columns or {}).items() if name not in roles_of(str(key))
    }
    records = find_records(_renamed(document, stand_ins) if stand_ins else document)
    refuse_empty(document, records[:100])
    if not records:
        raise TableError(f"found no records in the JSON, which starts with {str(document)[:200]}")
    names = list(dict.fromkeys(chain.from_iterable(records)))
    check_width(len(names), "the JSON")
    check_size(size=len(names) * len(records))
    typed_columns: set[int] = set()
    size = 0

    def row_of(record: dict[str, Any]) -> list[str]:
        nonlocal size
        values = [record.get(name, "") for name in names]
        typed_columns.update(column for column, value in enumerate(values) if isinstance(value, float))
        row = list(map(cell_text, values))
        # An enclosing field is repeated in every row, so the table may be far larger than the file.
        check_size(size=(size := size + sum(map(len, row))))
        return row

    grid = grid_of_rows(
        enumerate(chain([[_as_written(name, stand_ins) for name in names]], map(row_of, records)))
    )
    grid.typed_columns = typed_columns
    grid.warnings += paging_warnings(document)
    return grid


def _renamed(node: Any, stand_ins: dict[str, str], path: str = "", depth: int = 0) -> Any:
    """With the user's keys under their roles' names, by which the records are then found."""
    node = normal(node, depth)
    if isinstance(node, list):
        is_header = all(isinstance(item, str) for item in node) and len(stand_ins.keys() & set(node)) > 1
        return [stand_ins.get(x, x) if is_header else _renamed(x, stand_ins, "", depth + 1) for x in node]
    if not isinstance(node, dict):
        return node
    renamed = {}
    for key, value in node.items():
        inner = _renamed(value, stand_ins, f"{path}.{key}", depth + 1)
        names = (name for header, name in stand_ins.items() if f"{path}.{key}".endswith(f".{header}"))
        holds_records = isinstance(inner, dict) or (
            isinstance(inner, list) and inner and isinstance(inner[0], dict)
        )
        renamed[key if holds_records else next(names, key)] = inner
    return renamed


def _as_written(name: str, stand_ins: dict[str, str]) -> str:
    for header, stand_in in stand_ins.items():
        if name.endswith(stand_in):
            return f"underlying {header}" if name.startswith("underlying <") else header
    return name


def _are_rows(document: Any) -> bool:
    """Whether it is a list of lists of plain values, the header among them."""
    return all(isinstance(row, list | tuple) for row in document) and all(
        isinstance(cell, str | int | float | None) for cell in document[0]
    )
