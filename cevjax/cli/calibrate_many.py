"""`cevjax calibrate` on many chains: a fit for each in a folder, and one summary."""

import argparse
import hashlib
import json
import os
import re
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import cevjax
from cevjax.calibration.doubts import without_fit_warnings
from cevjax.calibration.result import Calibration, load_calibration
from cevjax.calibration.storage import FORMAT, json_text
from cevjax.calibration.workers import Done, in_order
from cevjax.cli.calibrate_flags import fitting_keywords
from cevjax.cli.messages import say
from cevjax.cli.reading import chain_keywords
from cevjax.tables.chains.parts import Part, split_chains
from cevjax.tables.writing import csv_text, write_atomically

SUMMARY = "summary.csv"
_FACTS = ["underlying", "date", "spot", "quotes_used", "inside_spread", "volatility_rmse", "sigma", "alpha"]
_COLUMNS = ["chain", "fit", "status", *_FACTS, "message"]
_PRINTED = ["fit", "status", "underlying", "date", "quotes_used", "inside_spread", "volatility_rmse"]
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")


class _Job(NamedTuple):
    """`fingerprint` stands for the input and the settings, and is saved with the fit."""

    source: str | Part
    target: Path
    fingerprint: str


def run(args: argparse.Namespace) -> int:
    """Fit what is not yet done. The exit code is 1 if any chain failed or did not converge."""
    paths, folder = _checked(args)
    keywords, reading, labels = fitting_keywords(args), chain_keywords(args), deque[tuple[str, str, bool]]()
    settings, rows = _settings_text(args), []
    folder.mkdir(parents=True, exist_ok=True)

    def items() -> Iterator[Any]:
        for path, name, item in _plan(paths, folder, settings, reading if args.split else None):
            labels.append((path, name, isinstance(item, Done)))
            yield item

    with closing(in_order(partial(_fit_and_save, reading, keywords), items(), None)) as outcomes:
        for outcome in outcomes:
            path, name, is_old = labels.popleft()
            row = (
                {"status": "failed", "message": _cause(outcome)}
                if isinstance(outcome, Exception)
                else outcome
            )
            rows.append({"chain": path, "fit": name} | row)
            place = str(len(rows)) + ("" if args.split else f"/{len(paths)}")
            if row["status"] == "failed":
                say(place, f"{name or path}: failed: {row['message']}")
            else:
                say(place, f"{name}: {row['status']}{', skipped: already done' * is_old}")
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"quotes_used": "Int64"})
    shown = table[_PRINTED].astype(object).map(_shown)
    write_atomically(
        folder / SUMMARY, csv_text(table.assign(fit=table["fit"].mask(table["status"] == "failed")))
    )
    print(shown.to_string(index=False), flush=True)
    if faults := int((table["status"] != "ok").sum()):
        say("error", f"{faults} of {len(table)} chains failed or did not converge; see {folder / SUMMARY}")
    return int(faults > 0)


def _checked(args: argparse.Namespace) -> tuple[list[str], Path]:
    """The distinct inputs, and the folder. Refuses before any fit what would fail for all."""
    if args.output in (None, "-") or args.json or args.report is not None:
        raise ValueError("many chains need a folder for their fits, -o fits/, and take no --json or --report")
    if "-" in args.chain:
        raise ValueError("standard input cannot be one of many chains; save it to a file")
    folder = Path(args.output)
    if not folder.is_dir() and (folder.exists() or folder.suffix == ".json"):
        raise ValueError(f"{folder} is not a folder; many chains need one, such as -o fits/")
    paths = {os.path.realpath(path): path for path in args.chain}
    summary = folder / SUMMARY
    if summary.exists() and not summary.read_bytes().startswith(b"chain,fit,status,"):
        raise ValueError(f"{summary} is not an earlier summary, and would be replaced; choose another folder")
    # A pattern such as *.csv may take in the last run's summary.
    return [path for real, path in paths.items() if real != os.path.realpath(summary)], folder


def _settings_text(args: argparse.Namespace) -> str:
    """All that a fit depends on besides its chain. A flag's file counts by its content."""
    flags = {name: value for name, value in sorted(vars(args).items()) if name not in ("chain", "output")}
    return repr([cevjax.__version__, {k: _digest(v) if isinstance(v, Path) else v for k, v in flags.items()}])


def _digest(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plan(
    paths: list[str], folder: Path, settings: str, splitting: dict[str, Any] | None
) -> Iterator[tuple[str, str, _Job | Done]]:
    """For each chain: its file, its fit's name, and the job or its outcome."""
    taken: set[str] = set()
    for path, stem in zip(paths, _stems(paths), strict=True):
        try:
            content = settings + Path(path).name + _digest(path)
            for part in [None] if splitting is None else split_chains(path, **splitting):
                labels = [] if part is None else [str(x) for x in (part.underlying, part.date) if x]
                base = "_".join([stem, *(re.sub(r"[^\w.-]", "-", label)[:40] for label in labels)])
                names = (f"{base}_{number}" if number > 1 else base for number in count(1))
                name = next(name for name in names if name.lower() not in taken)
                taken.add(name.lower())
                fingerprint = hashlib.sha256(repr([content, labels]).encode()).hexdigest()
                job = _Job(path if part is None else part, folder / f"{name}.json", fingerprint)
                yield path, job.target.name, _earlier_outcome(job) or job
        except Exception as error:
            yield path, "", Done(error)


def _stems(paths: list[str]) -> list[str]:
    """Each file's name without its endings, after as many of its folders as tell it from the others."""

    def stem(path: Path, depth: int) -> str:
        bare = path.with_suffix("") if path.suffix.lower() in _PACKED else path
        return "_".join([*bare.parts[1:-1], bare.stem][-depth:])

    whole, depths = [Path(os.path.abspath(path)) for path in paths], [1] * len(paths)
    while True:
        stems = list(map(stem, whole, depths))
        homes = Counter(name for name, _ in {(name, x.parent) for name, x in zip(stems, whole, strict=True)})
        deeper = [
            min(depth + (homes[name] > 1), len(path.parts))
            for name, depth, path in zip(stems, depths, whole, strict=True)
        ]
        if deeper == depths:
            return stems
        depths = deeper


def _earlier_outcome(job: _Job) -> Done | None:
    """What an earlier run saved for the same input and settings. Only a fit may be replaced."""
    if not job.target.exists():
        return None
    try:
        with job.target.open("rb") as file:
            if FORMAT.encode() not in file.read(100):
                return Done(ValueError(f"{job.target} is not a fit, and would be replaced; move it"))
        is_same = json.loads(job.target.read_bytes()).get("fingerprint") == job.fingerprint
        return Done(_row(load_calibration(job.target))) if is_same else None
    except OSError as error:
        return Done(error)
    except ValueError:  # damaged
        return None


def _fit_and_save(reading: dict[str, Any], keywords: dict[str, Any], job: _Job) -> dict[str, Any]:
    """The worker saves the fit itself, so that none waits for an earlier chain to be safe."""
    chain = job.source.read() if isinstance(job.source, Part) else cevjax.read_chain(job.source, **reading)
    with without_fit_warnings():
        fit = cevjax.calibrate(chain, **keywords)
    write_atomically(job.target, json_text(fit, fingerprint=job.fingerprint))
    return _row(fit)


def _row(fit: Calibration) -> dict[str, Any]:
    names = _FACTS if len(fit.fits) == 1 else _FACTS[:-2]
    status = "ok" if fit.converged else "not_converged"
    return {name: getattr(fit, name) for name in names} | {
        "status": status,
        "message": " ".join(fit.warnings),
    }


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _shown(value: Any) -> str:
    text = (
        "-" if pd.isna(value) or value == "" else f"{value:.3f}" if isinstance(value, float) else str(value)
    )
    return "".join(c if c.isprintable() else "?" for c in text)  # a ticker comes from the file
