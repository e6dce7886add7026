"""Events and trading time. The quotes are European, from Black's formula on a known total variance."""

import datetime as dt
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import cevjax
from cevjax.calibration.surface.clock import Clock, Event
from cevjax.core.calendars import NYSE, WEEKDAYS

pytestmark = pytest.mark.filterwarnings("error::cevjax.calibration.result.FitWarning")

TODAY, EVENT = dt.date(2024, 3, 5), "2024-04-10"  # a Tuesday, and the Wednesday 36 days later
DAILY_EXPIRIES = [1, 2, 3, 6, 7, 8, 10, 13, 17, 24, 31, 38, 45, 73]
FRIDAYS = [3, 10, 17, 24, 31, 38, 45, 73]
ORDINARY = 0.25**2 / 261  # the variance of a trading day


def total_variance(days, quiet, move, event_day):
    each = np.arange(1, max(days) + 1)
    weights = np.where((TODAY.weekday() + each) % 7 < 5, 1, quiet) * (1 + 0.002 * each)
    return np.cumsum(ORDINARY * weights + move**2 * (each == event_day))[np.subtract(days, 1)]


def quotes(days=DAILY_EXPIRIES, quiet=0.2, move=0.06, event_day=36):
    deviation, days = total_variance(days, quiet, move, event_day)[:, None] ** 0.5, np.array(days)[:, None]
    z = np.linspace(-2, 2, 11)
    strike, smile = np.round(100 * np.exp(z * deviation), 2), deviation * (1 - 0.06 * z + 0.015 * z**2)
    sign, d1 = np.where(z < 0, -1, 1), np.log(100 / strike) / smile + smile / 2
    price = sign * (100 * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - smile)))
    days, sign, strike, price = (x.ravel() for x in np.broadcast_arrays(days, sign, strike, price))
    expiry, half = pd.Timestamp(TODAY) + pd.to_timedelta(days, "D"), 0.002 + 0.005 * price
    table = {"kind": np.where(sign > 0, "call", "put"), "strike": strike, "expiry": expiry}
    return cevjax.read_chain(
        pd.DataFrame(table | {"bid": price - half, "ask": price + half}), spot=100, date=TODAY
    )


def fitted(chain, **settings):
    return cevjax.calibrate(chain, rate=0, dividend_yield=0, exercise="european", surface=True, **settings)


def daily_variances(model, count):
    return np.asarray(model.volatility((np.arange(count) + 0.5) / 365, 100.0)) ** 2 / 365


@pytest.fixture(scope="module")
def fit():
    return fitted(quotes(), events=[EVENT])


def test_the_events_variance_and_the_quiet_weight_come_back(fit):
    (event,), clock = fit.surface.events, fit.surface.clock
    assert str(event.date) == EVENT and event.variance == pytest.approx(0.06**2, rel=0.1)
    assert clock.is_weight_fitted and clock.quiet_weight == pytest.approx(0.2, abs=0.05)
    assert fit.inside_spread > 0.95 and f"{EVENT}, implied move {event.implied_move:.2%}" in str(fit)


def test_the_event_is_on_its_day_alone_and_weekends_are_quiet(fit):
    variances = daily_variances(fit.model(), 45)
    assert variances[35] - variances[34] == pytest.approx(0.06**2, rel=0.15)
    assert np.delete(variances, 35).max() < 1.5 * ORDINARY
    assert_allclose(variances[[3, 4, 10, 11]] / variances[[5, 5, 12, 12]], fit.surface.clock.quiet_weight)


@pytest.mark.parametrize("days", [3, 6, 35, 36, 100])
def test_a_rolled_fit_keeps_the_variance_to_each_expiry(fit, days):
    today, later = fit.model().volatility, fit.model(days=days).volatility
    assert_allclose(
        daily_variances(fit.model(date=TODAY + dt.timedelta(days)), 30),
        daily_variances(fit.model(days=days), 30),
    )
    ahead = np.array([x for x in DAILY_EXPIRIES if x > days])
    left = later.trading_time((ahead - days) / 365)
    assert_allclose(np.diff(left), np.diff(today.trading_time(ahead / 365)))
    assert (daily_variances(fit.model(days=days), 50).max() > 5 * ORDINARY) == (days < 36)


def test_single_days_are_resolved_only_where_they_matter():
    clock = Clock(TODAY, NYSE, 0.0, 0.1, True, (Event(TODAY + dt.timedelta(400), 0.01, 40.0),))
    times, rates = clock.pieces(0.0, np.array([0.5, 2.0]))
    assert len(times) < 20 and (np.diff(times) > 0.4 / 365).all()
    assert rates.max() == pytest.approx(41 * clock.trading_rate) and 365 * times[
        rates.argmax()
    ] == pytest.approx(400)


def test_a_holiday_is_as_quiet_as_a_weekend():
    thursday = dt.date(2024, 3, 28)  # before Good Friday
    closed, opened = (
        Clock(thursday, x, 0.0, 0.1, True).pieces(0.0, np.array([0.1])) for x in (NYSE, WEEKDAYS)
    )
    assert 365 * closed[0][0] == pytest.approx(3) and closed[1][0] == pytest.approx(0.1 * opened[1][0])


def test_a_jump_that_was_not_declared_gets_a_note(fit):
    (note,) = [note for note in fitted(quotes()).notes if "--event" in note]
    assert "after 2024-04-05 and by 2024-04-12" in note and not any("--event" in x for x in fit.notes)


@pytest.mark.parametrize(("days", "quiet"), [(DAILY_EXPIRIES, 1.0), ([17, 45, 73], 0.2)])
def test_calendar_time_stays_unless_the_expiries_show_another(days, quiet):
    plain = fitted(quotes(days, quiet, move=0))
    assert plain.surface.clock is None and json.loads(plain.to_json())["version"] == 2


def test_weekly_expiries_of_an_exchange_get_the_usual_weight():
    assumed = fitted(quotes([3, 10, 17], move=0), calendar="XNYS")
    assert assumed.surface.clock.quiet_weight < 0.3 and str(assumed.calendar) == "XNYS"


@pytest.mark.parametrize("event_day", [1, 6, 38])
def test_an_event_before_the_first_expiry_on_a_monday_or_on_an_expiry(event_day):
    (event,) = fitted(
        quotes(FRIDAYS, event_day=event_day), events=TODAY + dt.timedelta(event_day)
    ).surface.events
    assert event.variance == pytest.approx(0.06**2, rel=0.1)


@pytest.mark.parametrize(
    ("days", "events", "kept", "message"),
    [
        (FRIDAYS, ["2024-03-05"], [], "not after the quote date"),
        (FRIDAYS, ["2025-01-02"], [], "No fitted expiry follows"),
        (FRIDAYS, ["2024-04-06"], ["2024-04-08"], "not a trading day"),
        (FRIDAYS, ["2024-04-09", EVENT], ["2024-04-09", EVENT], "share their variance"),
        ([38], [EVENT], [], "none shows the ordinary variance"),
    ],
)
def test_events_that_cannot_be_fitted_as_given_are_named(days, events, kept, message):
    result = fitted(quotes(days), events=events)
    assert [str(event.date) for event in result.surface.events] == kept and message in " ".join(
        result.notes + result.warnings
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"events": ["soon"], "surface": True}, "not a date"), ({"events": EVENT}, "surface=True")],
)
def test_bad_events_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        cevjax.calibrate(quotes(), rate=0, **settings)


def test_a_fit_with_a_clock_is_version_3_and_comes_back_whole(fit):
    loaded = cevjax.load_calibration(io.StringIO(fit.to_json()))
    assert json.loads(fit.to_json())["version"] == 3 and loaded.surface.clock == fit.surface.clock
    for days in (0, 10):
        assert (
            daily_variances(loaded.model(days=days), 80) == daily_variances(fit.model(days=days), 80)
        ).all()


@pytest.mark.parametrize(
    "damage",
    [
        lambda surface: surface.pop("clock"),
        lambda surface: surface["clock"].update(quiet_weight=-1),
        lambda surface: surface["clock"].update(calendar="Atlantis"),
        lambda surface: surface["clock"]["events"][0].update(days=None),
        lambda surface: surface["volatility"]["clock_rates"].pop(),
        lambda surface: surface["volatility"]["clock_times"].reverse(),
    ],
)
def test_a_damaged_clock_is_refused(damage):
    saved = json.loads(Path(__file__).with_name("version_3.json").read_text())
    damage(saved["surface"])
    with pytest.raises(ValueError, match="is damaged"):
        cevjax.load_calibration(io.StringIO(json.dumps(saved)))


def test_an_earlier_fit_is_a_start_that_saves_steps(fit):
    again = fitted(quotes(), events=[EVENT], start=fit)
    assert again.converged and again.surface.steps < fit.surface.steps
    assert_allclose(again.quotes["model_volatility"], fit.quotes["model_volatility"], atol=1e-3)


@pytest.mark.slow
def test_the_grid_gives_the_event_to_its_day(fit):
    days = np.array([34, 35, 36, 37])
    sigma = cevjax.implied_volatility(cevjax.Option(100, days / 365, "call", "european"), fit.model()).sigma
    before, during, after = np.diff(np.asarray(sigma) ** 2 * days / 365)
    assert during - (before + after) / 2 == pytest.approx(0.06**2, rel=0.1)
