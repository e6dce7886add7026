"""`cevjax calibrate`: fit CEV or a surface to an option chain."""

import argparse
import os
import sys
import warnings
from typing import Any

import cevjax
from cevjax.cli.calibrate_flags import add_fitting_arguments, fitting_keywords
from cevjax.cli.messages import report, say
from cevjax.cli.reading import add_chain_arguments, chain_from_arguments


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "calibrate",
        help="fit CEV, or a local-volatility surface, to an option chain",
        description="Fit sigma and alpha, or with --surface a local-volatility surface, to the quotes of an "
        "option chain, and print a summary. The exit code is 1 if a fit did not converge.",
    )
    parser.add_argument("chain", help="a CSV, JSON, workbook or Parquet file, or - for standard input")
    parser.add_argument(
        "--json", action="store_true", help="print the whole result as JSON, and nothing else"
    )
    parser.add_argument("-o", "--output", metavar="FIT.json", help="save the result, for `price --model`")
    parser.add_argument("--report", metavar="FIT.html", help="write a self-contained page with figures")
    add_fitting_arguments(parser)
    add_chain_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Calibrate, and write what was asked for."""
    from cevjax.calibration.result import FitWarning
    from cevjax.calibration.summary import summary_text

    prints_json, path = args.json or args.output == "-", None if args.output == "-" else args.output
    _check_targets(args.chain, [target for target in (path, args.report) if target is not None])
    keywords = fitting_keywords(args)
    chain = chain_from_arguments(args.chain, args)
    report(chain.notes, chain.warnings)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the result holds them too
        result = cevjax.calibrate(chain, **keywords, progress=sys.stderr.isatty())
    if path is not None:
        result.save(path)
    if args.report is not None:
        from cevjax.plots import write_report

        write_report(result, args.report)
    print(result.to_json() if prints_json else summary_text(result) + "\n", end="", flush=True)
    report(result.notes[len(chain.notes) :], result.warnings[len(chain.warnings) :])
    if not result.converged:
        say("error", "the fit did not converge")
    return 0 if result.converged else 1


def _check_targets(chain: str, targets: list[str]) -> None:
    """Refuse before the fit what would fail after it, or would overwrite the chain."""
    taken = {os.path.realpath(chain)}
    for target in targets:
        path = os.path.realpath(target)
        if path in taken:
            raise ValueError(f"{target} is named twice; the chain, -o and --report must be different files")
        if os.path.isdir(path):
            raise ValueError(f"cannot write {target}: it is a folder")
        if not os.path.exists(target) and not os.path.isdir(os.path.dirname(path)):
            raise ValueError(f"cannot write {target}: its folder does not exist")
        taken.add(path)
