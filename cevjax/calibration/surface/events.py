"""Fits the clock to the term structure at the money.

The variance between two expiries is a rate per trading day that wanders slowly, times the trading time, plus
the events between them. The clock only changes time, so the surface can then fit each expiry as before.
"""

import datetime as dt
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cevjax.calibration.assessment import Assessment, expiry_label
from cevjax.calibration.black import Black
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.clock import Clock, Event
from cevjax.core.calendars import DAILY, DAYS_PER_YEAR, WEEKDAYS
from cevjax.tables.dates import parse_date
from cevjax.tables.errors import listed

_WEIGHTS = np.linspace(0.1, 1, 37) ** 2  # the candidates for a day without trading
_USUAL_WEIGHT = 0.1
_LARGEST_WEIGHT = 0.9  # beyond this, calendar time serves
_SHOWN = 9.0  # the range of the loss over the candidates, at which the expiries show the weight
_SHORT = 10 / DAYS_PER_YEAR
_WANDER = 0.25  # of the log rate, over a unit of log time
_LEAST_ERROR = 0.002  # of a volatility
_TAILS = 4.0  # Student's degrees of freedom, for stale quotes and for jumps that were not declared
# An undeclared jump is a rate above its neighbours' by all of these:
_JUMP_RATIO, _JUMP_DAYS, _JUMP_ERRORS = 1.2, 2.0, 4.0
_LONGEST_JUMP = 45 / DAYS_PER_YEAR  # over a longer interval it is the term structure's own shape


class _Term(NamedTuple):
    """By expiry: the total variance at the money, its standard error, and the years of each kind before."""

    times: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    trading: np.ndarray

    def lengths(self, weight: float) -> np.ndarray:
        """Of the intervals between expiries, in years of trading days."""
        return np.diff(self.trading + weight * (self.times - self.trading), prepend=0)


def event_dates(given: Any) -> tuple[dt.date, ...]:
    """In order, from one date or several."""
    several = () if given is None else given if np.iterable(given) and not isinstance(given, str) else [given]
    return tuple(sorted({parse_date(date, "the date of an event") for date in several}))


def fit_clock(cev: Assessment, dates: tuple[dt.date, ...]) -> tuple[Clock | None, list[str], list[str]]:
    """The clock, or None if calendar time serves; notes; and warnings. `dates` are the events'."""
    chain = cev.chain
    if chain.date is None and dates:
        raise ValueError("events are dates, but the chain has no quote date; pass --date")
    times, variances, errors = _at_the_money(cev)
    if chain.date is None or not (dates or (times.size and chain.quotes["expiry"].notna().all())):
        return None, [], []
    if not times.size:
        return None, [], ["No quote has a volatility from which to fit an event; left the events out."]
    clock = Clock(chain.date, chain.calendar, chain.years_to_close(chain.date), 1.0, False)
    days, closes = clock.days(0.0, times)
    trading: Any = np.interp(
        np.r_[0, times], closes, np.r_[0, np.cumsum(clock.is_trading(days) * np.diff(closes))]
    )
    term = _Term(times, variances, errors, trading[1:] - trading[0])
    places, notes, warnings = _places(dates, clock, times)

    intervals = sorted(set(places.values()))
    losses = np.array([_regression(term, weight, intervals)[2] for weight in _WEIGHTS])
    if np.ptp(losses) > _SHOWN:
        weight = float(_WEIGHTS[losses.argmin()])
        clock = replace(
            clock, quiet_weight=weight if weight < _LARGEST_WEIGHT else 1.0, is_weight_fitted=True
        )
    elif chain.calendar not in (WEEKDAYS, DAILY) and times[0] < _SHORT:
        clock = replace(clock, quiet_weight=_USUAL_WEIGHT)

    rates, sizes, _ = _regression(term, clock.quiet_weight, intervals)
    events = []
    for date, place in places.items():
        variance = float(max(sizes[intervals.index(place)], 0)) / list(places.values()).count(place)
        events.append(Event(date, variance, variance * DAYS_PER_YEAR / float(rates[place])))
        if not variance:
            notes.append(f"The expiries around {date} show no more variance than usual; its move is 0.")
    notes += _jump_notes(term, clock.quiet_weight, intervals, cev)
    return replace(clock, events=tuple(events)) if events or clock.quiet_weight < 1 else None, notes, warnings


def _at_the_money(cev: Assessment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The expiries, their total variances at the forward, less early exercise, and the standard errors."""
    quotes, columns = Quotes.of(cev.chain.quotes), cev.columns
    moneyness, volatility = Black(quotes, cev.market).log_moneyness, columns["volatility"]
    error = np.nan_to_num(columns["ask_volatility"] - columns["bid_volatility"]) / 4
    rows = np.flatnonzero(np.isfinite(volatility))
    rows, times = rows[np.argsort(moneyness[rows])], np.unique(quotes.maturity[rows])
    owns = [rows[quotes.maturity[rows] == time] for time in times]
    level, noise = (np.array([np.interp(0, moneyness[x], y[x]) for x in owns]) for y in (volatility, error))
    return times, level**2 * times, 2 * level * times * np.hypot(noise, _LEAST_ERROR * level)


def _places(
    dates: tuple[dt.date, ...], clock: Clock, times: np.ndarray
) -> tuple[dict[dt.date, int], list[str], list[str]]:
    """For each event that can be fitted, the first expiry that sees it; notes; and warnings."""
    places, notes, warnings = {}, [], []
    for given in dates:
        date = given if clock.calendar.is_trading_day(given) else clock.calendar.next(given)
        # An expiry in the morning sees what happened overnight.
        time = clock.first_close + ((date - clock.date).days - 0.5) / DAYS_PER_YEAR
        if date <= clock.date:
            notes.append(f"The event on {given} is not after the quote date; left it out.")
        elif time > times[-1]:
            warnings.append(f"No fitted expiry follows the event on {given}; left it out.")
        else:
            places[date] = int(np.searchsorted(times, time))
            notes += [f"{given} is not a trading day; took the event as on {date}."] * (date != given)
    if len(set(places.values())) == len(times):
        reason = "Each fitted expiry has an event before it, so none shows the ordinary variance"
        return {}, notes, [*warnings, f"{reason}; left the events out."]
    if shared := [date for date, place in places.items() if list(places.values()).count(place) > 1]:
        notes.append(f"No expiry lies between some events, which share their variance: {listed(shared)}.")
    return places, notes, warnings


def _regression(term: _Term, weight: float, intervals: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
    """The rate in each interval, the variance of the events in each of `intervals`, and the loss."""
    count, lengths = len(term.times), term.lengths(weight)
    usual = term.variances / np.cumsum(lengths)
    usual = np.minimum(usual, np.median(usual))  # events inflate the short expiries'
    before = np.tri(count)
    # The mean rates of two intervals lie as far apart as their middles do.
    middles = term.times - np.diff(term.times, prepend=0) / 2
    wander = _WANDER * usual[1:] * np.sqrt(np.diff(np.log(middles)) + 0.02)
    fits = np.hstack([before * lengths, before[:, intervals]]) / term.errors[:, None]
    changes = np.diff(np.eye(count, count + len(intervals)), axis=0) / wander[:, None]
    matrix, target = np.vstack([fits, changes]), np.r_[term.variances / term.errors, np.zeros(count - 1)]
    influence = np.ones(len(target))
    for _ in range(4):
        weighted = matrix.T * influence
        solution = np.linalg.solve(weighted @ matrix, weighted @ target)
        influence = 1 / (1 + (matrix @ solution - target) ** 2 / _TAILS)
    return np.maximum(solution[:count], usual / 9), solution[count:], -(_TAILS + 1) * np.log(influence).sum()


def _jump_notes(term: _Term, weight: float, declared: list[int], cev: Assessment) -> list[str]:
    lengths, added = term.lengths(weight), np.diff(term.variances, prepend=0)
    rates, errors = added / lengths, np.hypot(term.errors, np.r_[0, term.errors[:-1]])
    table = cev.chain.quotes.groupby("maturity")["expiry"].first()
    labels, jumps = [str(cev.chain.date), *(expiry_label(table[time], time) for time in term.times)], []
    for place in set(range(len(rates) - 1)) - set(declared):
        # A first expiry has one neighbour, and is often far from it for no event.
        around = max(rates[place + 1], rates[place - 1] if place else 1.5 * rates[1])
        excess = added[place] - around * lengths[place]
        least = around * max((_JUMP_RATIO - 1) * lengths[place], _JUMP_DAYS / DAYS_PER_YEAR)
        if (
            around > 0
            and lengths[place] < _LONGEST_JUMP
            and excess > max(least, _JUMP_ERRORS * errors[place])
        ):
            jumps.append((place, f"{excess**0.5:.1%} after {labels[place]} and by {labels[place + 1]}"))
    if not jumps:
        return []
    return [
        f"The term structure jumps, by a move of {listed((text for _, text in sorted(jumps)), most=3)}. "
        "If earnings or another event falls there, pass --event DATE, or events=[DATE]."
    ]
