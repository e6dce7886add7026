"""A carry curve from forwards, and markets on later days."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cevjax.calibration.market import Market, flat
from cevjax.calibration.pairs import Pairs
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.surface.forwards import Forwards
from cevjax.core.calendars import NYSE
from cevjax.models.curve import Curve
from cevjax.tables.chains.chain import Chain

TIMES = np.array([1, 4, 8, 15, 36, 64, 92, 120, 365]) / 365
PLAIN = Market(450.0, 450.0, flat(0.05), flat(0.0))


def implied(forwards, given=PLAIN, error=2e-5, date=None):
    """The market and the dividends that come of these forwards."""
    yields = Curve(TIMES, np.log(given.forward(TIMES) / forwards) / TIMES)
    is_call, strike, maturity = np.arange(18) < 9, np.tile(forwards, 2), np.tile(TIMES, 2)
    legs = Quotes(is_call, is_call & False, strike, maturity, np.full(18, 5.0), np.zeros(18))
    pairs = Pairs.near_the_money(legs, given)
    table = pd.DataFrame({"expiry": pd.to_datetime([]), "maturity": np.zeros(0)})
    chain = Chain(table, table, given.spot, "given", date, None, "", calendar=NYSE)
    start = Forwards.starting_from(replace(given, dividend_yield=yields), pairs, error / TIMES, chain)
    market = start.market()
    assert_allclose(market.forward(TIMES), start.values, rtol=1e-12)
    assert_allclose(start.values, forwards, rtol=1e-5)
    return market, start.dividends(market)


def test_steps_become_dividends_in_their_intervals():
    market, dividends = implied(replace(PLAIN, dividends=((0.001, 1.6), (100 / 365, 1.9))).forward(TIMES))
    (tomorrow, first), (later, second) = dividends
    assert 0 < tomorrow < 0.1 / 365 and 92 / 365 < later < 120 / 365
    assert (first, second) == pytest.approx((1.6, 1.9), abs=0.01)
    assert (abs(market.zero("dividend_yield", TIMES)) < 1e-3).all()


@pytest.mark.parametrize(("day", "close"), [(0.5, 0), (2, 1), (6, 5)], ids=["tomorrow", "Monday", "midweek"])
def test_an_implied_dividend_falls_just_after_a_close(day, close):
    forwards = replace(PLAIN, dividends=((day / 365, 1.6),)).forward(TIMES)
    ((time, _),) = implied(forwards, date=dt.date(2023, 9, 14))[1]  # a Thursday
    assert close / 365 < time < close / 365 + 1e-7


@pytest.mark.parametrize(
    "fall",
    [
        0.06 * TIMES,
        0.1 * TIMES**0.7 - 0.03 * TIMES**2,
        np.where(TIMES == 15 / 365, 0.002, 0),
        np.where(TIMES == 15 / 365, -0.002, 0),
        np.full(9, -0.001),
    ],
    ids=["a yield", "a fading cost of borrowing", "one low forward", "one high forward", "a low spot"],
)
def test_other_shapes_stay_in_the_yield(fall):
    assert implied(PLAIN.forward(TIMES) * np.exp(-fall))[1] == ()


def test_a_step_within_the_noise_is_not_a_dividend():
    forwards = replace(PLAIN, dividends=((10 / 365, 0.9),)).forward(TIMES)
    assert len(implied(forwards)[1]) == 1 and implied(forwards, error=1e-3)[1] == ()


def test_given_dividends_stay_and_the_yield_takes_the_rest():
    given = replace(PLAIN, dividends=((0.05, 1.0),))
    market, dividends = implied(replace(PLAIN, dividends=((0.05, 1.6),)).forward(TIMES), given)
    assert (market.dividends, dividends) == (given.dividends, ())


def test_a_later_day_keeps_the_forward_rates_and_drops_what_was_paid():
    rates = Curve([0.25, 1.0], [0.06, 0.045])
    market = replace(PLAIN, rate=rates, dividends=((0.1, 1.0), (0.5, 2.0))).on_curves()
    for elapsed in (0.1, 0.4, 3.0):
        ratios = market.discount(elapsed + TIMES) / market.discount(np.array(elapsed))
        assert_allclose(market.after(elapsed).discount(TIMES), ratios, rtol=1e-12)
    assert market.after(0.1).dividends == ((0.4, 2.0),)
