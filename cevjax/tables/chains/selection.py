"""Picks one underlying and its standard contracts, and says how they are exercised and settled."""

import re

import pandas as pd

from cevjax.tables.cells import EXERCISES, SETTLEMENTS, map_distinct, read_words
from cevjax.tables.errors import TableError, listed
from cevjax.tables.table import Table

# Other names of an index, and the roots under which its weekly or evening-settled options trade.
_SAME_INDEX = dict.fromkeys(["SPXW", "SPXQ", "SPXPM", "GSPC"], "SPX")
_SAME_INDEX |= {"NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX", "DJXW": "DJX"}
_MORNING_ROOTS = ("SPX", "NDX", "RUT", "DJX")
_EUROPEAN_INDEXES = (
    "SPX XSP NDX XND NQX RUT MRUT RUI DJX XEO VIX MXEA MXEF SX5E OESX STOXX50E ODAX GDAXI OSMI UKX FTSE N225"
    " NK225 NKY HSI HSCEI KOSPI200 TXO XJO NIFTY BANKNIFTY FINNIFTY MIDCPNIFTY SENSEX BANKEX"
)
# With US symbols, these are the tickers of funds and shares.
_COINS = "BTC ETH SOL XRP BNB DOGE"
_EUROPEAN_UNLESS_US_LISTED = "DAX SMI CAC AEX"
_FALSE = ("", "0", "0.0", "false", "no", "n", "f")


def _bare(text: str) -> str:
    return re.sub(r"^I:|\.X$", "", text.upper()).strip("^$._")


def _ticker(text: str) -> str:
    return _SAME_INDEX.get(_bare(text), _bare(text))


def _written_roots(quotes: pd.DataFrame) -> pd.Series:
    return quotes["symbol_root"].mask(quotes["symbol_root"] == "", quotes["root"])


def _roots(quotes: pd.DataFrame) -> pd.Series:
    return map_distinct(_written_roots(quotes), _ticker, "str")


def _unadjusted(names: pd.Series, known: set[str]) -> pd.Series:
    """XYZ for XYZ1, XYZ7 or 2XYZ, provided that XYZ is known: some tickers do end in a digit."""

    def plain(name: str) -> str:
        bare = re.sub(r"^\d(?=[A-Z.]+$)|(?<=[A-Z.])\d$", "", name)
        return bare if bare in known else name

    return map_distinct(names, plain, "str")


def underlying_names(quotes: pd.DataFrame) -> pd.Series:
    """Each quote's underlying, by its column or else its root; blank if neither says."""
    names = map_distinct(quotes["underlying_text"], _ticker, "str")
    names = names if (names != "").any() else _roots(quotes)
    return _unadjusted(names, set(names.unique()))


def one_spot_for_many(names: pd.Series) -> TableError:
    found = listed(names[names != ""].unique())
    return TableError(f"one --spot cannot serve {found}; choose one with --underlying, or leave it out")


def choose_underlying(quotes: pd.DataFrame, wanted: str | None, table: Table) -> tuple[str | None, pd.Series]:
    """The underlying, by default the one with most quotes, and which quotes are on another."""
    roots, names = _roots(quotes), underlying_names(quotes)
    counts = names[names != ""].value_counts()
    if counts.empty:
        return wanted, names != ""
    chosen = str(counts.index[0]) if wanted is None else _ticker(wanted)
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
    is_adjusted = (_unadjusted(roots, known) != roots) | (_unadjusted(names, known) != names)
    is_adjusted |= ~quotes["adjusted"].str.lower().isin(_FALSE)
    sizes = quotes["multiplier"].str.lower().str.replace(r"[.,]0+$", "", regex=True).replace("regular", "100")
    if not (counts := sizes[sizes != ""].value_counts()).empty:
        is_adjusted |= ~sizes.isin(["", "100" if "100" in counts else counts.index[0]])
    return is_adjusted


def find_morning_settled(quotes: pd.DataFrame) -> pd.Series:
    """Which contracts settle at the opening, by a column or by their root."""
    roots = _written_roots(quotes)
    roots = map_distinct(roots.mask(roots == "", quotes["underlying_text"]), _bare, "str")
    stated = read_words(quotes["settlement"], SETTLEMENTS)
    return (stated == "morning") | ((stated == "") & roots.isin(_MORNING_ROOTS))


def is_on_coins(quotes: pd.DataFrame, underlying: str | None) -> bool:
    """Whether the underlying is a cryptocurrency, which trades on every day."""
    coin = re.sub(r"[-_/]?USD[CT]?$", "", _ticker(underlying or ""))
    return coin in _COINS.split() and not quotes["symbol_is_occ"].any()


def find_exercise(quotes: pd.DataFrame, underlying: str | None, on_coins: bool, table: Table) -> str | None:
    """The chain's exercise style, if the file or the underlying tells."""
    # The second letter of CE and PA is the style.
    by_kind = read_words(quotes["kind_text"].str.replace(r"(?i)^[cp]([ae])$", r"\1", regex=True), EXERCISES)
    styles = read_words(quotes["exercise"], EXERCISES)
    counts = styles.mask(styles == "", by_kind).value_counts().drop("", errors="ignore")
    known = _EUROPEAN_INDEXES + ("" if quotes["symbol_is_occ"].any() else f" {_EUROPEAN_UNLESS_US_LISTED}")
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
    elif on_coins or _ticker(underlying or "") in known.split():
        reason = f"Options on {underlying or 'coins'} are European"
    else:
        return None
    table.notes.append(f"{reason}, so the chain is; --exercise american overrides that.")
    return "european"
