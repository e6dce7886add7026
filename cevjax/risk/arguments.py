"""Arguments that may be given for each underlying."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cevjax.tables.dates import readings
from cevjax.tables.numbers import is_number, parse_tenor
from cevjax.tables.positions.instruments import key_of, names_by_key

OTHERS = "*"


class ByUnderlying(NamedTuple):
    """The values that name an underlying, the one for the others, and the names that the book lacks."""

    named: dict[str, Any]
    others: Any
    unknown: list[str]

    def get(self, name: str, default: Any = None) -> Any:
        return self.named.get(name, default if self.others is None else self.others)


def by_underlying(given: Any, underlyings: Collection[str]) -> ByUnderlying:
    """From one value, or a mapping by ticker. A mapping by date or time, such as a curve, is one value."""
    names = names_by_key(underlyings)

    def is_ticker(key: Any) -> bool:
        if not isinstance(key, str):
            return False
        return key_of(key) in names or not (readings(key) or is_number(key) or np.isfinite(parse_tenor(key)))

    if isinstance(given, pd.Series | pd.DataFrame):  # Its labels may as well be those of scenarios.
        is_keyed = any(isinstance(key, str) and key_of(key) in names for key in given.keys())  # noqa: SIM118
    else:
        is_keyed = isinstance(given, Mapping) and all(map(is_ticker, given))
    if not is_keyed:
        return ByUnderlying({}, given, [])
    values = {str(key): value for key, value in given.items()}
    others = values.pop(OTHERS, None)
    named = {names[key_of(key)]: value for key, value in values.items() if key_of(key) in names}
    return ByUnderlying(named, others, [key for key in values if key_of(key) not in names])
