"""The profit of a book in scenarios, by full revaluation."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.core.fields import common_shape
from cevjax.core.ranges import RANGES
from cevjax.methods.registry import MethodChoice
from cevjax.risk.arguments import by_underlying
from cevjax.risk.book import Book, Group
from cevjax.risk.carry import Carry
from cevjax.risk.repricing import reprice
from cevjax.risk.smiles import local_volatilities, smile_volatilities
from cevjax.tables.errors import listed

_PAIRS_AT_ONCE = 2**20  # of a position and a scenario
_LIMITS = {
    "spot": (-1.0, 100.0, "a relative move such as -0.15"),
    "volatility": (-5.0, 5.0, "a change such as 0.1 for ten points"),
    "days": (0.0, RANGES["maturity"].high * DAYS_PER_YEAR, "calendar days from today"),
}


class Scenarios(NamedTuple):
    """Each move by underlying, with an entry for each scenario, and the shape that those were given in."""

    spot: dict[str, np.ndarray]
    volatility: dict[str, np.ndarray]
    days: dict[str, np.ndarray]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, underlyings: list[str], **moves: Any) -> "Scenarios":
        arrays: dict[str, dict[Any, np.ndarray]] = {}
        for what, given in moves.items():
            chosen = by_underlying(given, underlyings)
            if chosen.unknown:
                raise ValueError(
                    f"{what} names {listed(chosen.unknown)}, but the book has {listed(underlyings)}"
                )
            values = chosen.named | {"": 0.0 if chosen.others is None else chosen.others}
            arrays[what] = {name: _checked(what, value) for name, value in values.items()}
        shape = common_shape(
            {f"{what} {name}".strip(): x.shape for what, named in arrays.items() for name, x in named.items()}
        )
        flat = [
            {name: np.broadcast_to(x, shape).ravel() for name, x in arrays[what].items()} for what in _LIMITS
        ]
        spot, volatility, days = ({name: each.get(name, each[""]) for name in underlyings} for each in flat)
        return cls(spot, volatility, days, shape)

    def of_positions(self, underlyings: np.ndarray, some: slice) -> list[np.ndarray]:
        """The three moves, with a row for each position."""
        return [np.array([move[name][some] for name in underlyings]) for move in self[:3]]


def _checked(what: str, given: Any) -> np.ndarray:
    low, high, expected = _LIMITS[what]
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, or a mapping from underlyings to them") from None
    if (is_faulty := ~((values >= low) & (values <= high))).any():
        raise ValueError(
            f"{what} holds {values[is_faulty][0]:g}; expected {expected}, from {low:g} to {high:g}"
        )
    return values


def profits(
    book: Book, scenarios: Scenarios, ratio: float | None, *, by_position: bool, progress: bool | None
) -> np.ndarray:
    """In the scenarios' shape. `by_position` adds a last axis, with NaN for a position without a value."""
    count = int(np.prod(scenarios.shape))
    result = np.full((count, len(book.positions)), np.nan) if by_position else np.zeros(count)
    pairs, weight = count * int(book.is_valued.sum()), book.column("weight")
    is_shown = pairs > 4 * _PAIRS_AT_ONCE if progress is None else progress
    interval = 0.1 if sys.stderr.isatty() else 10  # so as not to flood a log
    with tqdm(
        total=pairs, unit=" values", unit_scale=True, mininterval=interval, disable=not is_shown
    ) as bar:
        for start in range(0, count, _PAIRS_AT_ONCE):
            some = slice(start, min(start + _PAIRS_AT_ONCE, count))
            for rows, change in _changes(book, scenarios, some, ratio):
                if by_position:
                    result[some, rows] = change.T * weight[rows]
                else:
                    result[some] += weight[rows] @ change
                bar.update(change.size)
    return result.reshape(scenarios.shape + result.shape[1:]) + 0.0


def _changes(
    book: Book, scenarios: Scenarios, some: slice, ratio: float | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows at a time, and the change in the price of each in each scenario."""
    at_once = max(_PAIRS_AT_ONCE // (some.stop - some.start), 1)
    underlying, base, linear = book.column("underlying"), book.column("base"), book.linear_rows
    for start in range(0, len(linear), at_once):
        rows = linear[start : start + at_once]
        # A dividend moves from the share to its holder.
        yield rows, base[rows, None] * scenarios.of_positions(underlying[rows], some)[0]
    for contracts, market in book.groups:
        for start in range(0, len(contracts), at_once):
            group = Group(contracts[start : start + at_once], market)
            rows = group.contracts.row
            move, shift, days = scenarios.of_positions(underlying[rows], some)
            change, is_moved = np.zeros(move.shape), (move != 0) | (shift != 0) | (days != 0)
            for day in np.unique(days[np.unique(underlying[rows], return_index=True)[1]]):
                if (is_due := is_moved & (days == day)).any():
                    which = np.repeat(np.arange(len(rows)), is_due.sum(axis=1))
                    moves = move[is_due], shift[is_due], day / DAYS_PER_YEAR
                    change[is_due] = _prices(group, which, *moves, ratio, book.method) - base[rows][which]
            yield rows, change


def _prices(
    group: Group,
    which: np.ndarray,
    move: np.ndarray,
    shift: np.ndarray,
    years: float,
    ratio: float | None,
    method: MethodChoice,
) -> np.ndarray:
    """The spot moves at once, and then `years` pass."""
    contracts, market = group
    later, strike = contracts.after(years), contracts.strike[which]
    spot = contracts.spot[which] * (1 + move)
    exercised = np.zeros(len(which))
    for amount, fraction in (
        _payments(contracts.carry, np.minimum(years, contracts.maturity)) if years else ()
    ):
        may_exercise = contracts.is_call & contracts.is_american & (amount + fraction > 0)
        exercised = np.maximum(exercised, (spot - strike) * may_exercise[which])
        spot = np.maximum(spot * (1 - fraction[which]) - amount[which], 0)
    if market is None:
        sigma = contracts.sigma[which]
    elif ratio is None:
        sigma = local_volatilities(later, market, years, which, spot, shift, method)
    else:
        sigma = contracts.sigma[which]
        if ratio != 1:
            along_smile = strike * np.maximum(1 + move, 1e-6) ** (ratio - 1)
            sigma = smile_volatilities(contracts, market, which, along_smile, shift, method)
        sigma = market.decayed(sigma, contracts.maturity[which], years)
    return np.maximum(reprice(later, which, spot, np.maximum(sigma + shift, 0), method), exercised)


def _payments(carry: Carry, until: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The amounts and fractions of each dividend that some contract sees by its time `until`."""
    amounts, fractions = carry.paid_by(until)
    return [pair for pair in zip(amounts.T, fractions.T, strict=True) if pair[0].any() or pair[1].any()]
