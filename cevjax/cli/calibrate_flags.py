"""The flags of `cevjax calibrate` that are arguments of `cevjax.calibrate`."""

import argparse
import os
from pathlib import Path
from typing import Any

from cevjax.cli.contracts import METHODS, number_argument, sigma_argument
from cevjax.cli.reading import CALENDARS, rate_argument


def _rate_or_table(text: str) -> float | Path:
    if os.path.exists(text):
        return Path(text)
    if os.path.splitext(text)[1][1:].isalpha():
        raise argparse.ArgumentTypeError(f"there is no file {text!r}")
    return rate_argument(text)


def _dividend(text: str) -> tuple[str | float, str | float]:
    when, _, size = text.rpartition(":")
    if not when:
        raise argparse.ArgumentTypeError(f"expected DATE:AMOUNT, such as 2024-03-15:1.5, not {text!r}")
    amount = f"{number_argument(size[:-1])}%" if size.endswith("%") else number_argument(size)
    try:
        years = float(when)
    except ValueError:
        return when, amount
    return when if len(when) == 8 and when.isdigit() else years, amount


def _start(text: str) -> tuple[float, float] | Path:
    if os.path.exists(text):
        return Path(text)
    sigma, comma, alpha = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(
            f"expected SIGMA,ALPHA, such as 0.3,-1, or a saved fit, not {text!r}"
        )
    return sigma_argument(sigma), number_argument(alpha)


def add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the carry, the choice of quotes and the fit."""
    add = parser.add_argument_group("rate and dividends").add_argument
    add(
        "--rate",
        type=_rate_or_table,
        required=True,
        help="continuously compounded: 0.053, 5.3%%, or a file of rates by expiry",
    )
    add(
        "--dividend-yield",
        type=_rate_or_table,
        metavar="YIELD",
        help="like --rate (default: implied for each expiry; 0 with --dividend but no --surface)",
    )
    add(
        "--dividend",
        type=_dividend,
        action="append",
        metavar="DATE:AMOUNT",
        help="a dividend by its ex-date: 2024-03-15:1.5 in cash, or 2024-03-15:3%% of the spot; repeatable",
    )
    add("--calendar", metavar="NAME", help=CALENDARS)

    add = parser.add_argument_group(
        "which quotes",
        "By default, those out of the money and within 2.5 standard deviations of the forward.",
    ).add_argument
    for end, word in (("min", "least"), ("max", "greatest")):
        add(f"--{end}-moneyness", type=number_argument, metavar="RATIO", help=f"the {word} strike / spot")
        add(f"--{end}-maturity", type=number_argument, metavar="YEARS", help=f"the {word} time to expiry")
    add("--in-the-money", action="store_true", help="fit quotes in the money too")
    add(
        "--exercise",
        type=str.lower,
        choices=["american", "european"],
        help="default: the chain's own, or american",
    )

    add = parser.add_argument_group("the fit").add_argument
    add("--surface", action="store_true", help="fit a local-volatility surface, to price inside the spreads")
    add(
        "--smoothing",
        type=number_argument,
        metavar="WEIGHT",
        help="of the surface: 10 is smoother (default: 1)",
    )
    add(
        "--event",
        action="append",
        metavar="DATE",
        help="earnings or another event, by the first close that reflects it; repeatable",
    )
    add("--per-expiry", action="store_true", help="give each expiry its own sigma and alpha")
    add("--robust", action="store_true", help="let errors beyond a volatility point count linearly")
    add("--sigma", type=sigma_argument, help="fix sigma at this value")
    add("--alpha", type=number_argument, help="fix alpha at this value")
    add("--min-alpha", type=number_argument, metavar="ALPHA", help="default: -100")
    add("--max-alpha", type=number_argument, metavar="ALPHA", help="default: 10")
    add("--start", type=_start, metavar="START", help="a saved fit, or SIGMA,ALPHA (default: a European fit)")
    add("--max-steps", type=int, metavar="N", help="default: 100")
    add("--method", choices=METHODS, default="auto", help="the pricing method (default: auto)")
    add("--accuracy", choices=["low", "standard", "high"], default="standard", help="default: standard")


def fitting_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_fitting_arguments` as the keywords of `cevjax.calibrate`."""
    from cevjax.calibration.result import load_calibration
    from cevjax.methods.registry import method_named
    from cevjax.tables.dates import parse_date

    def interval(name: str) -> tuple[float | None, float | None] | None:
        ends = getattr(args, f"min_{name}"), getattr(args, f"max_{name}")
        return None if ends == (None, None) else ends

    def when(given: str | float) -> Any:
        return parse_date(given, "--dividend", args.date_order) if isinstance(given, str) else given

    names = "rate dividend_yield exercise in_the_money surface smoothing per_expiry robust sigma alpha"
    names += " max_steps"
    return {name: getattr(args, name) for name in names.split()} | {
        "dividends": args.dividend and [(when(given), amount) for given, amount in args.dividend],
        "events": [parse_date(given, "--event", args.date_order) for given in args.event or ()],
        "start": load_calibration(args.start) if isinstance(args.start, Path) else args.start,
        "moneyness": interval("moneyness"),
        "maturity": interval("maturity"),
        "alpha_bounds": interval("alpha"),
        "method": method_named(args.method, args.accuracy),
    }
