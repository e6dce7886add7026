"""What a chain file says outside its table: in titles, footers and its own name."""

import datetime as dt
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.tables.cells import tidy_text
from cevjax.tables.dates import STAMP, Calendar, find_dates, fold, parse_clock, readings
from cevjax.tables.numbers import evident_mark, is_number, parse_number

_LABELS = {
    "other": r"div|earning|theo",
    "expiry": r"(?<![a-z])exp(?!ort)|matur|verfall|echeance|venc|scadenza",
    "date": r"as ?(of|on|at)|date|datum|download|export|quote|updated|generated|created|snapshot|stand",
}
_SPOT = re.compile(
    r"(?<![a-z])(?<!theo )(?:spot|last|underlying|stock price|share price|current price|index level"
    r"|^price|^close)"
    r"(?: ?(?:price|value|last|trade|sale))?(?: ?\(\w+\))?[ :=|]*[$€£]? ?"
    r"(\d(?:[\d.,']| \d{3}\b)*)(?<![.,])(?![\d/:%-])"
)
_US_ZONES = r"\b(?:[ecmp][sd]t|[ec]t)\b"
_TICKER = re.compile(
    r"(?i:quote for|chain for|(?:underlying|symbol|ticker) ?[:=|]) *([A-Z][A-Z.]{0,5})\b(?![a-z])"
)


class Mention(NamedTuple):
    """A date outside the table. `label` is "expiry", "date", "other" or empty, by the words before it."""

    line: int
    text: str
    label: str
    rest: str  # what follows it on the line


def is_in_us_zone(mention: Mention) -> bool:
    """Whether a US time zone follows the date."""
    return bool(re.search(_US_ZONES, mention.rest[:30]))


def _mentions(line: int, title: str) -> Iterator[Mention]:
    folded = fold(title.replace(" | ", " "))
    start = 0
    for match in find_dates(folded):
        before, start = folded[start : match.start()][-30:], match.end()
        label = next((name for name, words in _LABELS.items() if re.search(words, before)), "")
        if readings(match[0]):
            yield Mention(line, match[0], label, folded[start:])


def _title_texts(rows: pd.DataFrame) -> list[tuple[int, str]]:
    """Each row as one text. A row of labels over a row of values becomes a "label: value" text for each."""
    cells = {line: [tidy_text(c) for c in row] for line, row in zip(rows.index, rows.to_numpy(), strict=True)}
    texts = []
    for line, row in cells.items():
        above = cells.get(line - 1, [])
        is_labelled = sum(map(bool, above)) > 1 and not any(is_number(c) or readings(c) for c in above)
        if is_labelled and list(map(bool, above))[:2] == list(map(bool, row))[:2] and _are_values(row):
            texts += [(line, f"{label}: {value}") for label, value in zip(above, row, strict=True) if value]
        else:
            texts.append((line, " | ".join(filter(None, row))))
    return texts


def _are_values(row: list[str]) -> bool:
    """Whether the row starts with a value or a ticker and holds numbers, unlike a "Spot, 105" line."""
    first = next(filter(None, row), "")
    return any(map(is_number, row)) and (first.isupper() or is_number(first) or first[0].isdigit())


def _kind_named(text: str) -> str:
    kinds = set(re.findall(r"(?<![a-z])(call|put)s?(?![a-z])", text.lower()))
    return kinds.pop() if len(kinds) == 1 else ""


class Titles:
    """The facts in the rows that hold no quote, and in the file name."""

    def __init__(self, rows: pd.DataFrame, name: str, quote_lines: pd.Index) -> None:
        self._texts = _title_texts(rows)
        self._name, self._lines = name, quote_lines
        self.mentions = [mention for line, text in self._texts for mention in _mentions(line, text)]
        self.name_mentions = list(_mentions(0, name))

    def _spread(self, by_line: dict[int, object], dtype: str) -> pd.Series:
        """For each quote line, the value of the nearest title above it."""
        return pd.Series(by_line, dtype=dtype).sort_index().reindex(self._lines, method="ffill")

    def block_mentions(self) -> list[Mention]:
        """The dates that head blocks of quotes, and so may be their expiries."""
        above = [m for m in self.mentions if m.line < self._lines[-1] and m.label in ("", "expiry")]
        if labelled := [m for m in above if m.label == "expiry"]:
            return labelled
        inside = [m for m in above if m.line > self._lines[0]]
        before = [m for m in above if m.line < self._lines[0]][-1:]
        # A lone date at the top could as well be the quote date, unless days to expiry follow it.
        return before + inside if inside or any(_days_after(m) is not None for m in before) else []

    def block_expiries(self, calendar: Calendar) -> pd.Series:
        """The expiry of the block that each quote is in; NaT if its title names none."""
        return self._spread({m.line: calendar.read(m.text) for m in self.block_mentions()}, STAMP)

    def block_multipliers(self) -> pd.Series:
        """The contract size in titles such as "19 JAN 24 (73) 100 (Weeklys)"; blank if there is none."""
        sizes = {m.line: re.match(r"\s*\(\d+\)\s+(\d.*)", m.rest) for m in self.block_mentions()}
        series = r"\s*\((weeklys|quarterlys|am|pm|eom)[^)]*\)|\s+(am|pm)\b"
        by_line = {line: re.sub(series, "", size[1]).strip() if size else "" for line, size in sizes.items()}
        return self._spread(dict(by_line), "str").fillna("")

    def block_settlements(self) -> pd.Series:
        """The word "am" or "pm" in such titles; blank if there is none."""
        words = {m.line: re.search(r"^\s*\(\d+\).*\b([ap]m)\b", m.rest) for m in self.block_mentions()}
        return self._spread({line: word[1] if word else "" for line, word in words.items()}, "str").fillna("")

    def name_dates(self, calendar: Calendar, labels: tuple[str, ...]) -> list[dt.date]:
        """The dates in the file name that have one of these labels, earliest first."""
        calendar.learn(mention.text for mention in self.name_mentions)
        stamps = [calendar.read(m.text) for m in self.name_mentions if m.label in labels]
        return sorted(stamp.date() for stamp in stamps if stamp)

    def date_from_days(self, calendar: Calendar) -> dt.date | None:
        """The quote date that the blocks' days to expiry count from."""
        days = [(calendar.read(m.text), _days_after(m)) for m in self.block_mentions()]
        dates = {expiry - dt.timedelta(days=count) for expiry, count in days if expiry and count is not None}
        return dates.pop().date() if len(dates) == 1 else None

    def date_mentions(self) -> list[Mention]:
        """The dates that may be the quote date, those labelled as such first."""
        blocks = set(self.block_mentions())
        others = [m for m in self.mentions if m.label in ("date", "") and m not in blocks]
        return sorted(others, key=lambda mention: mention.label != "date")

    def kinds(self) -> pd.Series:
        """The kind named by the title above each quote, or else by the file name; blank if neither does."""
        named = {line: kind for line, text in self._texts if (kind := _kind_named(text))}
        return self._spread(dict(named), "str").fillna(_kind_named(self._name))

    def spot(self, mark: str | None) -> float | None:
        """The price of the underlying, if the titles state exactly one."""
        texts = pd.Series([m[1] for _, text in self._texts if (m := _SPOT.search(fold(text)))], dtype="str")
        values = {parse_number(text, evident_mark(texts) or mark or ".") for text in texts}
        values = {value for value in values if 0 < value < np.inf}
        return values.pop() if len(values) == 1 else None

    def block_underlyings(self) -> pd.Series:
        """The ticker in the title above each quote; blank if there is none."""
        named = {line: match[1] for line, text in self._texts if (match := _TICKER.search(text))}
        return self._spread(dict(named), "str").fillna("")

    def block_dates(self) -> pd.Series:
        """The quote date in the title above each quote, if the titles give several; otherwise blank."""
        above = [m for m in self.mentions if m.label == "date" and m.line < self._lines[-1]]
        dates = {m.line: f"{m.text} {parse_clock(m.rest[:20]) or ''}".strip() for m in above}
        # Several dates in one heading, such as those of the quotes and of the export, are not blocks.
        is_in_blocks = len(set(dates.values())) > 1 and min(dates) < self._lines[0] < max(dates)
        return self._spread(dict(dates) if is_in_blocks else {}, "str").fillna("")

    def underlying_in_name(self) -> str | None:
        """The ticker in a file name such as "xyz-options-exp-2024-01-19.csv"."""
        in_name = re.search(r"(?:^|_)([a-z]{1,5})-options-exp", self._name.lower())
        return in_name[1].upper() if in_name else None


def _days_after(mention: Mention) -> int | None:
    days = re.match(r"\s*\((\d+) ?(?:d|dte|days?)?\)", mention.rest)
    return int(days[1]) if days else None
