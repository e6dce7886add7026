"""The entry point: parses arguments, runs a command, and turns failures into messages."""

import argparse
import gc
import os
import re
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import NoReturn

from cevjax import __version__
from cevjax.cli import calibrate, example, implied, price, risk
from cevjax.cli.messages import say
from cevjax.cli.runtime import jax_session

# Each offers add_parser(subparsers) and run(args), and is named after its command.
_COMMANDS = (price, implied, calibrate, risk, example)

_REFUSED = 2
# What a shell reports for a process that SIGINT or SIGPIPE has ended.
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cevjax",
        description="Price American options under CEV or local volatility, calibrate to option chains, "
        "and measure the risk of a book.",
        epilog="To start: cevjax example book | cevjax price -",
    )
    parser.add_argument("--version", action="version", version=f"cevjax {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def _attach_negative_values(arguments: Sequence[str]) -> list[str]:
    """Join "--alpha -1/3" into one word: argparse takes all but plain negative numbers for flags."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-\.?\d", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _run(arguments: Sequence[str]) -> int:
    try:
        args = _parser().parse_args(_attach_negative_values(arguments))
    except SystemExit as stop:
        return int(stop.code or 0)
    command = next(module for module in _COMMANDS if module.__name__.endswith(f".{args.command}"))
    with nullcontext() if command is example else jax_session():
        return int(command.run(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    try:
        code = _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except ValueError as error:
        say("error", str(error))
    except MemoryError:
        say("error", "out of memory; split the table")
    return _REFUSED


def run_and_exit() -> NoReturn:
    """The console script."""
    code = main()
    if code == _INTERRUPTED:
        # A compilation cannot be cancelled, and Python would wait for its thread.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
    gc.freeze()  # Python would otherwise scan millions of traced objects on its way out
    sys.exit(code)
