"""A table of market moves, with a row for each scenario."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from cevjax.tables.cells import tidy
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.reader import Source, read_grid
from cevjax.tables.numbers import evident_mark, parse_numbers
from cevjax.tables.positions.instruments import key_of, names_by_key
from cevjax.tables.vocabulary import is_in_percent

_WORDS = dict.fromkeys(["spot", "return", "returns", "move"], "spot")
_WORDS |= dict.fromkeys(["volatility", "vol", "iv"], "volatility") | {"days": "days"}
_LARGEST_TYPICAL = 0.5  # A median move beyond this is a level, or a percentage without its sign.


def read_moves(source: Source, underlyings: Collection[str]) -> dict[str, dict[str, np.ndarray]]:
    """The arguments `spot`, `volatility` and `days` of a revaluation, each by underlying.

    A column such as `spot` serves every underlying, and one such as `XYZ` or `XYZ volatility` serves one.
    """
    names = names_by_key(underlyings)

    def score(rows: list[list[str]]) -> int:
        return max((sum(_meaning(cell, names) is not None for cell in row) for row in rows), default=0)

    grid = read_grid(source, Dialect(), score)
    cells = pd.DataFrame({place: tidy(grid.cells[place]) for place in grid.cells})
    top = int(np.argmax([score([row]) for row in cells.head(30).to_numpy().tolist()]))
    header, body = cells.iloc[top].tolist(), cells.iloc[top + 1 :]
    if any(name.lower() in ("underlying", "ticker", "symbol") for name in header):
        raise TableError("the moves need a row for each scenario, and a column for each underlying")
    meanings = {place: meaning for place, name in enumerate(header) if (meaning := _meaning(name, names))}
    body = body[(body[list(meanings)] != "").any(axis=1)]
    columns: dict[tuple[str, str], np.ndarray] = {}
    for place, meaning in meanings.items():
        if meaning in columns:
            raise TableError(f"two columns of the moves give the {' of '.join(filter(None, meaning))}")
        mark = "." if place in grid.typed_columns else evident_mark(body[place]) or "."
        columns[meaning] = _numbers(body[place], header[place], mark, meaning[0])
    if lacking := [name for name in underlyings if not {("spot", name), ("spot", "")} & set(columns)]:
        raise TableError(
            f"the moves have no column for {listed(lacking)}; head one with each ticker, or 'spot' for all"
        )
    if body.empty:
        raise TableError("the table of moves has no rows")
    still = np.zeros(len(body))
    return {
        what: {name: columns.get((what, name), columns.get((what, ""), still)) for name in underlyings}
        for what in dict.fromkeys(what for what, _ in columns)
    }


def _meaning(header: str, names: dict[str, str]) -> tuple[str, str] | None:
    """What a column moves, and for which underlying: blank for all."""
    if key_of(header) in names:
        return "spot", names[key_of(header)]
    words = re.findall(r"[^\s_:,()%]+", header)
    what = [_WORDS[word.lower()] for word in words if word.lower() in _WORDS]
    rest = key_of("".join(word for word in words if word.lower() not in (*_WORDS, "change", "pct")))
    if rest in names or (what and not rest):
        return ("volatility" if "volatility" in what else next(iter(what), "spot")), names.get(rest, "")
    return None


def _numbers(cells: pd.Series, header: str, mark: str, what: str) -> np.ndarray:
    written = cells.str.removesuffix("%") + "%" if is_in_percent(header) else cells
    values = parse_numbers(written, mark, percent=True)
    if not (is_number := np.isfinite(values)).all():
        line = is_number.idxmin()
        raise TableError(f"line {line} of the moves: {header} is {cells[line][:40]!r}; expected a number")
    if what != "days" and (typical := values.abs().median()) > _LARGEST_TYPICAL:
        raise TableError(
            f"the moves under {header!r} are typically {typical:g}; give changes, as 0.02 or 2%, not levels"
        )
    return values.to_numpy()
