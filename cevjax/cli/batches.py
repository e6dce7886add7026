"""Writes a job's rows as they are done."""

import argparse
import sys

import pandas as pd

from cevjax.cli.messages import report, say
from cevjax.cli.output import open_output
from cevjax.frames.job import Job
from cevjax.tables.writing import csv_text


def write_results(job: Job, args: argparse.Namespace) -> int:
    """Write every input row followed by the computed columns, and return the exit code."""
    headers, notes = job.input_headers(list(job.book.cells.columns))
    report([*job.book.notes, *notes], job.book.warnings)
    failed, first_failure = 0, ""
    with open_output(args.output) as write:
        for number, results in enumerate(job.slices(progress=sys.stderr.isatty(), long_progress=True)):
            table = pd.concat([job.book.cells.loc[results.index], results], axis=1)
            write(csv_text(table.set_axis([*headers, *job.columns], axis=1), header=number == 0))
            failures = results.loc[results["status"] != "ok", "status"]
            if not failed and not failures.empty:
                first_failure = f"line {failures.index[0]}: {failures.iloc[0]}"
            failed += len(failures)
    if failed and args.table is None:
        say("error", first_failure.partition(": ")[2])
    elif failed:
        count = f"{failed} of {len(job.book.fields)} rows"
        say("error", f"{count} have no result, and say why under status. First, {first_failure}")
    return 1 if failed else 0
