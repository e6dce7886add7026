"""Where a command's CSV goes."""

import argparse
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

_OTHER_FORMATS = (
    *(".xlsx", ".xlsm", ".xlsb", ".xltx", ".xls", ".ods", ".parquet", ".pq", ".feather", ".arrow"),
    *(".json", ".jsonl", ".ndjson", ".gz", ".bz2", ".xz", ".zst", ".zip"),
)


def add_output_argument(parser: argparse.ArgumentParser) -> None:
    """Add -o."""
    parser.add_argument("-o", "--output", metavar="FILE", help="write the CSV here, not to standard output")


def protect_inputs(output: str | None, inputs: Iterable[object], table: str | None = None) -> None:
    """Refuse an output that is one of the files read. Only a `table` in plain CSV may be replaced."""
    if output is None or output == "-" or not os.path.isfile(output):
        return
    from cevjax.tables.formats.reader import is_plain_csv

    for path in [*inputs, *([] if table is None or is_plain_csv(output) else [table])]:
        with suppress(OSError):  # Most flags hold numbers, not paths.
            if isinstance(path, str) and os.path.samefile(
                output, sys.stdin.fileno() if path == "-" else os.path.expanduser(path)
            ):
                raise ValueError(
                    f"{output} is an input, which the output would destroy; write to another file"
                )


@contextmanager
def open_output(path: str | None) -> Iterator[Callable[[str], object]]:
    """A function that writes text as UTF-8 to standard output, or atomically to `path`."""
    if path is None or path == "-":
        stream = getattr(sys.stdout, "buffer", None)
        yield sys.stdout.write if stream is None else lambda text: stream.write(text.encode())
        return
    if path.lower().endswith(_OTHER_FORMATS):
        raise ValueError(f"the output is CSV, which the name {path!r} would hide; end it in .csv")
    from cevjax.tables.writing import open_atomically

    with open_atomically(path) as file:
        yield lambda text: file.write(text.encode())
