"""The columns of a calibration's tables, which are also those of its file."""

from typing import Any

import pandas as pd

from cevjax.tables.dates import STAMP

_CONTRACT = {"line": "int64", "kind": "str", "strike": "float64", "expiry": STAMP, "maturity": "float64"}


def _floats(names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), "float64")


TABLES: dict[str, dict[str, Any]] = {
    "expiries": {"expiry": STAMP}
    | _floats("maturity rate dividend_yield yield_error forward")
    | {"quotes_used": "int64"}
    | _floats("price_rmse volatility_rmse weighted_volatility_rmse inside_spread"),
    "quotes": _CONTRACT
    | {"exercise": "str"}
    | _floats("bid ask price weight model_price price_error")
    | _floats("bid_volatility ask_volatility volatility model_volatility volatility_error"),
    "dropped": _CONTRACT | _floats("bid ask price") | {"reason": "str"},
}
_OF_A_SURFACE: dict[str, dict[str, Any]] = {"quotes": {"cev_volatility": "float64", "reached": "bool"}}


def typed_table(
    name: str, source: pd.DataFrame | list[dict[str, Any]], *, of_surface: bool = False
) -> pd.DataFrame:
    """One of the `TABLES`, with exactly its columns and types."""
    types = TABLES[name] | (_OF_A_SURFACE.get(name, {}) if of_surface else {})
    frame = pd.DataFrame(source) if len(source) else pd.DataFrame(columns=list(types))
    table = frame[list(types)].astype(types).reset_index(drop=True)
    return table.assign(expiry=table["expiry"].dt.normalize())
