"""Whose option each row of a book is, and what follows from that."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cevjax.core.calendars import TradingCalendar
from cevjax.tables import underlyings
from cevjax.tables.books.columns import Columns
from cevjax.tables.cells import constant, map_distinct
from cevjax.tables.errors import TableError, listed

_MINI = "7"  # after a root: a tenth of the lot, at the same price per share


class Fitted(NamedTuple):
    """What a book's reader needs to know of the fit that fills its blanks."""

    spot: float
    underlying: str | None
    calendar: TradingCalendar | None


class Listings:
    """Each row's `names` (its underlying), `markets` (as in a `Symbol`) and `calendars`."""

    def __init__(
        self, columns: Columns, wanted: str | None, calendar: TradingCalendar | None, fit: Fitted | None
    ) -> None:
        self._columns, self._fit, table, symbols = columns, fit, columns.table, columns.symbols
        self._served = (fit and fit.underlying) or wanted
        if wanted and underlyings.ticker_key(wanted) != underlyings.ticker_key(self._served or ""):
            raise TableError(f"--underlying is {wanted!r}, but the fit is of {self._served}")
        column = next(iter(table.candidates("underlying")), None)
        stated = underlyings.tickers(table.text(column if column and column.is_usable else None))
        roots = (
            stated
            if column and column.is_chosen
            else map_distinct(symbols["root"], underlyings.ticker, "str")
        )
        in_place = table.text(columns.used.get("symbol"))  # Some rows may have a ticker for a symbol.
        stated = stated.mask((stated == "") & in_place.str.fullmatch(r"[A-Z.]{1,6}"), in_place)
        known = {*roots.unique(), *stated.unique(), underlyings.ticker(self._served or "")}
        self._roots = underlyings.unadjusted(roots, known)
        is_adjusted = (self._roots != roots) & ~roots.str.endswith(_MINI)
        describe = "{} is an adjusted contract, which does not deliver the standard lot".format
        columns.fault(map_distinct(roots[is_adjusted], describe, "str"))
        self.names = stated.mask(stated == "", self._roots)

        # By its distinct listings, since a long book has few.
        names = self._roots.mask(self._roots == "", stated).replace("", self._served or "")
        listings = pd.MultiIndex.from_arrays([names, symbols["market"], symbols["kind"] != ""])
        codes, distinct = listings.factorize() if len(names) else (np.zeros(0, int), listings)
        markets = [underlyings.market_of(name, market if has else None) for name, market, has in distinct]
        european = [underlyings.is_european(row[0], m) for row, m in zip(distinct, markets, strict=True)]
        calendars = [calendar or (fit and fit.calendar) or underlyings.usual_calendar(m) for m in markets]
        self.markets, self._is_european, self.calendars = (
            pd.Series(values, dtype=dtype).take(codes).set_axis(columns.index)
            for values, dtype in ((markets, "str"), (european, bool), (calendars, object))
        )

    def usual_styles(self, is_open: pd.Series) -> pd.Series:
        """The exercise style by the kind or the underlying. `is_open` marks the rows that state none."""
        table = self._columns.table
        styles = underlyings.styles_in_kinds(table.text(self._columns.used.get("kind")), self.markets)
        is_european = styles.eq("european") | (self._is_european & styles.eq(""))
        if (lines := is_open.index[is_open & is_european]).size:
            table.notes.append(
                f"{len(lines)} options, first on line {lines[0]}, are European by their underlying or kind; "
                "--exercise american overrides that."
            )
        return constant("american", is_open.index).mask(is_european, "european")

    def fault_others(self, fields: pd.DataFrame, takes_spot: pd.Series) -> None:
        """Fault the rows of any underlying but the one that the fit, or the given spot, describes."""
        fit, served, is_option = self._fit, self._served, fields["strike"].notna()
        is_bound = is_option & (self.names != "") & (takes_spot | bool(fit or served))
        names = self.names[is_bound]
        keys = map_distinct(names, underlyings.ticker_key, "str")
        source = "the fit" if fit else "--underlying" if served else "--spot"
        if served is None:
            if keys.nunique() < 2:
                return
            spot = fit.spot if fit else self._columns.given["spot"]
            if (served := _nearest(fields["strike"][is_bound], names, spot)) is None:
                fault = f"{source} cannot serve {listed(names.unique())} alike; pass --underlying"
                return self._columns.fault(constant(fault, names.index))
            self._columns.table.warnings.append(
                f"The table has options on {listed(names.unique())}. By the strikes, {source} is for "
                f"{served}; --underlying chooses."
            )
        root_keys = map_distinct(self._roots[is_bound], underlyings.ticker_key, "str")
        is_other = (keys != underlyings.ticker_key(served)) & (root_keys != underlyings.ticker_key(served))
        self._columns.fault(
            "other underlying: the row is on " + names[is_other] + f", and {source} is for {served}"
        )


def _nearest(strikes: pd.Series, names: pd.Series, spot: float) -> str | None:
    """The underlying whose strikes lie about the spot, if no other's come near."""
    ratios = strikes.groupby(names).median().clip(lower=1e-300) / max(spot, 1e-300)
    distances = ratios.map(np.log).abs().sort_values()
    best, second = distances.iloc[:2]
    return str(distances.index[0]) if best < 0.5 and second > 2 * best + 0.2 else None
