"""The flags that say how to read a file."""

import argparse
import sys
from typing import Any

FORMATS = "a CSV, TSV, JSON, xlsx, xls, ods or Parquet file"
CALENDARS = (
    "the trading days: an exchange such as XNYS or XLON, weekdays, or daily (default: by the symbols, "
    "or else weekdays)"
)


def rate_argument(text: str) -> float:
    """The argparse type of every rate and yield."""
    from cevjax.tables.rates import parse_rate

    try:
        return parse_rate(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _column_argument(text: str) -> tuple[str, str]:
    name, _, header = text.partition("=")
    if not name or not header:
        raise argparse.ArgumentTypeError(f"expected NAME=HEADER, such as strike=K, not {text!r}")
    return name.strip().lower().replace("-", "_"), header


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that apply to any table."""
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--column",
        action="append",
        type=_column_argument,
        metavar="NAME=HEADER",
        help="read NAME from the column HEADER, or from the third column with 'NAME=#3'; repeatable",
    )
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/24")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    group.add_argument("--encoding", help="the text encoding, such as cp1251")
    group.add_argument("--sheet", help="the sheet of a workbook, or the file in a zip archive")


def add_expiry_time_argument(parser: Any) -> None:
    """Add --expiry-time to a parser or a group."""
    parser.add_argument(
        "--expiry-time",
        metavar="HH:MM",
        help="count the hours to this time on each expiry date; a zone may follow: '16:00 America/New_York'",
    )


def add_scale_arguments(parser: Any, *, has_prices: bool = True) -> None:
    """Add --strike-scale and --price-scale to a parser or a group."""
    for name in ["strike", *["price"] * has_prices]:
        parser.add_argument(f"--{name}-scale", type=float, metavar="N", help=f"divide the {name}s by N")


def add_chain_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for reading a chain, those of `add_reading_arguments` included."""
    group = parser.add_argument_group("what the chain does not say")
    group.add_argument(
        "--spot", type=float, help="price of the underlying (default: the file's, or by parity)"
    )
    group.add_argument("--date", help="the quote date, YYYY-MM-DD (default: the file's)")
    group.add_argument("--expiry", help="the expiry of a file that names none, or the one expiry to keep")
    add_expiry_time_argument(group)
    group.add_argument("--underlying", help="the ticker to keep (default: the one with most quotes)")
    group.add_argument("--snapshot", help="the date, time of day or both to keep (default: the latest)")
    group.add_argument(
        "--kind", choices=["put", "call"], help="for a file that holds one kind and does not say"
    )
    add_scale_arguments(group)
    add_reading_arguments(parser)


def source_named(path: str) -> Any:
    """What to read for a command-line path: "-" is standard input."""
    return getattr(sys.stdin, "buffer", sys.stdin) if path == "-" else path


def reading_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_reading_arguments` as the readers' keywords."""
    names = ("date_order", "decimal", "encoding", "sheet")
    return {"columns": dict(args.column or [])} | {name: getattr(args, name) for name in names}


def chain_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_chain_arguments` as the keywords of `read_chain`."""
    names = "spot date expiry underlying snapshot kind strike_scale price_scale expiry_time exercise calendar"
    return {name: getattr(args, name) for name in names.split()} | reading_keywords(args)
