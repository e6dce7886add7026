"""Picks one underlying and its standard contracts, and says how they are exercised and settled."""

import pandas as pd

from cevjax.tables import underlyings
from cevjax.tables.cells import EXERCISES, SETTLEMENTS, map_distinct, read_words
from cevjax.tables.errors import TableError, listed
from cevjax.tables.table import Table
from cevjax.tables.underlyings import ticker, tickers, unadjusted

_FALSE = ("", "0", "0.0", "false", "no", "n", "f")


def _written_roots(quotes: pd.DataFrame) -> pd.Series:
    return quotes["symbol_root"].mask(quotes["symbol_root"] == "", quotes["root"])


def _roots(quotes: pd.DataFrame) -> pd.Series:
    return map_distinct(_written_roots(quotes), ticker, "str")


def underlying_names(quotes: pd.DataFrame) -> pd.Series:
    """Each quote's underlying, by its column or else its root; blank if neither says."""
    names = tickers(quotes["underlying_text"])
    names = names if (names != "").any() else _roots(quotes)
    return unadjusted(names, set(names.unique()))


def one_spot_for_many(names: pd.Series) -> TableError:
    found = listed(names[names != ""].unique())
    return TableError(f"one --spot cannot serve {found}; choose one with --underlying, or leave it out")


def choose_underlying(quotes: pd.DataFrame, wanted: str | None, table: Table) -> tuple[str | None, pd.Series]:
    """The underlying, by default the one with most quotes, and which quotes are on another."""
    roots, names = _roots(quotes), underlying_names(quotes)
    counts = names[names != ""].value_counts()
    if counts.empty:
        return wanted, names != ""
    chosen = str(counts.index[0]) if wanted is None else ticker(wanted)
    if chosen not in counts and (roots == chosen).any():
        chosen = names[roots == chosen].iloc[0]
    if chosen not in counts:
        raise TableError(f"--underlying is {wanted!r}, but the file has {listed(counts.index)}")
    if len(counts) > 1:
        remarks = table.warnings if wanted is None else table.notes
        remarks.append(f"The file has quotes on {listed(counts.index)}. Took {chosen}; --underlying chooses.")
    return chosen, (names != chosen) & ((names != "") | (len(counts) > 1))


def find_adjusted(quotes: pd.DataFrame, underlying: str | None) -> pd.Series:
    """Which contracts deliver something else than the standard lot, by root, flag or size."""
    roots, names = _roots(quotes), quotes["underlying_text"].str.upper()
    known = {*roots.unique(), underlying or ""}
    is_adjusted = (unadjusted(roots, known) != roots) | (unadjusted(names, known) != names)
    is_adjusted |= ~quotes["adjusted"].str.lower().isin(_FALSE)
    sizes = quotes["multiplier"].str.lower().str.replace(r"[.,]0+$", "", regex=True).replace("regular", "100")
    if not (counts := sizes[sizes != ""].value_counts()).empty:
        is_adjusted |= ~sizes.isin(["", "100" if "100" in counts else counts.index[0]])
    return is_adjusted


def find_morning_settled(quotes: pd.DataFrame) -> pd.Series:
    """Which contracts settle at the opening, by a column or by their root."""
    roots = _written_roots(quotes)
    roots = map_distinct(roots.mask(roots == "", quotes["underlying_text"]), underlyings.bare, "str")
    stated = read_words(quotes["settlement"], SETTLEMENTS)
    return (stated == "morning") | ((stated == "") & roots.isin(underlyings.MORNING_ROOTS))


def find_market(quotes: pd.DataFrame, underlying: str | None) -> str:
    """Where the chain trades, as in a `Symbol`."""
    by_symbols = quotes["symbol_market"].max() if (quotes["symbol_kind"] != "").any() else None
    return underlyings.market_of(underlying or "", by_symbols)


def find_exercise(quotes: pd.DataFrame, underlying: str | None, market: str, table: Table) -> str | None:
    """The chain's exercise style, if the file or the underlying tells."""
    by_kind = underlyings.styles_in_kinds(quotes["kind_text"], quotes["symbol_market"])
    styles = read_words(quotes["exercise"], EXERCISES)
    counts = styles.mask(styles == "", by_kind).value_counts().drop("", errors="ignore")
    if len(counts) > 1 or "bermudan" in counts:
        styles_found = listed(f"{count} {style}" for style, count in counts.items())
        table.warnings.append(
            f"The file marks its quotes as {styles_found}; --exercise sets one style for all."
        )
        return None
    if "american" in counts:
        return "american"
    if "european" in counts:
        reason = "The file marks the options as European"
    elif underlyings.is_european(underlying or "", market):
        reason = f"Options on {underlying or 'coins'} are European"
    else:
        return None
    table.notes.append(f"{reason}, so the chain is; --exercise american overrides that.")
    return "european"
