"""`cevjax price`: prices and Greeks for a table of contracts."""

import argparse
from typing import Any

from cevjax.cli.contracts import add_contract_arguments, run_job


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "price",
        help="price a table of contracts, or one given by flags",
        description="Price contracts with the columns kind, spot, strike, maturity, rate, sigma and alpha, "
        "and optionally dividend_yield, exercise, exercise_times, dividends and reference_spot. Writes CSV: "
        "every input row and column, then the results. The exit code is 1 if a row has no price.",
    )
    parser.add_argument(
        "--greeks", action="store_true", help="add delta, gamma, theta, vega, rho, dalpha, boundary"
    )
    parser.add_argument(
        "--extended-greeks", action="store_true", help="add those and vanna, volga, charm, dividend_rho"
    )
    parser.add_argument(
        "--sticky",
        metavar="RULE",
        help="add the Greeks under a rule, and implied_volatility: strike, moneyness, a skew-stickiness "
        "ratio such as 1.5, or local (the default of --greeks)",
    )
    parser.add_argument(
        "--error", action="store_true", help="add an estimate of each price's numerical error"
    )
    add_contract_arguments(parser, computes="price")


def run(args: argparse.Namespace) -> int:
    """Price the book."""
    from cevjax.frames.verbs import pricing_job

    choices = {name: getattr(args, name) for name in ("greeks", "extended_greeks", "sticky", "error")}
    return run_job(pricing_job, args, **choices)
