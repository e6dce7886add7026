"""What the user should know about how a book's columns were read."""

import difflib
from collections.abc import Mapping

import pandas as pd

from cevjax.tables.errors import listed
from cevjax.tables.table import Column, Table
from cevjax.tables.vocabulary import is_in_percent, words_of

OPTIONAL = ("exercise", "dividends", "dividend_yield", "reference_spot", "exercise_times")
_LOOKS_LIKE_PERCENT = {"rate": 0.3, "dividend_yield": 0.3, "sigma": 3.0}


def remark_on_columns(table: Table, used: Mapping[str, Column], fields: pd.DataFrame) -> None:
    """Say what was read under another name, what seems to be in other units, and what was passed over."""
    if renamed := [
        f"{c.header!r} as {role}" for role, c in used.items() if "_".join(words_of(c.header)) != role
    ]:
        table.notes.append(f"Read {listed(renamed, most=20)}.")
    for name, limit in _LOOKS_LIKE_PERCENT.items():
        if name not in fields or (name in used and is_in_percent(used[name].header)):
            continue
        is_bare = ~table.text(used.get(name))[fields.index].str.endswith("%")
        if not (large := fields.loc[is_bare & (fields[name].abs() > limit), name]).empty:
            value = large.iloc[0]
            table.warnings.append(
                f"{name} looks like a percentage in {len(large)} of {len(fields)} rows: {value:g} on line "
                f"{large.index[0]} means {100 * value:g}%. For {value:g}%, write {value / 100:g}."
            )
    years = fields["maturity"].dropna()
    if "maturity" in used and not used["maturity"].is_chosen and years.max() > 20 and (years % 1 == 0).all():
        table.warnings.append(
            f"Maturities are in years. If they are days, pass --column 'days={used['maturity'].header}'."
        )
    taken = {column.position for column in used.values()}
    for position, header in enumerate(table.headers):
        name = "_".join(words_of(header))
        near = difflib.get_close_matches(name, OPTIONAL, cutoff=0.75)
        near += ["dividend_yield", "dividends"] if name.startswith("div") or "yield" in name else []
        if (
            position not in taken
            and near
            and not set(near) & set(used)
            and (table.rows[position] != "").any()
        ):
            table.warnings.append(
                f"Column {header!r} is not used; if it is the {near[0]}, pass --column '{near[0]}={header}'."
            )
