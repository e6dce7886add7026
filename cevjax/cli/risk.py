"""`cevjax risk`: the Greeks and scenarios of a book of positions."""

import argparse
import os
import warnings
from typing import Any

from cevjax.cli.contracts import METHODS
from cevjax.cli.messages import report, say
from cevjax.cli.output import protect_inputs
from cevjax.cli.reading import (
    CALENDARS,
    FORMATS,
    add_expiry_time_argument,
    add_reading_arguments,
    reading_keywords,
    source_named,
)

_MARKET_FLAGS = {
    "rate": ("RATE", "continuously compounded: 0.04, 4%% or a file of rates"),
    "model": ("FIT", "a saved calibration, or a folder of them (default: each option's own price)"),
    "spot": ("PRICE", "default: the price of the shares, or the file's or the fit's spot"),
    "dividend": ("DATE:AMOUNT", "by its ex-date, in cash or as 3%%"),
    "dividend_yield": ("YIELD", "as the rate (default: 0)"),
    "multiplier": ("SIZE", "default: the file's, or 100; a future and its options have none"),
}


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "risk",
        help="net the Greeks of a broker's positions, and revalue them in scenarios",
        description="Print the Greeks, a ladder of spot against volatility, and the exercises that are due, "
        "for a broker's file of positions or a table with the columns underlying, kind, strike, expiry and "
        "quantity. The exit code is 1 if a position could not be valued.",
    )
    parser.add_argument("positions", help=f"{FORMATS}, or - for standard input")
    parser.add_argument(
        "--json", action="store_true", help="print the whole result as JSON, and nothing else"
    )
    parser.add_argument("--report", metavar="RISK.html", help="write a self-contained page with figures")
    parser.add_argument(
        "--sticky",
        default="strike",
        metavar="RULE",
        help="strike (the default), moneyness, local, or a skew-stickiness ratio",
    )
    parser.add_argument(
        "--moves", metavar="FILE", help="a table of moves, for the value at risk and the expected shortfall"
    )
    parser.add_argument("--level", type=_level_argument, default=0.99, help="of those two (default: 99%%)")
    parser.add_argument("--days", type=float, help="the horizon (default: 0 for the ladder, 1 for the moves)")
    parser.add_argument(
        "--method", choices=METHODS, default="auto", help="default: auto, chosen per contract"
    )
    group = parser.add_argument_group("the market", "Repeat a flag as TICKER=VALUE for each underlying.")
    for name, (metavar, text) in _MARKET_FLAGS.items():
        group.add_argument(
            f"--{name.replace('_', '-')}", action="append", default=[], metavar=metavar, help=text
        )
    group.add_argument(
        "--fx",
        action="append",
        default=[],
        metavar="CCY=RATE",
        help="a foreign currency's value, such as EUR=1.08",
    )
    group.add_argument(
        "--date", help="today, as YYYY-MM-DD or 'YYYY-MM-DD HH:MM' (default: the file's or the fits')"
    )
    add_expiry_time_argument(group)
    group.add_argument("--calendar", help=CALENDARS)
    add_reading_arguments(parser)


def _level_argument(text: str) -> float:
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _by_name(flag: str, words: list[str]) -> dict[str, Any] | None:
    """The values of a repeated flag by ticker, and under "*" the one that names none."""
    values: dict[str, list[str]] = {}
    for word in words:
        name, _, value = ("*", "", word) if "=" not in word or os.path.exists(word) else word.partition("=")
        values.setdefault(name.strip(), []).append(value)
    if flag in ("model", "dividend"):
        return {name: each if flag == "model" else " ".join(each) for name, each in values.items()} or None
    if twice := [name for name, each in values.items() if len(each) > 1]:
        raise ValueError(
            f"--{flag.replace('_', '-')} is given twice" + f" for {twice[0]}" * (twice[0] != "*")
        )
    return {name: each[0] for name, each in values.items()} or None


def run(args: argparse.Namespace) -> int:
    """Value the book, and write what was asked for."""
    from cevjax.core.stickiness import stickiness_ratio
    from cevjax.risk.portfolio import Portfolio, RiskWarning
    from cevjax.risk.summary import Summary
    from cevjax.tables.writing import write_atomically

    stickiness_ratio(args.sticky)
    given: dict[str, Any] = {flag: _by_name(flag, getattr(args, flag)) for flag in (*_MARKET_FLAGS, "fx")}
    if "*" in (given["fx"] or ()):
        raise ValueError("--fx needs a currency, as in --fx EUR=1.08")
    named = [word.rpartition("=")[2] for word in args.rate + args.dividend_yield + args.model]
    protect_inputs(args.report, [args.positions, args.moves, *named])
    models, given["dividends"] = given.pop("model"), given.pop("dividend")
    timing = {name: getattr(args, name) for name in ("date", "expiry_time", "calendar", "method")}
    with warnings.catch_warnings(action="ignore", category=RiskWarning):  # the book holds them too
        book = Portfolio(source_named(args.positions), models, **given, **timing, **reading_keywords(args))
    moves = args.moves and source_named(args.moves)
    summary = Summary.of(book, sticky=args.sticky, days=args.days, moves=moves, level=args.level)
    print(summary.to_json() if args.json else summary.text() + "\n", end="", flush=True)
    report(book.notes, summary.warnings)
    if args.report is not None:
        from cevjax.plots.risk import risk_page

        write_atomically(args.report, risk_page(summary))
    if not summary.complete:
        say("error", "the totals are incomplete")
    return 0 if summary.complete else 1
