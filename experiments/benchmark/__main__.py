"""Speed and memory beside QuantLib, as a Markdown table. Run it on an idle machine."""

import argparse
import math
import os
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax

import cevjax
from experiments.benchmark import calibration, frontier, processes, surface, throughput
from experiments.benchmark.timing import Line, in_turns, micros, unit_seconds
from experiments.benchmark.workloads import BOOK_SIZE, WORKLOADS

_EXAMPLE = Path(cevjax.__file__).parent / "examples" / "chain.csv"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="SECTION", help="run these sections alone")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of contracts")
    parser.add_argument("--chain", type=Path, default=_EXAMPLE, help="a chain to fit as a whole")
    parser.add_argument("--per-expiry-chain", type=Path, default=_EXAMPLE, help="a chain to fit per expiry")
    parser.add_argument("--surface-chain", type=Path, default=surface.EXAMPLE, help="one to fit a surface to")
    parser.add_argument("--rate", type=float, default=0.05, help="for every chain")
    parser.add_argument("--picture", type=Path, default=Path("results/error-against-time.png"))
    parser.epilog = f"Sections: {', '.join(_sections(parser.parse_args([])))}."
    return parser


def _sections(args: argparse.Namespace) -> dict[str, Callable[[], Iterator[Line]]]:
    def scaled(count: int) -> int:
        return max(round(count * args.scale), 1)

    return {
        **{name: partial(throughput.warm, work, scaled(work.size)) for name, work in WORKLOADS.items()},
        "one-core": partial(throughput.on_one_core, WORKLOADS["book"], scaled(BOOK_SIZE)),
        "local-gradient": partial(throughput.local_gradient, scaled(200)),
        "functions": partial(processes.functions, scaled(500)),
        "million": partial(processes.large_book, scaled(1_000_000)),
        "scenarios": partial(processes.scenarios, scaled(1000)),
        "first-price": partial(processes.first_call, "price"),
        "first-greeks": partial(processes.first_call, "greeks"),
        "first-calibrate": partial(processes.first_fit, args.chain, args.rate),
        "command": partial(processes.repeated_command, scaled(1000)),
        "cache": processes.cached_process,
        "fit": partial(calibration.one_fit, args.chain, args.rate),
        "per-expiry": partial(calibration.per_expiry, args.per_expiry_chain, args.rate),
        "surface": partial(surface.surface, args.surface_chain, args.rate),
        "frontier": partial(frontier.error_against_time, scaled(BOOK_SIZE), args.picture),
    }


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    if not 0 < args.scale < math.inf:
        parser.error(f"--scale must be positive, got {args.scale:g}")
    sections = _sections(args)
    if unknown := set(args.only or ()) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}; the sections are {', '.join(sections)}")

    jax.config.update("jax_enable_x64", True)
    cevjax.enable_cache()  # this process times only warm calls
    print(f"{platform.machine()}, {os.cpu_count()} cores, devices {jax.devices()}")
    print(f"jax {version('jax')}, QuantLib {version('QuantLib')} (which runs on one core)")
    (unit,) = in_turns(unit_seconds)
    print(f"A unit is one price by QdFp's fast scheme. It is timed for each row; now {micros(unit)}.")
    print("\n| Work (contracts) | Measured; µs are per contract |\n|---|---|")
    for name in args.only or sections:
        for line in sections[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
