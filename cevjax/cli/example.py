"""`cevjax example`: made-up input files to try the other commands on."""

import argparse
from importlib.resources import files
from typing import Any

from cevjax.cli.output import add_output_argument, open_output


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    summary = "print a made-up book of contracts or positions, or a synthetic option chain"
    parser = subparsers.add_parser("example", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument(
        "name",
        choices=["book", "chain", "smile", "positions"],
        help="book for `price`, chain for `calibrate`, smile for `calibrate --surface`, positions for `risk`",
    )
    add_output_argument(parser)


def run(args: argparse.Namespace) -> int:
    """Print the example."""
    with open_output(args.output) as write:
        write((files("cevjax") / "examples" / f"{args.name}.csv").read_text(encoding="utf-8"))
    return 0
