"""Joins positions to their markets, and marks them."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cevjax.core.calendars import Today
from cevjax.core.ranges import grows_too_far
from cevjax.methods.registry import MethodChoice
from cevjax.models.curve import Curve
from cevjax.models.dividends import Dividends
from cevjax.models.model import Model
from cevjax.pricing.smile import black_scholes
from cevjax.risk import marks
from cevjax.risk.arguments import ByUnderlying, by_underlying
from cevjax.risk.book import OK, Book, Group
from cevjax.risk.carry import Carry, schedule_of
from cevjax.risk.contracts import Contracts
from cevjax.risk.market import Market
from cevjax.risk.sources import date_of
from cevjax.risk.terms import add_faults, check_range, positive
from cevjax.tables.books.given import flag_of
from cevjax.tables.books.schedules import parse_dividends
from cevjax.tables.errors import TableError, listed
from cevjax.tables.formats.grid import cell_text
from cevjax.tables.positions.rows import OPTIONS
from cevjax.tables.rates import rate_points

# How far the spots on one underlying's rows may lie apart. A future's would be those of different months.
_SAME_SPOT = 0.02
_DEAR_COIN = 1000.0  # a spot beside which a mark below 1 is a fraction of the coin


@dataclass
class Assembly:
    """`rows` counts from 0, and gains columns as the work goes on. `marked_on` is the file's own date."""

    rows: pd.DataFrame
    underlyings: list[str]
    sources: dict[str, Any]
    today: Today | None
    marked_on: dt.date | None
    notes: list[str]
    warnings: list[str]
    markets: dict[str, Market] = field(default_factory=dict)
    curves: dict[str, dict[str, Curve]] = field(default_factory=dict)

    def chosen(self, name: str, given: Any) -> ByUnderlying:
        chosen = by_underlying(given, self.underlyings)
        if chosen.unknown:
            self.warnings.append(
                f"{flag_of(name)} names {listed(chosen.unknown)}, which the book does not hold."
            )
        if name != "spot" and (modelled := [own for own in self.sources if chosen.get(own) is not None]):
            remarks = self.warnings if set(modelled) & set(chosen.named) else self.notes
            remarks.append(f"{flag_of(name)} is not used for {listed(modelled)}, whose model has its own.")
        served = [own for own in self.underlyings if name == "spot" or own not in self.sources]
        if name in ("spot", "dividends") and chosen.others is not None and len(served) > 1:
            flag = "--spot" if name == "spot" else "--dividend"
            raise TableError(
                f"a single {flag} cannot serve {listed(served)}; name each, as in {flag} {served[0]}=..., "
                "or pass a mapping by underlying"
            )
        return chosen

    def set_markets(self, spot: Any, dividends: Any) -> None:
        rows, spots, schedules = self.rows, self.chosen("spot", spot), self.chosen("dividends", dividends)
        is_linear = rows["kind"].isin(["share", "future"]) & (rows["fault"] == "") & (rows["price"] > 0)
        stated = pd.concat([rows["price"][is_linear], rows["spot"][rows["spot"] > 0]])
        by_file = stated.groupby(rows["underlying"][stated.index].to_numpy()).agg(["first", "min", "max"])
        written = rows["dividends"][rows["dividends"] != ""].groupby(rows["underlying"]).first()
        for name in self.underlyings:
            in_file = by_file.loc[name].tolist() if name in by_file.index else None
            source, own = self.sources.get(name), self._spot(name, spots.get(name), in_file)
            if source is None:
                schedule = self._schedule(schedules.named.get(name, written.get(name, schedules.others)))
                self.markets[name] = Market(np.nan if own is None else own, schedule)
            else:
                self.markets[name] = Market.of(source, own, self._age(name, source))
                if own is None and in_file and abs(in_file[0] / self.markets[name].spot - 1) > _SAME_SPOT:
                    self.notes.append(f"The spot of {name} is its model's, not the file's {in_file[0]:g}.")
        # A broker's yield would count the given dividends again.
        is_given = rows["underlying"].map(lambda name: schedules.get(name) is not None)
        rows["dividend_yield"] = rows["dividend_yield"].mask(is_given)
        rows["spot"] = (
            rows["underlying"].map({name: m.spot for name, m in self.markets.items()}).astype(float)
        )
        add_faults(
            rows, "the spot is missing; pass --spot " + rows["underlying"] + "=PRICE", ~(rows["spot"] > 0)
        )
        check_range(rows, "spot")

    def _spot(self, name: str, given: Any, in_file: list[float] | None) -> float | None:
        """The user's, or else the file's unless a model is as fresh. `in_file` is (first, low, high)."""
        if given is not None:
            return positive(given, "--spot")
        fitted_on = date_of(self.sources.get(name))
        is_fresher = name not in self.sources or (fitted_on and self.marked_on and self.marked_on > fitted_on)
        if not (in_file and is_fresher):
            return None
        first, low, high = in_file
        if high > low * (1 + _SAME_SPOT * (not name.startswith("/"))):
            self.warnings.append(f"The file gives {name} spots from {low:g} to {high:g}; took {first:g}.")
        return first

    def _age(self, name: str, source: Any) -> int:
        """The days since the source was fitted."""
        if not (isinstance(source, Model) or source.converged):
            self.warnings.append(f"The fit of {name} did not converge.")
        if not (fitted_on := date_of(source)) or not self.today:
            return 0
        if (days := (self.today.date - fitted_on).days) < 0:
            self.warnings.append(f"The fit of {name} is of {fitted_on}, after the book's date.")
        elif days:
            self.notes.append(f"The fit of {name} is of {fitted_on}, and was rolled to {self.today.date}.")
        return max(days, 0)

    def _schedule(self, given: Any) -> np.ndarray:
        if isinstance(given, Dividends):
            return schedule_of(given)
        dividends = () if given is None else parse_dividends(cell_text(given), self.today)
        return np.reshape(sorted(dividends), (-1, 3))

    def set_rates(self, rate: Any, dividend_yield: Any) -> None:
        """A value for the underlying outranks the table's column, and that outranks a value for all."""
        rows = self.rows
        is_own = rows["kind"].isin(OPTIONS) & ~rows["underlying"].isin(list(self.sources))
        for what, given in {"rate": rate, "dividend_yield": dividend_yield}.items():
            chosen, stated = self.chosen(what, given), rows[what].groupby(rows["underlying"]).first()
            if len(names := stated.dropna().index.difference([*chosen.named, *self.sources])):
                self.notes.append(f"The {what} of {listed(names)} is the file's.")
            others = self._rate(what, chosen.others)
            named = {name: self._rate(what, value) for name, value in chosen.named.items()}
            values: dict[Any, Any] = stated.dropna().to_dict() | named
            values = {name: values.get(name, others) for name in self.underlyings}
            self.curves[what] = {name: value for name, value in values.items() if isinstance(value, Curve)}
            flat = rows["underlying"].map(values | dict.fromkeys(self.curves[what], 0.0)).astype(float)
            rows[what] = rows[what].mask(rows["underlying"].isin(list(named))).fillna(flat).where(is_own)
            check_range(rows, what)
            is_too_low = grows_too_far(rows[what], rows["maturity"])
            add_faults(rows, f"the {what} is too far below zero for its maturity", is_too_low)
        is_in_coins = is_own & (rows["market"] == "coin") & (rows["price"] < 1) & (rows["spot"] > _DEAR_COIN)
        add_faults(rows, "its mark seems to be in coins; give it in the strike's currency", is_in_coins)
        is_priced = rows["price"].notna() | rows["sigma"].notna()
        add_faults(rows, "it has neither a price nor a model", is_own & ~is_priced)
        lacks_rate = is_own & rows["rate"].isna() & (rows["fault"] == "")
        if lacks_rate.any() and rate is None and not self.sources:
            raise TableError("the options need an interest rate; pass --rate, such as --rate 4%")
        add_faults(rows, "it has neither a model nor a rate; pass --rate", lacks_rate)

    def _rate(self, what: str, given: Any) -> float | Curve:
        if given is None or isinstance(given, Curve):
            return {"rate": np.nan, "dividend_yield": 0.0}[what] if given is None else given
        points = rate_points(what, given, self.today.date if self.today else None)
        return points if isinstance(points, float) else Curve(*points[["maturity", "rate"]].to_numpy().T)

    def marked(self, rates: pd.Series, method: MethodChoice) -> Book:
        """`rates` are the exchange rates."""
        rows, groups = self.rows, []
        is_option = rows["kind"].isin(OPTIONS)
        found: dict[str, np.ndarray] = {
            "price": np.where(is_option, np.nan, rows["spot"]),
            "sigma": np.full(len(rows), np.nan),
            "base": np.where(is_option, np.nan, rows["spot"]),
            "fault": rows["fault"].to_numpy(object, copy=True),
            "note": np.full(len(rows), "", object),
        }
        for contracts, market in self._groups(rows[is_option & (rows["fault"] == "")]):
            if market is None:
                price, underlying = (rows[name].to_numpy()[contracts.row] for name in ("price", "underlying"))
                mark = marks.by_prices(contracts, price, underlying, method)
            else:
                mark = marks.by_model(contracts, market, method)
            for name, values in mark._asdict().items():
                found[name][contracts.row] = values
            if len(valued := contracts.at(sigma=mark.sigma)[mark.fault == ""]):
                groups.append(Group(valued, market))
        is_ok, size = found["fault"] == "", rows["quantity"] * rows["multiplier"]
        positions = rows.assign(
            price=np.where(is_ok, found["price"], rows["price"]),
            implied_volatility=np.where(is_ok & (rows["maturity"] > 0), found["sigma"], np.nan),
            value=np.where(is_ok, found["price"] * size * rates * (rows["kind"] != "future"), np.nan) + 0.0,
            status=np.where(is_ok, OK, found["fault"]),
            note=np.where(is_ok, found["note"], ""),
            size=size,
            weight=size * rates,
            base=found["base"],
        )
        return Book(positions, groups, self.markets, self.today, method)

    def _groups(self, options: pd.DataFrame) -> Iterator[Group]:
        """One for each model. The options marked by their prices part only by curves and by futures."""
        options = options.sort_values(["underlying", "maturity", "kind", "exercise", "strike"])
        batches: dict[Any, list[str]] = {}
        for name in options["underlying"].unique():
            curves = [id(self.curves[what].get(name)) for what in self.curves]
            batches.setdefault(name if name in self.sources else (name[0] == "/", *curves), []).append(name)
        for names in batches.values():
            some, market = options[options["underlying"].isin(names)], self.markets[names[0]]
            contracts = Contracts(
                row=some.index.to_numpy(),
                is_call=(some["kind"] == "call").to_numpy(),
                is_american=(some["exercise"] == "american").to_numpy(),
                carry=Carry.of(0.0, 0.0, np.zeros((0, 3)), len(some)),
                **{name: some[name].to_numpy() for name in ("strike", "maturity", "spot", "sigma")},
            )
            if market.source is None:
                yield Group(contracts.at(carry=self._carry(some, names)), None)
            else:
                flat = black_scholes(contracts.option(), market.model(contracts.maturity, market.spot), 0.0)
                carry = Carry.of(flat.rate, flat.dividend_yield, market.dividends, len(some))
                yield Group(contracts.at(carry=carry), market)

    def _carry(self, options: pd.DataFrame, names: list[str]) -> Carry:
        rate, dividend_yield = (curves.get(names[0], options[what]) for what, curves in self.curves.items())
        schedules = [self.markets[name].dividends for name in names]
        if names[0].startswith("/"):  # A future costs nothing to hold.
            dividend_yield, schedules = rate, [schedule[:0] for schedule in schedules]
        longest = max(map(len, schedules))
        padded = np.array(
            [np.pad(schedule, [(0, longest - len(schedule)), (0, 0)]) for schedule in schedules]
        )
        return Carry.of(
            rate,
            dividend_yield,
            padded[pd.Index(names).get_indexer(pd.Index(options["underlying"]))],
            len(options),
        )
