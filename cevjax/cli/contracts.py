"""The flags that `price` and `implied` share, and the book that they describe."""

import argparse
from collections.abc import Callable
from inspect import signature
from typing import Any

from cevjax.cli.messages import report
from cevjax.cli.output import add_output_argument, protect_inputs
from cevjax.cli.reading import (
    CALENDARS,
    FORMATS,
    add_expiry_time_argument,
    add_reading_arguments,
    add_scale_arguments,
    reading_keywords,
    source_named,
)

METHODS = ("auto", "boundary-integral", "moving-grid", "fixed-grid", "closed-form", "dcu", "dcsl")
_READING = ("date", "expiry_time", "underlying", "calendar", "strike_scale", "price_scale")


def number_argument(text: str, name: str = "") -> float:
    from cevjax.tables.books.given import parse_given_number

    try:
        return parse_given_number(text, name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def sigma_argument(text: str) -> float:
    return number_argument(text, "sigma")


# The values stay text here, and are read as the keywords of `price_table` are.
_FIELD_FLAGS: dict[str, dict[str, Any]] = {
    "kind": {"help": "put or call"},
    "exercise": {"help": "american (the default), european or bermudan"},
    "spot": {},
    "strike": {},
    "maturity": {"help": "in years, or a tenor such as 1D or 6M"},
    "expiry": {"help": "a date, with --date, in place of --maturity"},
    "rate": {"help": "continuously compounded: 0.053, 5.3%% or a file of rates"},
    "dividend_yield": {"metavar": "YIELD", "help": "likewise (default: 0)"},
    "sigma": {"help": "local volatility at the reference spot: 0.2 or 20%%"},
    "alpha": {"help": "elasticity: 0 is Black-Scholes, negative the equity skew"},
    "reference_spot": {"metavar": "SPOT", "help": "default: the spot"},
    "dividends": {
        "metavar": "PAIRS",
        "help": "cash or proportional, such as '0.25:1.5 0.75:3%%' (years:amount)",
    },
    "exercise_times": {"metavar": "TIMES", "help": "of a Bermudan option, in years or as dates: '0.25 0.5'"},
    "price": {"help": "the option's market price"},
}


def add_contract_arguments(parser: argparse.ArgumentParser, *, computes: str) -> None:
    """Add the table, a flag for every field but the one that the command computes, and the method."""
    parser.add_argument(
        "table",
        nargs="?",
        help=f"{FORMATS}, or - for standard input; omit for one contract",
    )
    add_output_argument(parser)
    parser.add_argument(
        "--method", choices=METHODS, default="auto", help="default: auto, chosen per contract"
    )
    parser.add_argument(
        "--accuracy", choices=["low", "standard", "high"], default="standard", help="default: standard"
    )
    parser.add_argument("--model", metavar="FIT.json", help="take what is not given from a saved calibration")
    parser.add_argument("--date", help="today, as YYYY-MM-DD or 'YYYY-MM-DD HH:MM', for expiry dates")
    add_expiry_time_argument(parser)
    parser.add_argument("--underlying", help="the ticker that the flags are for; other rows get a status")
    parser.add_argument("--calendar", help=CALENDARS)
    add_scale_arguments(parser, has_prices=computes != "price")
    group = parser.add_argument_group(
        "fields", "Each supplies a missing column, or part of a single contract."
    )
    for name, settings in _FIELD_FLAGS.items():
        if name != computes:
            group.add_argument(_flag(name), **settings)
    add_reading_arguments(parser)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def run_job(make_job: Callable[..., Any], args: argparse.Namespace, **choices: Any) -> int:
    """Run the job that the arguments describe, write its rows, and return the exit code."""
    from cevjax.cli.batches import write_results
    from cevjax.frames.inputs import MissingFields

    protect_inputs(args.output, [args.model, args.rate, args.dividend_yield], table=args.table)
    keywords = {name: getattr(args, name, None) for name in (*_FIELD_FLAGS, "model", *_READING)}
    keywords |= reading_keywords(args)
    source = None if args.table is None else source_named(args.table)
    if getattr(args, "chain", False):
        source = _chain(source, keywords)
        report([], source.warnings)
    try:
        job = make_job(source, args.method, args.accuracy, **choices, **keywords)
    except MissingFields as error:
        flags = " ".join(map(_flag, error.names))
        raise ValueError(
            f"give a table of contracts (- for standard input), or for one contract {flags}"
        ) from None
    return write_results(job, args)


def _chain(source: Any, keywords: dict[str, Any]) -> Any:
    """Read a chain, taking the keywords that are its reader's."""
    from cevjax.tables.books.given import parse_given_number
    from cevjax.tables.chains.reader import read_chain

    if source is None or any(keywords[name] is not None for name in ("strike", "maturity", "price")):
        raise ValueError("--chain needs a file, which gives the strikes, maturities and prices")
    own = {name: keywords.pop(name) for name in list(keywords) if name in signature(read_chain).parameters}
    own["spot"] = own["spot"] and parse_given_number(own["spot"])
    return read_chain(source, **own)
