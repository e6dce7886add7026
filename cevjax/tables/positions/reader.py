"""Reads positions. One that cannot be read gets a fault and keeps its place."""

import datetime as dt
import re
from dataclasses import dataclass, fields
from itertools import pairwise
from math import isnan

import pandas as pd

from cevjax.tables.dates import STAMP, Calendar, find_dates, fold, readings
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.reader import Source
from cevjax.tables.numbers import evident_mark, two_way_cells
from cevjax.tables.positions.dating import statement_date
from cevjax.tables.positions.instruments import is_ticker, key_of, parse_instrument
from cevjax.tables.positions.rows import OPTIONS, Entry, Row
from cevjax.tables.positions.sections import Section, Statement, read_statement
from cevjax.tables.underlyings import ticker

_NUMBERS = ("quantity", "price", "value", "strike", "spot", "bid", "ask", "maturity", "multiplier")
_HELD = (*OPTIONS, "share", "future", "")


@dataclass(frozen=True, eq=False)
class Positions:
    """What a file holds.

    Attributes:
        rows: By line, the fields of `Entry`. What the file does not say is NaN or blank.
        date: The day of the marks, if the file tells.
        cash: By currency, which is blank where the file names none.
    """

    rows: pd.DataFrame
    date: dt.date | None
    cash: dict[str, float]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_positions(source: Source, dialect: Dialect, *, needs_date: bool = True) -> Positions:
    """Read a path, a file object, a DataFrame or parsed JSON. Without `needs_date`, no date is looked for."""
    statement = read_statement(source, dialect)
    grid, notes = statement.grid, list(statement.notes)
    calendar = Calendar(dialect.date_order, counts_from_1904=grid.counts_from_1904)
    marks = _decimal_marks(statement, dialect)
    for section in statement.sections:
        calendar.learn(set(_cells(section, "expiry")))
    entries = [entry for section in statement.sections for entry in _entries(section, marks, calendar)]
    _mark_repeats(entries)
    held = [entry for entry in entries if entry.kind in _HELD]
    if not held:
        raise TableError("the table holds no position")
    spellings: dict[str, str] = {}
    for entry in sorted(held, key=lambda entry: entry.kind in OPTIONS):
        entry.underlying = spellings.setdefault(key_of(entry.underlying), ticker(entry.underlying))
    for kind, label in {"total": "totals", "lot": "lots that repeat a position", "remark": "text"}.items():
        if lines := [entry.line for entry in entries if entry.kind == kind]:
            notes.append(f"Left out {label}, on line{'s' * (len(lines) > 1)} {listed(lines)}.")
    cash: dict[str, float] = {}
    for entry in entries:
        if entry.kind == "cash" and not isnan(entry.value):
            cash[entry.currency] = cash.get(entry.currency, 0.0) + entry.value
    date, origin = _date(statement, entries, calendar) if needs_date else (None, "")
    notes += [f"The positions are of {date}, by {origin}; --date sets it."] if date else []
    names = [field.name for field in fields(Entry) if field.name != "is_lot"]
    rows = pd.DataFrame({name: [getattr(entry, name) for entry in held] for name in names}).set_index("line")
    rows["expiry"] = pd.to_datetime(rows["expiry"]).astype(STAMP)
    return Positions(rows, date, cash, tuple(notes), tuple(grid.warnings))


def _cells(section: Section, *roles: str) -> list[str]:
    places = [place for role in roles for place in section.columns.get(role, ())]
    return [line.cells[place] for line in section.lines for place in places if line.cells[place]]


def _decimal_marks(statement: Statement, dialect: Dialect) -> dict[int, str]:
    """Each column's. A file has one, but for the columns that its format stored as numbers."""
    grid = statement.grid
    cells = pd.Series([cell for s in statement.sections for cell in _cells(s, *_NUMBERS)], dtype="str")
    mark = dialect.decimal or evident_mark(cells) or grid.usual_mark
    if mark is None and not (doubtful := two_way_cells(cells)).empty:
        raise TableError(
            f"cannot tell whether {doubtful.iloc[0]!r} has a decimal mark or a thousands separator; "
            "pass --decimal . or --decimal ,"
        )
    return {
        place: "." if place in grid.typed_columns else mark or "." for place in range(grid.cells.shape[1])
    }


def _entries(section: Section, marks: dict[int, str], calendar: Calendar) -> list[Entry]:
    """Where options are written without their ticker, a row with a ticker heads those below it."""
    contracts = map(parse_instrument, _cells(section, "symbol", "description"))
    has_headings = any(contract.kind and not contract.root for contract in contracts)
    entries: list[Entry] = []
    heading = None
    for line in section.lines:
        row = Row(section, line, marks, calendar)
        entry = row.read(heading.underlying if heading else "")
        if is_ticker(row.text("symbol")) or entry.kind == "heading":
            # A long number is an account's or a bond's.
            is_heading = entry.kind == "heading" or (has_headings and entry.kind in ("share", "future"))
            heading = entry if is_heading and not re.search(r"\d{5}", entry.underlying) else None
        elif heading and entry.kind == heading.kind and entry.quantity == heading.quantity:
            heading.kind = "heading"  # It sums up the shares that follow under their full name.
        elif entry.kind in ("cash", "total", "remark"):
            heading = None
        entries.append(entry)
    for entry, below in pairwise([*entries, Entry(0)]):
        if entry.kind == "heading" and entry.underlying != below.underlying:  # It heads nothing.
            is_held = not isnan(entry.value) and not entry.underlying.isdigit()
            entry.kind, entry.fault = "" if is_held else "remark", "the quantity is missing"
    return entries


def _mark_repeats(entries: list[Entry]) -> None:
    """A lot counts only if no row sums up its position."""
    summed = {entry.name for entry in entries if not entry.is_lot and entry.kind in _HELD}
    for entry in entries:
        if entry.is_lot and (entry.name in summed or not entry.name):
            entry.kind = "lot"


def _date(statement: Statement, entries: list[Entry], calendar: Calendar) -> tuple[dt.date | None, str]:
    remarks = {entry.line for entry in entries if entry.kind in ("remark", "heading", "lot")}
    inner = [line for section in statement.sections for line in section.lines if line.number in remarks]
    titles = sorted(line for line in statement.other_lines + inner if sum(map(bool, line.cells)) <= 4)
    for section in statement.sections:  # Symbols show how the broker writes dates.
        for text in _cells(section, "symbol", "description")[:200]:
            if expiry := parse_instrument(text).expiry:
                for written in find_dates(fold(text)):
                    calendar.learn_that(written[0], dt.datetime.combine(expiry, dt.time()))
    for line in statement.other_lines[:500]:  # So may its trades.
        for written in find_dates(fold(" ".join(line.cells))):
            if len(days := {day for order, day in readings(written[0]).items() if order != "ymd"}) == 1:
                calendar.learn_that(written[0], days.pop())
    stated = {cell for section in statement.sections for cell in _cells(section, "date")}
    return statement_date(stated, titles, statement.grid.name, entries, calendar)
