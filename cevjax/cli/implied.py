"""`cevjax implied`: the sigma that reproduces each contract's market price."""

import argparse
from typing import Any

from cevjax.cli.contracts import add_contract_arguments, run_job


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "implied",
        help="find the sigma that reproduces each market price",
        description="Takes the columns of `cevjax price`, with price (or bid and ask) in place of sigma. "
        "With --alpha 0 the result is the Black-Scholes implied volatility. Writes CSV: every input row and "
        "column, then implied_sigma and status. The exit code is 1 if a row has no solution.",
    )
    parser.add_argument("--greeks", action="store_true", help="add the Greeks at each implied sigma")
    parser.add_argument(
        "--chain", action="store_true", help="read the table as `calibrate` does, with its spot and its date"
    )
    add_contract_arguments(parser, computes="sigma")


def run(args: argparse.Namespace) -> int:
    """Invert the book's prices."""
    from cevjax.frames.verbs import implied_job

    return run_job(implied_job, args, greeks=args.greeks)
