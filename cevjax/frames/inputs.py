"""Reads a book, with the values, curves and fit that go with it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cevjax.frames.market import Market
from cevjax.models.curve import Curve
from cevjax.models.dividends import Dividends
from cevjax.tables.books.book import Book, field_names, read_book
from cevjax.tables.books.given import RATES, parse_given
from cevjax.tables.books.remarks import OPTIONAL
from cevjax.tables.dialect import Dialect
from cevjax.tables.formats.reader import Source
from cevjax.tables.rates import is_table_of_rates, rate_points

if TYPE_CHECKING:
    from cevjax.calibration.result import Calibration

_FITTED = ("spot", "sigma", "alpha", "rate", "dividend_yield", "dividends")
_READING = ("columns", "date_order", "decimal", "encoding", "sheet")


class MissingFields(ValueError):
    """Without a table, the keywords do not describe a whole contract."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"give a table of contracts, or for one contract {', '.join(names)}")
        self.names = names


def book_and_market(source: Source | None, *, with_prices: bool, **keywords: Any) -> tuple[Book, Market]:
    """The keywords are those of `price_table`. Without a source they describe one contract."""
    given = {name: value for name, value in keywords.items() if value is not None}
    dialect = Dialect(**{name: given.pop(name) for name in _READING if name in given})
    timing = {name: given.pop(name, None) for name in ("date", "expiry_time")}
    fit = _as_fit(given.pop("model", None))
    names = field_names(with_prices=with_prices)
    if unknown := [name for name in given if name not in (*names, "expiry")]:
        raise TypeError(f"unexpected keyword {unknown[0]!r}; the fields are {', '.join(names)} and expiry")
    shared = {name: value for name, value in given.items() if _is_shared(name, value)}
    given = parse_given(
        {name: value for name, value in given.items() if name not in shared}, dialect.date_order
    )
    supplied = () if fit is None else _FITTED
    if source is None:
        present = {
            "kind",
            *given,
            *shared,
            *supplied,
            *OPTIONAL,
            *(["maturity"] if "expiry" in given else []),
        }
        if missing := [name for name in names if name not in present]:
            raise MissingFields(missing)
        # A put is the library's default kind too.
        source, given = pd.DataFrame([{"kind": "put"} | given]), {}
    book = read_book(
        source,
        dialect,
        given | dict.fromkeys(shared, np.nan),
        with_prices=with_prices,
        supplied=supplied,
        fallback_date=None if fit is None else fit.date,
        **timing,
    )
    shared = {name: _as_object(name, value, book) for name, value in shared.items()}
    return book if fit is None else _with_overrides(book, fit, shared), Market(shared, fit)


def _as_fit(given: Any) -> "Calibration | None":
    if given is None:
        return None
    # Imported late, since the optimisers are slow to import.
    from cevjax.calibration.result import Calibration, load_calibration

    if hasattr(given, "spot") and not isinstance(given, Calibration):
        raise TypeError(
            "model must be a Calibration or its file; give a model's fields as keywords or columns"
        )
    return given if isinstance(given, Calibration) else load_calibration(given)


def _is_shared(name: str, value: Any) -> bool:
    if name in RATES:
        # A Series is more likely a value for each row than a curve, and is refused as such.
        return isinstance(value, Curve) or (is_table_of_rates(value) and not isinstance(value, pd.Series))
    return name == "dividends" and isinstance(value, Dividends)


def _as_object(name: str, given: Any, book: Book) -> Curve | Dividends:
    if isinstance(given, Curve | Dividends):
        if any(np.ndim(values) > 1 for values in vars(given).values()):
            raise ValueError(f"{name} must be the same for all rows, not a batch")
        return given
    days = book.fields["today"].dropna().unique()
    points: Any = rate_points(name, given, days[0].date() if len(days) == 1 else None)
    return Curve(points["maturity"].to_numpy(), points["rate"].to_numpy())


def _with_overrides(book: Book, fit: "Calibration", shared: dict[str, Any]) -> Book:
    """The book with remarks on which of the fit's values it replaces, and which it cannot."""
    stated = [*shared, *(name for name in book.fields if book.fields[name].notna().any())]
    ignored = {"reference_spot": "the fit's sigma holds at the fit's own reference spot"}
    if fit.surface is not None and "price" not in book.fields:
        ignored |= dict.fromkeys(["sigma", "alpha"], "the fit's surface sets the volatility")
    overridden = [name for name in _FITTED if name in stated and name not in ignored]
    notes = [f"The table and flags override the fit's {', '.join(overridden)}."] if overridden else []
    warnings = [f"{name} is ignored: {reason}." for name, reason in ignored.items() if name in stated]
    return replace(book, notes=(*book.notes, *notes), warnings=(*book.warnings, *warnings))
