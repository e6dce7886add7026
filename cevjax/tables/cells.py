"""Cells as text: tidying, blanks, and the words for kinds and exercise styles."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_BLANKS = {"", "-", "--", "---", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "<na>", "<empty>"}
_BLANKS |= {"#n/a", "#n/a n/a", "#nv", "\\n"}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\x1a\x00", "")
    | {"\u2019": "'", "\u2018": "'"}
)
KINDS = dict.fromkeys(["call", "calls", "c", "ce", "ca", "call option"], "call")
KINDS |= dict.fromkeys(["put", "puts", "p", "pe", "pa", "put option"], "put")
EXERCISES = dict.fromkeys(["american", "a", "am", "amer"], "american")
EXERCISES |= dict.fromkeys(["european", "e", "eu", "euro"], "european")
EXERCISES |= dict.fromkeys(["bermudan", "b", "berm", "bermuda"], "bermudan")
SETTLEMENTS = dict.fromkeys(["am", "a", "1", "1.0", "true", "open", "morning"], "morning")
SETTLEMENTS |= dict.fromkeys(["pm", "p", "0", "0.0", "false", "close", "evening"], "evening")


def tidy_text(text: str) -> str:
    """`text` without padding, typographic lookalikes or a spreadsheet's guards against conversion."""
    text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).strip()
    guarded = re.fullmatch(r"""="(.*)"|'(.*)'|'(.*)""", text)
    return guarded[guarded.lastindex or 0].strip() if guarded else text


def without_accents(text: str) -> str:
    """`text` with accented letters replaced by plain ones."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def map_distinct(cells: pd.Series, convert: Callable[[str], Any], dtype: Any) -> pd.Series:
    """Convert each distinct cell once: a long column holds few dates, kinds or symbols."""
    codes, distinct = pd.factorize(cells)
    converted = pd.Series([convert(text) for text in distinct.tolist()], dtype=dtype)
    return converted.take(codes).set_axis(cells.index)


def tidy(cells: pd.Series) -> pd.Series:
    """`tidy_text` for a column, with every spelling of "no value" made empty."""
    cells = cells.str.strip()
    unusual = cells.str.contains(r"^['=]|[^ -~]")
    if unusual.any():
        cells = cells.mask(unusual, map_distinct(cells[unusual], tidy_text, "str"))
    return cells.mask(cells.str.lower().isin(_BLANKS), "")


def read_words(cells: pd.Series, meanings: dict[str, str]) -> pd.Series:
    """What each cell means, or empty text."""
    return map_distinct(cells, lambda text: meanings.get(text.lower().removesuffix("."), ""), "str")


def as_texts(values: pd.Series) -> pd.Series:
    """Each value as text, and blank where there is none. Before version 3, pandas would write "nan"."""
    return values.astype("str").mask(values.isna(), "")


def constant(text: str, index: pd.Index) -> pd.Series:
    """A column that holds `text` in every row."""
    return pd.Series([text], dtype="str").take(np.zeros(len(index), dtype=int)).set_axis(index)


def fill_groups(cells: pd.Series) -> pd.Series:
    """Copy down a value that is written only on the first row of its group, as merged cells are."""
    written = cells[cells != ""]
    if written.empty or 2 * len(written) > len(cells) or (written == written.shift()).any():
        return cells
    return cells.mask(cells == "").ffill().fillna("")
