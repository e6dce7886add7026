"""A book, and the computation that runs over it a slice at a time."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from cevjax.core.fields import float64_enabled
from cevjax.core.status import Status
from cevjax.frames.market import Market
from cevjax.models.model import Model
from cevjax.option import Option
from cevjax.tables.books.book import Book

ROWS_PER_SLICE = 65_536
_WORDS = ("method", "status")
_STATUS_TEXTS = np.array(
    ["ok" if s is Status.OK else f"{s.name.lower()}: {s.message}" for s in Status], object
)

# From an option, a model, the rows' fields and whether to show progress, to arrays by column name.
# "status" holds Status codes.
Computation = Callable[[Option, Model, pd.DataFrame, bool], Mapping[str, Any]]


@dataclass(frozen=True)
class Job:
    """`columns` names what `compute` gives."""

    book: Book
    market: Market
    columns: list[str]
    compute: Computation

    def slices(self, *, progress: bool = False, long_progress: bool = False) -> Iterator[pd.DataFrame]:
        """The computed columns for consecutive rows, by line. There is always at least one slice.

        `progress` shows a bar for any book, and `long_progress` only for one of several slices.
        """
        fields = self.book.fields
        is_long = len(fields) > ROWS_PER_SLICE
        interval = 0.1 if sys.stderr.isatty() else 10  # so as not to flood a log
        is_shown = is_long and (progress or long_progress)
        with tqdm(
            total=len(fields), unit=" rows", unit_scale=True, mininterval=interval, disable=not is_shown
        ) as bar:
            for start in range(0, max(len(fields), 1), ROWS_PER_SLICE):
                results = self._computed(
                    fields.iloc[start : start + ROWS_PER_SLICE], progress and not is_long
                )
                bar.update(len(results))
                yield results

    def _computed(self, fields: pd.DataFrame, progress: bool) -> pd.DataFrame:
        results = {
            name: np.full(len(fields), np.nan, object if name in _WORDS else float) for name in self.columns
        }
        results["status"] = fields["fault"].to_numpy(object, copy=True)
        with float64_enabled():
            for rows, option, model in self.market.batches(fields[fields["fault"] == ""]):
                places = fields.index.get_indexer(rows.index)
                for name, values in self.compute(option, model, rows, progress).items():
                    results[name][places] = _STATUS_TEXTS[np.asarray(values)] if name == "status" else values
        return pd.DataFrame(results, index=fields.index)

    def input_headers(self, headers: list[Any]) -> tuple[list[Any], list[str]]:
        """The input's headers, with "input_" before any that a computed column needs, and notes on those."""
        renamed, notes = list(headers), []
        for position, header in enumerate(headers):
            if header in self.columns:
                while header in (*self.columns, *renamed):
                    header = f"input_{header}"
                notes.append(f"The input's column {renamed[position]!r} is written as {header!r}.")
                renamed[position] = header
        return renamed, notes
