"""Reads a book, with the values, curves and fit that go with it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cevjax.core.calendars import WEEKDAYS, calendar_named
from cevjax.frames.market import Market
from cevjax.models.curve import Curve
from cevjax.models.dividends import Dividends
from cevjax.tables.books.book import Book, field_names, read_book
from cevjax.tables.books.given import RATES, parse_given
from cevjax.tables.books.listings import Fitted
from cevjax.tables.books.remarks import OPTIONAL
from cevjax.tables.books.schedules import parse_dividends
from cevjax.tables.chains.chain import Chain
from cevjax.tables.dates import last_trading_days, years_between
from cevjax.tables.dialect import Dialect
from cevjax.tables.formats.grid import cell_text
from cevjax.tables.formats.reader import Source
from cevjax.tables.rates import is_table_of_rates, rate_points

if TYPE_CHECKING:
    from cevjax.calibration.result import Calibration

_FITTED = ("spot", "sigma", "alpha", "rate", "dividend_yield", "dividends")
_READING = ("date", "expiry_time", "underlying", "calendar", "strike_scale", "price_scale")


class MissingFields(ValueError):
    """Without a table, the keywords do not describe a whole contract."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"give a table of contracts, or for one contract {', '.join(names)}")
        self.names = names


def book_and_market(
    source: Source | Chain | None, *, with_prices: bool, **keywords: Any
) -> tuple[Book, Market]:
    """The keywords are those of `price_table`. Without a source they describe one contract."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(source, Chain):
        return _of_chain(source, given, with_prices=with_prices)
    dialect = Dialect.taken_from(given)
    reading = {name: given.pop(name, None) for name in _READING}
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
        reading["strike_scale"] = reading["strike_scale"] or 1  # A typed strike is meant as it is.
        # A put is the library's default kind too.
        source, given = pd.DataFrame([{"kind": "put"} | given]), {}
    book = read_book(
        source,
        dialect,
        given | dict.fromkeys(shared, np.nan),
        with_prices=with_prices,
        supplied=supplied,
        fallback_date=None if fit is None else fit.date,
        fit=None if fit is None else _fitted(fit),
        **reading,
    )
    shared = {name: _as_object(name, value, book) for name, value in shared.items()}
    return book if fit is None else _with_overrides(book, fit, shared), Market(shared, fit)


def _of_chain(chain: Chain, given: dict[str, Any], *, with_prices: bool) -> tuple[Book, Market]:
    """The chain's quotes as a book, with its spot, style and clock. They are numbered as a frame's rows."""
    settled = {*_READING, *vars(Dialect()), "kind", "strike", "maturity", "expiry", "price"}
    if names := sorted(name for name in settled if given.get(name) not in (None, {})):
        raise TypeError(f"a Chain has been read already; pass {names[0]} to read_chain")
    if "dividends" in given and not isinstance(given["dividends"], Dividends):
        drops = parse_dividends(cell_text(given["dividends"]), chain)
        given["dividends"] = Dividends(*np.reshape(drops, (-1, 3)).T[: 2 + any(d.fraction for d in drops)])
    own = {"spot": chain.spot, "exercise": chain.exercise or "american", "date": chain.date}
    own |= {"strike_scale": 1, "price_scale": 1} | (
        {"alpha": 0} if with_prices and "model" not in given else {}
    )
    quotes = chain.quotes[["kind", "strike", "maturity"]].reset_index(drop=True)
    if chain.underlying:
        quotes["underlying_symbol"] = chain.underlying
    book, market = book_and_market(
        quotes, with_prices=with_prices, **(own | {"price": 0} if with_prices else own) | given
    )
    fields = book.fields.copy()
    for name in chain.quotes.columns.intersection(["price", "implied_volatility"] if with_prices else []):
        fields[name] = chain.quotes[name].to_numpy()
    if chain.date is not None:
        whole_days = years_between(chain.date, last_trading_days(chain.quotes["expiry"]))
        fields["overhang"] = (chain.quotes["maturity"] - whole_days).to_numpy()
    cells = chain.quotes.set_axis(fields.index)
    return Book(cells, fields, (*chain.notes, *book.notes), book.warnings), market


def _fitted(fit: "Calibration") -> Fitted:
    calendar = getattr(fit, "calendar", None)
    is_telling = calendar is not None and calendar_named(calendar) != WEEKDAYS
    return Fitted(fit.spot, fit.underlying, calendar_named(calendar) if calendar and is_telling else None)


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
    if fit.date is not None and (first := book.fields["today"].min()) < pd.Timestamp(fit.date):
        warnings.append(
            f"The date {first:%Y-%m-%d} is before the fit's, {fit.date}: the fit knows nothing of the days "
            "between, such as a dividend, and holds later prices."
        )
    return replace(book, notes=(*book.notes, *notes), warnings=(*book.warnings, *warnings))
