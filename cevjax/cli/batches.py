"""Runs a computation over a book a slice at a time, writing rows as they are done."""

import argparse
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import cevjax
from cevjax.cli.messages import say
from cevjax.cli.output import open_output
from cevjax.ranges import RANGES
from cevjax.status import Status
from cevjax.tables.books.book import Book, screen
from cevjax.tables.dates import DAYS_PER_YEAR
from cevjax.tables.dividends import dividend_arrays
from cevjax.tables.writing import csv_text

ROWS_PER_SLICE = 65_536
_MODEL_NUMBERS = ("spot", "sigma", "alpha", "rate", "dividend_yield", "reference_spot")
_FIRST_GUESS_OF_SIGMA = 0.3
_STATUS_TEXTS = np.array(
    ["ok" if s is Status.OK else f"{s.name.lower()}: {s.message}" for s in Status], object
)

# From an option, a model and the rows' fields to arrays by column name. "status" holds Status codes.
Computation = Callable[[Any, Any, pd.DataFrame], Mapping[str, Any]]


def _fitted_model(fit: Any, fields: pd.DataFrame) -> Any:
    # A row with a bad maturity is reported later; here it only needs to be harmless.
    maturity = fields["maturity"]
    return fit.model(maturity.where(RANGES["maturity"].holds(maturity), 1.0).to_numpy())


def _completed(fields: pd.DataFrame, fit: Any) -> pd.DataFrame:
    """The fields with every blank filled from the fit or by its default."""
    if "sigma" not in fields:
        fields = fields.assign(sigma=_FIRST_GUESS_OF_SIGMA)
    if fit is not None:
        model = _fitted_model(fit, fields)
        fitted = pd.DataFrame(
            {name: np.broadcast_to(getattr(model, name), len(fields)) for name in _MODEL_NUMBERS}
        )
        fields = fields.assign(reference_spot=np.nan).fillna(fitted.set_axis(fields.index))
    return fields.fillna({"exercise": "american", "dividend_yield": 0.0, "reference_spot": fields["spot"]})


def _dividends(fields: pd.DataFrame, book: Book, fit: Any) -> Any:
    """Each row's own dividends, or the fit's where it has none."""
    times, amounts = dividend_arrays(fields["dividends"], book.date, book.decimal_mark)
    is_blank = (fields["dividends"] == "").to_numpy()
    if fit is not None and is_blank.any():
        fitted = _fitted_model(fit, fields).dividends
        elapsed = (book.date - fit.date).days / DAYS_PER_YEAR if book.date and fit.date else 0.0
        ahead = np.asarray(fitted.times) - elapsed
        # From its ex-date on, a dividend is already out of the spot.
        is_due = ahead > 1e-9 if elapsed else ahead >= 0
        ahead, paid = np.broadcast_arrays(
            ahead * is_due, is_blank[:, None] * np.asarray(fitted.amounts) * is_due
        )
        times, amounts = np.hstack([times, ahead]), np.hstack([amounts, paid])
    return cevjax.Dividends(times, amounts) if amounts.any() else None


def _compute_slice(fields: pd.DataFrame, book: Book, fit: Any, compute: Computation) -> pd.DataFrame:
    fields = _completed(fields, fit)
    faults = screen(fields)
    good = fields[faults == ""]
    if good.empty:
        return pd.DataFrame({"status": faults})
    option = cevjax.Option(*(good[name].to_numpy() for name in ("strike", "maturity", "kind", "exercise")))
    numbers = {name: good[name].to_numpy() for name in _MODEL_NUMBERS}
    model = cevjax.CEV(**numbers, dividends=_dividends(good, book, fit))
    arrays = {name: np.asarray(values) for name, values in compute(option, model, good).items()}
    results = pd.DataFrame(arrays | {"status": _STATUS_TEXTS[arrays["status"]]}, index=good.index)
    results = results.reindex(fields.index)
    return results.assign(status=results["status"].fillna(faults))


def _input_headers(headers: list[str], computed: list[str]) -> list[str]:
    """The input's headers, with "input_" before any that a computed column needs."""
    renamed = list(headers)
    for position, header in enumerate(headers):
        if header in computed:
            while header in (*computed, *renamed):
                header = f"input_{header}"
            say("note", f"The input's column {renamed[position]!r} is written as {header!r}.")
            renamed[position] = header
    return renamed


def write_results(
    args: argparse.Namespace, book: Book, fit: Any, columns: list[str], compute: Computation
) -> int:
    """Write every input row followed by the computed `columns`, and return the exit code."""
    total, failed, first_failure = len(book.fields), 0, ""
    headers = [*_input_headers(list(book.cells.columns), columns), *columns]
    with open_output(args.output) as write, _progress_bar(total) as bar:
        for start in range(0, max(total, 1), ROWS_PER_SLICE):
            rows = slice(start, start + ROWS_PER_SLICE)
            results = _compute_slice(book.fields.iloc[rows], book, fit, compute)
            table = pd.concat([book.cells.iloc[rows], results.reindex(columns=columns)], axis=1)
            write(csv_text(table.set_axis(headers, axis=1), header=start == 0))
            failures = results.loc[results["status"] != "ok", "status"]
            if not failed and not failures.empty:
                first_failure = f"line {failures.index[0]}: {failures.iloc[0]}"
            failed += len(failures)
            bar.update(len(results))
    if failed and args.table is None:
        say("error", first_failure.partition(": ")[2])
    elif failed:
        say(
            "error",
            f"{failed} of {total} rows have no result, and say why under status. First, {first_failure}",
        )
    return 1 if failed else 0


def _progress_bar(total: int) -> tqdm:
    interval = 0.1 if sys.stderr.isatty() else 10  # so as not to flood a log
    return tqdm(
        total=total, unit=" rows", unit_scale=True, mininterval=interval, disable=total <= ROWS_PER_SLICE
    )
