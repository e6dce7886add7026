"""Gives a book the checks of units that a chain gets."""

import pandas as pd

from cevjax.tables.books.columns import Columns
from cevjax.tables.chains import units
from cevjax.tables.chains.parity import parity_slope
from cevjax.tables.errors import TableError

_FEW_ROWS = 8  # below which a slope says little


def settle_strikes(fields: pd.DataFrame, spots: pd.Series, columns: Columns, *, is_listed: bool) -> None:
    """Divide strikes that are written times 1000. Those of made-up contracts only get a warning."""
    is_written = fields["strike"].notna() & (spots > 0) & ~columns.symbols["is_occ"]
    ratios = (fields["strike"] / spots)[is_written]
    if ratios.empty or not {"strike", "symbol"} & set(columns.used) or ratios.min() < units.FAR:
        return
    if is_listed and units.is_thousandfold(ratios.median()):
        fields.loc[is_written, "strike"] /= 1000
        columns.table.notes.append(units.THOUSANDTHS_NOTE)
    else:
        columns.table.warnings.append(f"Every strike is over {units.FAR} times its spot; {units.SCALES}.")


def settle_prices(
    fields: pd.DataFrame, spots: pd.Series, columns: Columns, is_coin: pd.Series, *, is_scaled: bool
) -> None:
    """Convert prices in coins, and refuse those that put-call parity shows to be in another unit.

    Where the user has given a scale, that stands, with a warning.
    """
    table = columns.table
    # Only coins of a high price have premiums in the coin, and there one in dollars is seldom this small.
    may_be = is_coin & (spots > 200) & ~table.text(columns.used.get("symbol")).str.contains("USD[CT]")
    in_coins = may_be & (
        fields["price"].where(may_be).groupby(fields["underlying"]).transform("median") < 0.5
    )
    if in_coins.any():
        fields.loc[in_coins, "price"] *= spots
        table.warnings.append(
            f"{in_coins.sum()} prices are fractions of the underlying and were multiplied by the spot; "
            "--price-scale 1 keeps them."
        )
    rows = fields.assign(spot=spots, bid=fields["price"], ask=fields["price"])
    rows = rows[(columns.faults == "") & (rows["price"] > 0) & rows["strike"].notna()].head(5000)
    rows["maturity"] = rows.groupby(["underlying", "spot", "maturity"], dropna=False).ngroup()
    rows = rows.drop_duplicates(["kind", "strike", "maturity"], keep=False)
    is_paired = rows.duplicated(["strike", "maturity"], keep=False)
    if is_paired.sum() < _FEW_ROWS or (slope := parity_slope(rows[is_paired])) is None:
        return
    if units.is_near(slope, -1):
        raise TableError(f"{units.SWAPPED}; correct the labels")
    if fault := units.parity_fault(slope):
        units.refuse_or_warn(None if is_scaled else slope, fault, table)
