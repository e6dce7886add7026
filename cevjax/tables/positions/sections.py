"""Finds the tables of positions in a statement, among its titles, trades and balances."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from cevjax.tables.cells import tidy
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.grid import Grid
from cevjax.tables.formats.reader import Source, read_grid
from cevjax.tables.positions.headers import ROLES, assign_roles, named_roles, names_positions
from cevjax.tables.positions.instruments import parse_instrument

_HOLDINGS = r"(?i)((long |short )?open )?(positions|holdings)"


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass
class Section:
    """A header and the lines under it. `prefix` is the section's name, where every line starts with it."""

    header: list[str]
    roles: set[str]
    prefix: str = ""
    lines: list[Line] = field(default_factory=list)
    columns: dict[str, list[int]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return max(place for place, name in enumerate(self.header) if name) + 1

    @property
    def is_of_trades(self) -> bool:
        return "trade" in self.roles and "value" not in self.roles


class Statement(NamedTuple):
    """The sections that hold positions, and every line that lies outside them."""

    grid: Grid
    sections: list[Section]
    other_lines: list[Line]
    notes: list[str]


def read_statement(source: Source, dialect: Dialect) -> Statement:
    chosen = {role: str(header) for role, header in (dialect.columns or {}).items()}
    if unknown := [role for role in chosen if role not in ROLES]:
        raise TableError(f"--column cannot map {unknown[0]!r}; the names are {', '.join(ROLES)}")

    def score(rows: list[list[str]]) -> int:
        named = (named_roles([cell.strip() for cell in row], chosen) for row in rows)
        return max((len(roles) + 10 * names_positions(roles) for roles in named), default=0)

    grid = read_grid(source, dialect, score)
    cells = pd.DataFrame({place: tidy(grid.cells[place]) for place in grid.cells}).to_numpy().tolist()
    lines = [Line(number, row) for number, row in zip(grid.cells.index, cells, strict=True) if any(row)]
    sections = _split(lines, chosen)
    held = [section for section in sections if names_positions(section.roles)]
    if not held:
        best = max(sections, key=lambda section: len(section.roles), default=None)
        lacking = "symbol" if best and "quantity" in best.roles else "quantity"
        raise TableError(
            f"found no table with a {lacking} column; positions need a quantity, and a symbol or the columns "
            f"underlying, kind, strike and expiry. Map a column with --column {lacking}=HEADER"
        )
    named = [section for section in held if re.fullmatch(_HOLDINGS, section.prefix)]
    kept = named or [section for section in held if not section.is_of_trades] or held
    for section in kept:
        section.columns = assign_roles(section.header, [line.cells for line in section.lines], chosen)
    for role, header in chosen.items():
        if not any(role in section.columns for section in kept):
            raise TableError(f"--column {role}={header}: no such column among {listed(kept[0].header, 30)}")
    if kept[0].is_of_trades and not named:
        grid.warnings.append("The table looks like trades. Each row was taken as a position that is open.")
    inside = {line.number for section in kept for line in section.lines}
    starts = [s.lines[0].number for s in held if s.lines and s.lines[0].number not in inside]
    notes = [f"Left out tables of trades and the like, from lines {listed(starts)}."] if starts else []
    return Statement(grid, kept, [line for line in lines if line.number not in inside], notes)


def _split(lines: list[Line], chosen: dict[str, str]) -> list[Section]:
    by_place = {role for role, header in chosen.items() if re.fullmatch(r"#\d+", header)}
    sections: list[Section] = []
    follows_break, last = True, 0
    for line in lines:
        cells, filled = line.cells, sum(map(bool, line.cells))
        roles = named_roles(cells, chosen) if filled > 1 else set()
        roles |= by_place if roles or (filled > 1 and not sections) else set()
        is_prefixed = len(cells) > 2 and cells[1].lower() == "header"
        # Another table's header stands apart, and a position whose numbers are all missing does not end one.
        is_other = len(roles) > 1 and filled > 2 and (follows_break or line.number > last + 1)
        if names_positions(roles) or is_prefixed or (is_other and not _names_contract(cells)):
            sections.append(Section(cells, roles, cells[0] if is_prefixed else ""))
        elif not sections and roles:
            sections.append(Section(cells, roles))
        elif sections and not (
            sections[-1].prefix and cells[0] in {s.prefix for s in sections} - {sections[-1].prefix, ""}
        ):
            sections[-1].lines.append(line)
        follows_break, last = filled == 1, line.number
    return sections


def _names_contract(cells: list[str]) -> bool:
    return any(parse_instrument(cell).kind for cell in cells if cell)
