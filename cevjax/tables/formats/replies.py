"""What a vendor's JSON reply says about itself: that more pages follow, or that it holds nothing."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from cevjax.tables.errors import TableError
from cevjax.tables.formats.record_fields import PLAIN, Fields, has_price, names_contract
from cevjax.tables.vocabulary import words_of

_NEXT = {"next", "nexturl", "nextlink", "nextpage", "nextpageurl", "nextpagetoken", "nexttoken", "nextcursor"}
_NEXT |= {"nextpagecursor", "hasmore", "hasnext", "hasnextpage"}
_TRUNCATED = {"ischaintruncated", "istruncated", "truncated"}
_CONTRACTS = {"calls", "puts", "options", "callexpdatemap", "putexpdatemap", "snapshots"}
_MOST_KEYS = 200  # A longer dict or list holds records, not the reply's own fields.


def _fields(node: Any, depth: int) -> Iterator[tuple[str, str, Any]]:
    """(plain name, key, value) for the fields in the top levels of a reply."""
    if isinstance(node, tuple) and any(isinstance(item, pd.DataFrame) for item in node):
        node = dict(zip(("calls", "puts"), node, strict=False))
    node = node._asdict() if hasattr(node, "_asdict") else node
    if depth and isinstance(node, Mapping | list | tuple) and len(node) <= _MOST_KEYS:
        for key, value in node.items() if isinstance(node, Mapping) else (("", item) for item in node):
            yield "".join(words_of(str(key))), str(key), value
            yield from _fields(value, depth - 1)


def _flag(page: Any, names: set[str]) -> str | None:
    """The key of one of these fields, if it is set."""
    flags = ((key, x) for name, key, x in _fields(page, 2) if name in names and isinstance(x, PLAIN))
    return next((key for key, x in flags if str(x).lower() not in ("", "none", "false", "0", "nan")), None)


def paging_warnings(document: Any) -> list[str]:
    """For a reply, or a list of replies, that is only a part of what was asked for."""
    pages = document if isinstance(document, list | tuple) else [document]
    if pages and all(_flag(page, _NEXT) for page in pages):
        return [
            f"The reply's {_flag(pages[0], _NEXT)} says that more pages follow, so contracts are missing. "
            "Pass all the pages: as a list, or one after another in one file."
        ]
    if key := next(filter(None, (_flag(page, _TRUNCATED) for page in pages[:_MOST_KEYS])), None):
        return [
            f"The reply's {key} says that it was cut short, so contracts are missing. "
            "Ask for it in parts, and pass them as a list."
        ]
    return []


def refuse_empty(document: Any, records: list[Fields]) -> None:
    """Refuse a reply whose lists of contracts are all empty."""
    filled = ({name: x for name, x in record.items() if isinstance(x, PLAIN)} for record in records)
    if any(names_contract(record) and has_price(record) for record in filled):
        return
    names = _CONTRACTS | (set() if any(map(names_contract, records)) else {"result", "results", "data"})
    lists = [(key, x) for name, key, x in _fields(document, 7) if name in names]
    sides = [(key, x) for key, x in lists if key.lower() in ("calls", "puts")]
    inner = sides or [(key, x) for key, x in lists if "".join(words_of(key)) in _CONTRACTS] or lists
    if inner and all(x is None or (hasattr(x, "__len__") and not len(x)) for _, x in inner):
        raise TableError(
            f"the reply holds no contracts: its {inner[0][0]!r} is empty. The ticker may have no options, "
            "or none for that expiry"
        )
