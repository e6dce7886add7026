"""`cevjax calibrate`: fit CEV or a surface to an option chain."""

import argparse
import os
import sys
from typing import Any

import cevjax
from cevjax.cli.calibrate_flags import add_fitting_arguments, fitting_keywords
from cevjax.cli.messages import report, say
from cevjax.cli.output import protect_inputs
from cevjax.cli.reading import add_chain_arguments, chain_keywords, source_named


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "calibrate",
        help="fit CEV, or a local-volatility surface, to an option chain",
        description="Fit sigma and alpha, or with --surface a local-volatility surface, to the quotes of an "
        "option chain, and print a summary. Many chains get a fit each in a folder, and a second run skips "
        "those that are done. The exit code is 1 if a fit did not converge, or one of many failed.",
    )
    parser.add_argument(
        "chain", nargs="+", help="CSV, JSON, workbook or Parquet files, or - for standard input"
    )
    parser.add_argument("--split", action="store_true", help="fit each underlying and quote date of a file")
    parser.add_argument(
        "--json", action="store_true", help="print the whole result as JSON, and nothing else"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FIT.json",
        help="save the result, for `price --model`; for many chains, a folder such as fits/",
    )
    parser.add_argument("--report", metavar="FIT.html", help="write a self-contained page with figures")
    add_fitting_arguments(parser)
    add_chain_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Calibrate, and write what was asked for."""
    from cevjax.calibration.doubts import without_fit_warnings
    from cevjax.calibration.summary import summary_text

    if len(args.chain) > 1 or args.split or (args.output or "").endswith(("/", os.sep)):
        from cevjax.cli import calibrate_many

        return calibrate_many.run(args)
    prints_json, path = args.json or args.output == "-", None if args.output == "-" else args.output
    _check_targets(args.chain[0], [target for target in (path, args.report) if target is not None])
    for target in (path, args.report):
        protect_inputs(target, map(str, (args.rate, args.dividend_yield, args.chain[0])))
    protect_inputs(args.report, [str(args.start)])
    keywords = fitting_keywords(args)
    chain = cevjax.read_chain(source_named(args.chain[0]), **chain_keywords(args))
    report(chain.notes, chain.warnings)
    with without_fit_warnings():  # the result holds them too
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
            raise ValueError(f"cannot write {target}: it is a folder; for a fit in it, end -o with a slash")
        if not os.path.exists(target) and not os.path.isdir(os.path.dirname(path)):
            raise ValueError(f"cannot write {target}: its folder does not exist")
        taken.add(path)
