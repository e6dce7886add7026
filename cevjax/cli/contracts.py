"""The flags that `price` and `implied` share, and the book that they describe."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from cevjax.cli.messages import report, say
from cevjax.cli.output import add_output_argument
from cevjax.cli.reading import add_reading_arguments, rate_argument, reading_keywords, source_named
from cevjax.ranges import RANGES, describe_fault

if TYPE_CHECKING:
    from cevjax.tables.books.book import Book

METHODS = ("auto", "moving-grid", "fixed-grid", "closed-form", "dcu", "dcsl")
FITTED_FIELDS = ("spot", "sigma", "alpha", "rate", "dividend_yield", "dividends")


def number_argument(text: str, *, percent: bool = False) -> float:
    from cevjax.tables.numbers import parse_number

    if not math.isfinite(value := parse_number(text.strip(), percent=percent)) or "," in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 1234.5")
    return value


def sigma_argument(text: str) -> float:
    return number_argument(text, percent=True)


_FIELD_FLAGS: dict[str, dict[str, Any]] = {
    "kind": {"type": str.lower, "choices": ["put", "call"]},
    "exercise": {"type": str.lower, "choices": ["american", "european"], "help": "default: american"},
    "spot": {"type": number_argument},
    "strike": {"type": number_argument},
    "maturity": {"type": number_argument, "help": "in years"},
    "expiry": {"help": "a date, with --date, in place of --maturity"},
    "rate": {"type": rate_argument, "help": "continuously compounded: 0.053 or 5.3%%"},
    "dividend_yield": {"type": rate_argument, "metavar": "YIELD", "help": "likewise (default: 0)"},
    "sigma": {"type": sigma_argument, "help": "local volatility at the reference spot: 0.2 or 20%%"},
    "alpha": {"type": number_argument, "help": "elasticity: 0 is Black-Scholes, negative the equity skew"},
    "reference_spot": {"type": number_argument, "metavar": "SPOT", "help": "default: the spot"},
    "dividends": {"metavar": "PAIRS", "help": "cash dividends, such as '0.25:1.5 0.75:1.5' (years:amount)"},
    "price": {"type": number_argument, "help": "the option's market price"},
}


def add_contract_arguments(parser: argparse.ArgumentParser, *, computes: str) -> None:
    """Add the table, a flag for every field but the one that the command computes, and the method."""
    parser.add_argument(
        "table",
        nargs="?",
        help="a CSV, TSV, xlsx or Parquet file, or - for standard input; omit for one contract",
    )
    add_output_argument(parser)
    parser.add_argument(
        "--method", choices=METHODS, default="auto", help="default: auto, chosen per contract"
    )
    parser.add_argument(
        "--accuracy", choices=["low", "standard", "high"], default="standard", help="default: standard"
    )
    parser.add_argument("--model", metavar="FIT.json", help="take what is not given from a saved calibration")
    parser.add_argument("--date", help="today, YYYY-MM-DD, for contracts that have an expiry date")
    group = parser.add_argument_group(
        "fields", "Each supplies a missing column, or part of a single contract."
    )
    for name, settings in _FIELD_FLAGS.items():
        if name != computes:
            group.add_argument(_flag(name), **settings)
    add_reading_arguments(parser)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _given_fields(args: argparse.Namespace) -> dict[str, Any]:
    from cevjax.tables.dates import parse_date

    given = {name: value for name in _FIELD_FLAGS if (value := getattr(args, name, None)) is not None}
    for name, value in given.items():
        if name in RANGES and not RANGES[name].holds(value):
            raise ValueError(describe_fault(name, value))
    if "expiry" in given:
        if "maturity" in given:
            raise ValueError("give --maturity or --expiry, not both")
        given["expiry"] = parse_date(given["expiry"], "--expiry", args.date_order)
    return given


def _single_contract(given: dict[str, Any], with_prices: bool, supplied: tuple[str, ...]) -> Any:
    import pandas as pd

    required = ["kind", "spot", "strike", "maturity", "rate", "price" if with_prices else "sigma", "alpha"]
    present = {*given, *supplied, *(["maturity"] if "expiry" in given else [])}
    if missing := [_flag(name) for name in required if name not in present]:
        raise ValueError(
            f"give a table of contracts (- for standard input), or for one contract {' '.join(missing)}"
        )
    return pd.DataFrame([given])


def book_from_arguments(args: argparse.Namespace, *, with_prices: bool) -> tuple["Book", Any]:
    """The contracts that the arguments describe, and the saved calibration if there is one."""
    import cevjax
    from cevjax.tables.books.book import read_book
    from cevjax.tables.dates import parse_date
    from cevjax.tables.dialect import Dialect

    given = _given_fields(args)
    fit = None if args.model is None else cevjax.load_calibration(args.model)
    supplied = () if fit is None else FITTED_FIELDS
    if args.table is None:
        # A put is the library's default kind too.
        source, given = _single_contract({"kind": "put"} | given, with_prices, supplied), {}
    else:
        source = source_named(args.table)
    book = read_book(
        source,
        Dialect(**reading_keywords(args)),
        given,
        with_prices=with_prices,
        date=None if args.date is None else parse_date(args.date, "--date", args.date_order),
        supplied=supplied,
        fallback_date=None if fit is None else fit.date,
    )
    report(book.notes, book.warnings)
    if fit is not None:
        _report_overrides(book)
    return book, fit


def _report_overrides(book: "Book") -> None:
    stated = [name for name, values in book.fields.items() if (values.notna() & (values != "")).any()]
    if overridden := [name for name in FITTED_FIELDS if name in stated]:
        say("note", f"The table and flags override the fit's {', '.join(overridden)}.")
    if "reference_spot" in stated:
        say("warning", "reference_spot is ignored: the fit's sigma holds at the fit's own reference spot.")
