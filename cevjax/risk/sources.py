"""Finds the fit or the model that marks each underlying."""

import datetime as dt
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from cevjax.core.batching import batch_shape
from cevjax.models.model import Model
from cevjax.risk.arguments import by_underlying
from cevjax.tables.errors import listed
from cevjax.tables.positions.instruments import key_of, names_by_key


def find_sources(
    given: Any, underlyings: Collection[str], date: dt.date | None, warnings: list[str]
) -> dict[str, Any]:
    """A `Calibration` or a `Model` by underlying. Of several fits, the latest that is not after `date`.

    `given` is a model, a fit, its file, a folder of them, a list of those, or a mapping by underlying.
    """
    if given is None:
        return {}
    chosen = by_underlying(given, underlyings)
    if isinstance(chosen.others, Mapping):
        raise TypeError(f"the keys of the models must be tickers, got {listed(chosen.others)}")
    names, unused = names_by_key(underlyings), list(chosen.unknown)
    found: dict[str, list[Any]] = {}
    for source in _loaded(chosen.others, warnings):
        if not (own := _underlying(source)) and len(underlyings) > 1:
            raise ValueError(
                f"a model names no underlying, and the book has {listed(underlyings)}; "
                "pass --model TICKER=FILE, or a mapping by underlying"
            )
        if name := names.get(key_of(own)) if own else next(iter(underlyings), None):
            found.setdefault(name, []).append(source)
        else:
            unused.append(own)
    for name, value in chosen.named.items():
        sources = _loaded(value, warnings)
        found[name] = [s for s in sources if key_of(_underlying(s) or name) == key_of(name)] or sources
        if others := {own for s in found[name] if (own := _underlying(s)) and key_of(own) != key_of(name)}:
            warnings.append(f"The fit that marks {name} is of {listed(sorted(others))}.")
    if unused and len(found) < len(underlyings):
        warnings.append(
            f"The book holds nothing on {listed(dict.fromkeys(unused))}, whose models are unused."
        )
    return {name: _latest(sources, date) for name, sources in found.items() if sources}


def _underlying(source: Any) -> str:
    return "" if isinstance(source, Model) else source.underlying or ""


def date_of(source: Any) -> dt.date | None:
    return None if source is None or isinstance(source, Model) else source.date


def _latest(sources: list[Any], date: dt.date | None) -> Any:
    sources = sorted(sources, key=lambda source: date_of(source) or dt.date.min)
    in_time = [source for source in sources if (date_of(source) or dt.date.min) <= (date or dt.date.max)]
    return in_time[-1] if in_time else sources[0]


def _loaded(given: Any, warnings: list[str]) -> list[Any]:
    if given is None or isinstance(given, list | tuple):
        return [source for item in given or () for source in _loaded(item, warnings)]
    if isinstance(given, Model):
        if batch_shape(given):
            raise ValueError(f"a model marks one underlying, but this one is a batch of {batch_shape(given)}")
        if given.drift is not None:
            raise ValueError(
                "a model with a drift of its own has no Black-Scholes volatility to mark a book by"
            )
        return [given]
    # Imported late, since the optimisers are slow to import.
    from cevjax.calibration.result import Calibration, load_calibration

    if isinstance(given, Calibration):
        return [given]
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"expected a model, a Calibration, its file or a folder, got {type(given).__name__}")
    if not os.path.isdir(given):
        return [load_calibration(given)]
    fits = []
    for path in sorted(Path(given).glob("[!.]*.json")):
        try:
            fits.append(load_calibration(path))
        except ValueError as error:
            warnings.append(f"Passed over a file among the fits: {error}")
    if not fits:
        raise ValueError(f"the folder {os.fspath(given)} holds no saved fit")
    return fits
