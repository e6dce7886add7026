"""`Portfolio`: positions in, risk out."""

import dataclasses
import datetime as dt
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cevjax.core.fields import float64_enabled
from cevjax.core.stickiness import Sticky, stickiness_ratio
from cevjax.methods.registry import MethodChoice
from cevjax.risk import exposure, terms
from cevjax.risk.assembly import Assembly
from cevjax.risk.book import OK
from cevjax.risk.exercise import due_for_exercise
from cevjax.risk.explanation import PARTS, explained
from cevjax.risk.scenarios import Scenarios, profits
from cevjax.risk.sources import date_of, find_sources
from cevjax.tables.dates import parse_date
from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import listed
from cevjax.tables.formats.frames import FIRST_LINE
from cevjax.tables.formats.reader import Source
from cevjax.tables.positions.moves import read_moves
from cevjax.tables.positions.reader import read_positions

_SHOWN = ["name", *exposure.CONTRACT, "multiplier", "maturity", "exercise", "currency", "spot", "price"]
_SHOWN += ["implied_volatility", "value", "status", "note"]
_SPOT_MOVES = tuple(step / 100 for step in range(-15, 16, 3))
_VOLATILITY_MOVES = (-0.1, -0.05, 0.0, 0.05, 0.1)


class RiskWarning(UserWarning):
    """A result leaves positions out, or rests on something that the user should check."""


class TailRisk(NamedTuple):
    """Losses, as positive amounts. `complete` says whether they count every position."""

    value_at_risk: float
    expected_shortfall: float
    level: float
    scenarios: int
    complete: bool


class Portfolio:
    """A book of options, shares and futures, marked by its own prices or by fits and models.

    Every market input may be one value or a mapping by underlying, whose key "*" serves the others. An
    underlying with a model takes its rates and dividends from that.

    Args:
        positions: A broker's file, or a table with the columns underlying, kind, strike, expiry or
            maturity, and quantity: a path, a file object, a DataFrame or parsed JSON.
        models: By underlying, a `Calibration`, its file or a model; or fits that name their underlyings,
            in a list or a folder. Without one, an option takes the implied volatility of its own price.
        rate, dividend_yield: A fraction, a `Curve` or a table of rates.
        spot: By default the price of the shares, or the file's or the model's spot.
        dividends: (ex-date or years, amount) pairs, or `Dividends`.
        multiplier: By default the file's, or 100. A future and its options have no default.
        fx: The value of each foreign currency in the book's own, such as {"EUR": 1.08}.
        date: Today. By default the latest of the file's and the fits' dates.
        expiry_time, calendar, method, columns, date_order, decimal, encoding, sheet: As for
            `price_table`.

    Attributes:
        date, currency: The book's, or None and blank where nothing tells.
        cash: By currency. It is in no total.
        notes, warnings: What was decided, and what the user should check.
    """

    def __init__(
        self,
        positions: Source,
        models: Any = None,
        *,
        rate: Any = None,
        spot: Any = None,
        dividend_yield: Any = None,
        dividends: Any = None,
        multiplier: Any = None,
        fx: Mapping[str, Any] | None = None,
        date: Any = None,
        expiry_time: Any = None,
        calendar: Any = None,
        method: MethodChoice = None,
        **reading: Any,
    ) -> None:
        if strange := set(reading) - {field.name for field in dataclasses.fields(Dialect)}:
            raise TypeError(f"Portfolio got an unexpected keyword {min(strange)!r}")
        dialect = Dialect(**reading)
        read = read_positions(positions, dialect, needs_date=date is None)
        notes, cautions, rows = list(read.notes), list(read.warnings), read.rows.reset_index()
        # A row with no quantity may still give the spot.
        is_closed = (rows["quantity"] == 0).to_numpy()
        if is_closed.all():
            raise ValueError("every position has a quantity of 0")
        self._underlyings = [name for name in rows.loc[~is_closed, "underlying"].unique() if name]
        day = read.date if date is None else parse_date(date, "--date", dialect.date_order)
        sources = find_sources(models, self._underlyings, day, cautions)
        if date is None:
            day = max(filter(None, [day, *map(date_of, sources.values())]), default=None)
            if read.date and day != read.date:
                cautions.append(f"The positions are of {read.date}, and are valued on a fit's date, {day}.")
        if calendar is None and (rows["market"] == "").all():
            calendar = next((fit.calendar for fit in sources.values() if date_of(fit)), None)
        today = terms.today_of(day, date, expiry_time, calendar, set(rows["market"]))
        terms.set_contracts(rows, today)
        if unknown := terms.set_multipliers(rows, multiplier, self._underlyings):
            cautions.append(f"--multiplier names {listed(unknown)}, which the book does not hold.")
        assembly = Assembly(rows, self._underlyings, sources, today, read.date or day, notes, cautions)
        with _solving():
            assembly.set_markets(spot, dividends)
            assembly.rows = rows = rows[~is_closed].reset_index(drop=True)
            rates, self.currency = terms.exchange_rates(rows, fx)
            assembly.set_rates(rate, dividend_yield)
            self._book = assembly.marked(rates, method)
        lines = pd.Index(rows["line"])
        self._index = positions.index[lines - FIRST_LINE] if isinstance(positions, pd.DataFrame) else lines
        self._unit_greeks: dict[float | None, pd.DataFrame] = {}
        self.date: dt.date | None = day
        self.cash, self.notes, self.warnings = read.cash, tuple(notes), tuple(cautions)
        for caution in cautions:
            warnings.warn(caution, RiskWarning, stacklevel=2)

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Each with its mark, by line or by the DataFrame's index. `status` is "ok" or a reason."""
        return self._book.positions[_SHOWN].set_axis(self._index)

    @property
    def unvalued(self) -> pd.DataFrame:
        """The positions that no total counts, with the reason under `status`."""
        return self.positions.loc[~self._book.is_valued, ["name", *exposure.CONTRACT, "status"]]

    @property
    def complete(self) -> bool:
        """Whether every position has a value."""
        return bool(self._book.is_valued.all())

    def greeks(self, by: str = "underlying", *, sticky: Sticky = "strike") -> pd.DataFrame:
        """The value and the Greeks in a desk's units.

        `delta` is in shares and `cash_delta` in money. `gamma` is the change in cash delta for a move of
        1%, `vega` is per volatility point, `theta` per calendar day, and `rho` per 1% of the rate.

        Args:
            by: "position"; or netted, by "underlying", by that and "expiry" or "moneyness", or for the
                whole "book". Each sum says whether it is `complete`.
            sticky: As for `cevjax.greeks`. An option marked by its own price has no smile to move along.
        """
        frame = exposure.position_greeks(self._book, self._greeks_per_share(sticky))
        self._warn_of(frame["status"])
        if by == "position":
            return frame.set_axis(self._index)
        sums = exposure.netted(self._book, frame, ["value", *exposure.GREEKS], by)
        # Shares of different underlyings do not add up.
        return sums.drop(columns="delta") if by == "book" else sums

    def revalue(
        self,
        spot: Any = 0.0,
        volatility: Any = 0.0,
        days: Any = 0.0,
        *,
        sticky: Sticky = "strike",
        by_position: bool = False,
        progress: bool | None = None,
    ) -> np.ndarray:
        """The profit or loss in each scenario, by full revaluation with early exercise.

        The three moves broadcast, and each may be a mapping by underlying, in which one that is not named
        stands still. The spot moves at once. Then the days pass: a dividend leaves the spot and goes to the
        shares' holder, a call is exercised before it if that pays, and what expires pays off.

        Args:
            spot: A relative move, such as -0.15.
            volatility: What is added to each implied volatility, which stops at zero.
            days: Calendar days.
            sticky: As for `greeks`.
            by_position: Whether to add a last axis, with each position's share in place of their sum.
            progress: Whether to show a bar on standard error. By default, for a long run.
        """
        scenarios = Scenarios.of(self._underlyings, spot=spot, volatility=volatility, days=days)
        ratio = self._ratio(sticky)
        with _solving():
            result = profits(self._book, scenarios, ratio, by_position=by_position, progress=progress)
        self._warn_of(self._book.positions["status"])
        if failed := np.isnan(result[..., self._book.is_valued] if by_position else result).sum():
            warnings.warn(f"{failed} results are NaN, because a solve failed", RiskWarning, stacklevel=2)
        return result

    def ladder(
        self,
        spot: Any = _SPOT_MOVES,
        volatility: Any = _VOLATILITY_MOVES,
        days: float = 0.0,
        *,
        sticky: Sticky = "strike",
    ) -> pd.DataFrame:
        """`revalue` with a row for each move of every spot, and a column for each of every volatility.

        `attrs["worst"]` has the `spot`, `volatility` and `profit` of the lowest cell, and `attrs["complete"]`
        whether every position counts.
        """
        spots, shifts = (
            pd.Index(np.ravel(spot), name="spot"),
            pd.Index(np.ravel(volatility), name="volatility"),
        )
        values = self.revalue(spots.to_numpy()[:, None], shifts.to_numpy(), float(days), sticky=sticky)
        row, column = divmod(int(np.argmin(values)), len(shifts))
        table = pd.DataFrame(values, spots, shifts)
        worst = {"spot": spots[row], "volatility": shifts[column], "profit": values[row, column]}
        table.attrs = {"worst": {name: float(x) for name, x in worst.items()}, "complete": self.complete}
        return table

    def value_at_risk(
        self, moves: Source, level: float = 0.99, *, days: Any = 1.0, sticky: Sticky = "strike"
    ) -> TailRisk:
        """The value at risk and the expected shortfall over equally likely moves.

        The first is the least loss that `level` of the scenarios do not exceed. The second is the mean loss
        over the worst 1 - `level` of them.

        Args:
            moves: A table or its file, with a row for each scenario. The columns `spot`, `volatility` and
                `days` serve every underlying, and `XYZ` and `XYZ volatility` serve one.
            days: The horizon, unless the table has it.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}; expected a fraction such as 0.99")
        scenarios: dict[str, Any] = {"days": days} | read_moves(moves, self._underlyings)
        losses = np.sort(-self.revalue(**scenarios, sticky=sticky))[::-1]
        if (tail := round((1 - level) * len(losses), 9)) < 1:
            message = (
                f"{len(losses)} scenarios are too few for a level of {level:g}, so both are the worst loss"
            )
            warnings.warn(message, RiskWarning, stacklevel=2)
        shortfall = np.clip(tail - np.arange(len(losses)), 0, 1) @ losses / tail
        at_risk = np.nan if np.isnan(shortfall) else losses[int(tail)]
        return TailRisk(float(at_risk) + 0.0, float(shortfall) + 0.0, level, len(losses), self.complete)

    def explain(self, later: "Portfolio", by: str = "underlying") -> pd.DataFrame:
        """The `change` in value from this book's market to a later book's, and its parts.

        `delta`, `gamma`, `vega` and `theta` are this book's sticky-strike Greeks times the changes in the
        spot, in each option's implied volatility and in time. `remainder` is all the rest. `by` is as for
        `greeks`.
        """
        if not isinstance(later, Portfolio):
            raise TypeError("later must be a Portfolio: the same positions, in the later market")
        if len({self.currency, later.currency} - {""}) > 1:
            raise ValueError(f"the books are in {self.currency} and {later.currency}; give both the same")
        frame, is_same = explained(self._book, later._book, self._greeks_per_share("strike"))
        if not is_same:
            message = "the books hold different positions; the change is that of the earlier one's"
            warnings.warn(message, RiskWarning, stacklevel=2)
        self._warn_of(frame["status"])
        return (
            frame.set_axis(self._index) if by == "position" else exposure.netted(self._book, frame, PARTS, by)
        )

    def exercises(self) -> pd.DataFrame:
        """The long options to exercise before the next trading day, and the short ones likely to be assigned.

        `at_stake` is what exercise gains over holding until then. `reason` is "dividend", "interest", or
        "expiry" for an option that expires in the money.
        """
        with _solving():
            frame = due_for_exercise(self._book)
        self._warn_of(self._book.positions["status"])
        return frame.set_axis(self._index[frame.index])

    def __repr__(self) -> str:
        counts = f"positions={len(self._book.positions)}, unvalued={(~self._book.is_valued).sum()}"
        return f"Portfolio({counts}, underlyings=[{listed(self._underlyings)}], date={self.date})"

    def _ratio(self, sticky: Sticky) -> float | None:
        ratio = stickiness_ratio(sticky)
        if ratio != 1 and any(group.market is None for group in self._book.groups):
            message = "options marked by their own prices have no smile, so they keep the rule 'strike'"
            warnings.warn(message, RiskWarning, stacklevel=3)
        return ratio

    def _greeks_per_share(self, sticky: Sticky) -> pd.DataFrame:
        if (ratio := self._ratio(sticky)) not in self._unit_greeks:
            with _solving():
                self._unit_greeks[ratio] = exposure.unit_greeks(self._book, sticky)
        return self._unit_greeks[ratio]

    def _warn_of(self, status: pd.Series) -> None:
        if len(faulty := np.flatnonzero(status != OK)):
            name = self._book.column("name")[faulty[0]]
            warnings.warn(
                f"incomplete: {len(faulty)} of {len(status)} positions are left out; the first is {name!r}: "
                f"{status.iloc[faulty[0]]}",
                RiskWarning,
                stacklevel=3,
            )


@contextmanager
def _solving() -> Iterator[None]:
    """In double precision. A failed solve is reported by position, so the pricer need not warn of it."""
    with float64_enabled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ results are NaN")
        yield
