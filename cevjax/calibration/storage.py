"""A calibration as versioned JSON. Version 2 adds a surface and proportional dividends."""

import datetime as dt
import json
import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.cev.fit import Fit
from cevjax.calibration.columns import TABLES, typed_table
from cevjax.calibration.market import Market, Schedule, TermStructure
from cevjax.calibration.record import Record
from cevjax.calibration.surface.fit import SurfaceFit
from cevjax.calibration.surface.volatility import checked_surface

FORMAT = "cevjax calibration"
VERSION = 2
_TERMS = ("rate", "dividend_yield")


def json_text(record: Record) -> str:
    """The record as strict JSON, in the oldest version that holds all of it."""
    content = {field.name: getattr(record, field.name) for field in fields(record)}
    content |= {"fits": [asdict(fit) for fit in record.fits], "market": _market_content(record.market)}
    if (surface := content.pop("surface")) is not None:
        volatility = {name: np.asarray(value).tolist() for name, value in vars(surface.volatility).items()}
        content["surface"] = vars(surface) | {"volatility": volatility}
    version = 1 if surface is None and not record.market.proportional_dividends else 2
    heading = {"format": FORMAT, "version": version, "spot": record.spot, "converged": record.converged}
    return _document_text(heading | content)


def _market_content(market: Market) -> dict[str, Any]:
    terms: dict[str, Any] = {name: getattr(market, name) for name in _TERMS}
    optional = {
        "curves": [name for name, term in terms.items() if term.is_curve],
        "proportional_dividends": market.proportional_dividends,
    }
    return (
        {"reference_spot": market.reference_spot}
        | {name: {"maturities": term.maturities, "values": term.values} for name, term in terms.items()}
        | {"dividends": market.dividends}
        | {name: value for name, value in optional.items() if value}
    )


def _plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for a number or date that is missing."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dt.date):
        return None if value is pd.NaT else value.isoformat()[:10]
    return value


def _document_text(content: dict[str, Any]) -> str:
    """The JSON document, with a line for each entry and for each item of a list."""

    def entry(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item, allow_nan=False)}" for item in value) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    document = _plain(content)
    return "{\n" + ",\n".join(f'  "{key}": {entry(value)}' for key, value in document.items()) + "\n}\n"


def _read_document(text: str | bytes, name: str) -> dict[str, Any]:
    """The content of a document in a version that we can read."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not a saved calibration: it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved calibration; `cevjax calibrate -o FILE` writes one")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has version {version}, and this cevjax reads up to {VERSION}; upgrade cevjax"
        )
    if version not in range(1, VERSION + 1):
        raise ValueError(f"{name} is damaged: its version is {version!r}")
    return document


def record_fields(text: str | bytes, name: str) -> dict[str, Any]:
    """The fields of the `Record` that `json_text` wrote. `name` is the file's, for messages."""
    document = _read_document(text, name)
    try:
        return _fields_from(document)
    except KeyError as error:
        raise ValueError(f"{name} is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None


def _schedule(saved: Any) -> Schedule:
    return tuple((float(time), float(size)) for time, size in saved)


def _values_for(kind: type, saved: dict[str, Any]) -> dict[str, Any]:
    """The fields of a dataclass, with JSON's nulls, dates and lists read as their types ask."""
    readers: dict[Any, Any] = {
        float: lambda value: np.nan if value is None else float(value),
        int: int,
        dt.date | None: lambda value: None if value is None else dt.date.fromisoformat(value),
        tuple[str, ...]: tuple,
        dict[str, int]: dict,
        Schedule: _schedule,
    }
    return {
        field.name: readers.get(field.type, lambda value: value)(saved[field.name]) for field in fields(kind)
    }


def _term_structure(saved: dict[str, Any], name: str) -> TermStructure:
    term = TermStructure.through(**saved[name], is_curve=name in saved.get("curves", ()))
    if not 0 < len(term.maturities) == len(term.values) or not (np.diff(term.maturities) > 0).all():
        raise ValueError("a curve does not have one value for each of a rising list of maturities")
    return term


def _fields_from(document: dict[str, Any]) -> dict[str, Any]:
    saved = document["market"]
    market = Market(
        float(document["spot"]),
        float(saved["reference_spot"]),
        _term_structure(saved, "rate"),
        _term_structure(saved, "dividend_yield"),
        _schedule(saved["dividends"]),
        _schedule(saved.get("proportional_dividends", ())),
    )
    fits = tuple(Fit(**_values_for(Fit, fit)) for fit in document["fits"])
    if not fits:
        raise ValueError("it has no fits")
    if len(fits) > 1 and not (np.diff([fit.maturity for fit in fits]) > 0).all():
        raise ValueError("the fits are not in order of maturity")
    # Building the model checks every number against its supported range.
    market.model(1.0, [fit.sigma for fit in fits], [fit.alpha for fit in fits])
    # A surface's file without its surface must not pass for a plain fit.
    if has_surface := "surface" in document or any("reached" in row for row in document["quotes"][:1]):
        values = _values_for(SurfaceFit, document["surface"])
        surface = SurfaceFit(checked_surface(values.pop("volatility")), **values)
    tables = {name: typed_table(name, document[name], of_surface=has_surface) for name in TABLES}
    parts = {"market": market, "fits": fits, "surface": surface if has_surface else None}
    return _values_for(Record, document | tables | parts)
