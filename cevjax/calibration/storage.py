"""A calibration as versioned JSON. Version 2 adds a surface and proportional dividends, and 3 a clock."""

import datetime as dt
import json
import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.columns import TABLES, typed_table
from cevjax.calibration.market import CARRY, Market, Schedule
from cevjax.calibration.record import Fit, Record, SurfaceFit
from cevjax.calibration.surface.clock import Clock, Event
from cevjax.calibration.surface.volatility import Surface, checked_surface
from cevjax.core.calendars import TradingCalendar, calendar_named
from cevjax.models.curve import Curve

FORMAT = "cevjax calibration"
VERSION = 3


def json_text(record: Record, **extras: Any) -> str:
    """The record as strict JSON, in the oldest version that holds all of it. Readers ignore the `extras`."""
    market, surface = record.market, record.surface
    version = 3 if surface and surface.clock else 2 if surface or market.proportional_dividends else 1
    heading = {"format": FORMAT, "version": version, "spot": record.spot, "converged": record.converged}
    return _document_text(heading | extras | _plain(record))


def _market_content(market: Market) -> dict[str, Any]:
    curves = {name: getattr(market, name) for name in CARRY}
    optional = {"curves": market.curves, "proportional_dividends": market.proportional_dividends}
    return (
        {"reference_spot": market.reference_spot}
        | {name: {"maturities": curve.times, "values": curve.rates} for name, curve in curves.items()}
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
    if isinstance(value, Market):
        return _plain(_market_content(value))
    if isinstance(value, TradingCalendar):
        return value.name
    if is_dataclass(value):  # An optional part that is absent is left out.
        parts = ((field, getattr(value, field.name)) for field in fields(value))
        return {x.name: _plain(part) for x, part in parts if not (part is None and x.default is None)}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return value


def _document_text(content: dict[str, Any]) -> str:
    """The JSON document, with a line for each entry and for each item of a list."""

    def entry(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item, allow_nan=False)}" for item in value) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    return "{\n" + ",\n".join(f'  "{key}": {entry(value)}' for key, value in content.items()) + "\n}\n"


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
    except (TypeError, ValueError, OverflowError) as error:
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
        dt.date: dt.date.fromisoformat,
        dict[str, int]: lambda counts: {reason: int(count) for reason, count in dict(counts).items()},
        Schedule: _schedule,
        TradingCalendar: calendar_named,
        TradingCalendar | None: calendar_named,
        Surface: checked_surface,
        Clock | None: lambda clock: Clock(**_values_for(Clock, clock)),
        tuple[Event, ...]: lambda events: tuple(Event(**_values_for(Event, event)) for event in events),
    }
    present = (field for field in fields(kind) if field.default is not None or field.name in saved)
    return {field.name: readers.get(field.type, lambda value: value)(saved[field.name]) for field in present}


def _fields_from(document: dict[str, Any]) -> dict[str, Any]:
    saved = document["market"]
    rate, dividend_yield = (
        Curve(list(map(float, saved[x]["maturities"])), list(map(float, saved[x]["values"]))) for x in CARRY
    )
    market = Market(
        float(document["spot"]),
        float(saved["reference_spot"]),
        rate,
        dividend_yield,
        _schedule(saved["dividends"]),
        _schedule(saved.get("proportional_dividends", ())),
        tuple(name for name in CARRY if name in saved.get("curves", ())),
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
        surface = SurfaceFit(**_values_for(SurfaceFit, document["surface"]))
        if (surface.clock is None) != (surface.volatility.clock_times is None):
            raise ValueError("it has only half of a clock")
    tables = {name: typed_table(name, document[name], of_surface=has_surface) for name in TABLES}
    parts = {"market": market, "fits": fits, "surface": surface if has_surface else None}
    return _values_for(Record, document | tables | parts)
