"""JSON, JSON Lines, and the dicts and lists that they parse to."""

import json
import re
from itertools import chain
from typing import Any

from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import Grid, cell_text, check_width, grid_of_rows, is_sequence
from cevjax.tables.formats.record_fields import TOO_DEEP
from cevjax.tables.formats.records import find_records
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


def read_nested(document: Any) -> Grid:
    """A row for each record. The header is line 0, so that a record's line is its number."""
    if is_sequence(document) and len(document) and _are_rows(document):
        return grid_of_rows((line, list(map(cell_text, row))) for line, row in enumerate(document, start=1))
    records = find_records(document)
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

    grid = grid_of_rows(enumerate(chain([names], map(row_of, records))))
    grid.typed_columns = typed_columns
    return grid


def _are_rows(document: Any) -> bool:
    """Whether it is a list of lists of plain values, the header among them."""
    return all(isinstance(row, list | tuple) for row in document) and all(
        isinstance(cell, str | int | float | None) for cell in document[0]
    )
