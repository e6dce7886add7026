"""`price_table` and `implied_table`. Most contracts are European, which compiles quickly."""

import datetime as dt
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cevjax

VERSION_1 = Path(__file__).parents[1] / "calibration" / "version_1.json"
MARKET = {"spot": 100, "rate": 0.05, "sigma": 0.2, "alpha": -1}
EUROPEAN = {"kind": "put", "exercise": "european"}


def european_put(model=None, strike=95, maturity=0.2):
    option = cevjax.Option(strike, maturity, exercise="european")
    return float(cevjax.price(option, model or cevjax.CEV(**MARKET)))


def test_a_frame_keeps_its_index_its_columns_and_every_row():
    index = pd.Index(["b", "a", "a", "c", "d"], name="trade")
    columns = {"kind": ["P", None, "put", "put", "pot"], "strike": [95, np.nan, 90, -1, 95]}
    frame = pd.DataFrame(columns | {"price": pd.array([1, None, 3, 4, 5], "Int64")}, index=index)
    before = frame.copy()
    result = cevjax.price_table(frame, maturity="73D", exercise="european", **MARKET)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(result.iloc[:, :3], frame.rename(columns={"price": "input_price"}))
    assert list(result.columns[3:]) == ["price", "method", "status"]
    np.testing.assert_allclose(
        result["price"], [european_put(), np.nan, european_put(strike=90), np.nan, np.nan]
    )
    assert [status.split()[0] for status in result["status"]] == ["ok", "the", "ok", "strike", "kind"]
    assert "input_price" in result.attrs["notes"][-1]


def test_blank_rows_and_empty_frames():
    frame = pd.DataFrame({"strike": [np.nan, 95, np.nan]}, index=[7, 5, 6])
    result = cevjax.price_table(frame, maturity=0.2, **EUROPEAN, **MARKET)
    assert result["status"].to_dict() == {
        7: "the row holds no contract",
        5: "ok",
        6: "the row holds no contract",
    }
    assert result["price"][5] == european_put()
    empty = cevjax.price_table(frame[:0], maturity=0.2, **EUROPEAN, **MARKET)
    assert (list(empty), len(empty)) == (["strike", "price", "method", "status"], 0)


@pytest.mark.parametrize(
    "columns",
    [
        {"maturity": pd.to_timedelta(["73D"])},
        {"days": pd.Series([dt.timedelta(days=73)], dtype=object)},
        {"date": [dt.date(2024, 1, 3)], "expiry": pd.to_datetime(["2024-03-16"])},
        {
            "date": pd.to_datetime(["2024-01-03 15:00"]).tz_localize("America/New_York"),
            "expiry": pd.to_datetime(["2024-03-16 21:00"]).tz_localize("Europe/Paris"),
        },
    ],
)
def test_dates_and_timedeltas(columns):
    result = cevjax.price_table(pd.DataFrame(columns), strike=95, **EUROPEAN, **MARKET)
    assert result["price"][0] == pytest.approx(european_put(), rel=1e-12)


def test_a_file_gives_numbers_and_leaves_codes_as_text():
    result = cevjax.price_table(io.StringIO("id,strike,maturity\n007,95,0.2\n"), **EUROPEAN, **MARKET)
    assert result.iloc[0].tolist() == ["007", 95, 0.2, european_put(), "closed_form", "ok"]


def test_what_the_user_should_check_is_a_warning():
    with pytest.warns(UserWarning, match="--expiry-time"):
        cevjax.price_table({"strike": [95]}, date="2024-01-03", expiry="2024-01-03", **EUROPEAN, **MARKET)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"sgima": 0.2}, "unexpected keyword 'sgima'"),
        ({"rate": pd.Series([0.05])}, "make it a column"),
        ({"model": cevjax.CEV(**MARKET)}, "must be a Calibration"),
        ({"method": cevjax.ClosedForm(), "accuracy": "high"}, "has its own"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        cevjax.price_table({"strike": [95], "maturity": [1]}, **(EUROPEAN | MARKET | keywords))


@pytest.mark.slow
def test_a_curve_as_an_object_or_a_dict():
    curve = cevjax.Curve([0.1, 1], [0.04, 0.05])
    expected = european_put(cevjax.CEV(**MARKET | {"rate": curve}))
    for rate in (curve, {0.1: "4%", 1: 0.05}):
        result = cevjax.price_table(
            {"strike": [95], "maturity": [0.2]}, **EUROPEAN, **MARKET | {"rate": rate}
        )
        assert result["price"][0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_the_user_overrides_a_fit_but_not_its_reference_spot():
    fit = cevjax.load_calibration(VERSION_1)
    frame = pd.DataFrame({"strike": fit.spot, "maturity": 0.2, "spot": [None, 0.9 * fit.spot]})
    result = cevjax.price_table(frame, model=VERSION_1, **EUROPEAN)
    expected = [european_put(fit.model(0.2, spot=spot), fit.spot) for spot in (None, 0.9 * fit.spot)]
    np.testing.assert_allclose(result["price"], expected, rtol=1e-9)
    assert "override the fit's spot." in result.attrs["notes"][-1]


@pytest.mark.slow
def test_each_row_has_its_own_dates_and_dividends():
    put = {"kind": "put", "spot": 100, "maturity": 1, "sigma": 0.2}
    call = {"kind": "call", "spot": 2900, "strike": 2800, "maturity": 28 / 365, "rate": 0, "sigma": 0.2}
    rows = [
        put | {"strike": 110, "rate": 0.1, "exercise_times": np.linspace(0.1, 1, 10)},
        put | {"strike": 100, "rate": 0.05, "sigma": 0.25, "dividends": [(0.5, "3%")]},
        call | {"dividends": "27D:40"},
        call,
    ]
    result = cevjax.price_table(pd.DataFrame(rows), alpha=0)
    np.testing.assert_allclose(result["price"][:2], [10.479520, 9.194], atol=1e-3)
    assert result["price"][2] == pytest.approx(124.3031, abs=0.05)
    assert list(result["method"]) == ["fixed_grid"] * 3 + ["closed_form"]


@pytest.mark.slow
def test_implied_table_inverts_and_keeps_the_index():
    frame = pd.DataFrame({"strike": 95, "maturity": 0.2, "price": [european_put(), -1, 99]}, index=[3, 2, 1])
    result = cevjax.implied_table(frame, spot=100, rate=0.05, alpha=-1, **EUROPEAN)
    assert result["implied_sigma"][3] == pytest.approx(0.2, abs=1e-7)
    assert (result["status"][2], result["status"][1].partition(":")[0]) == (
        "price is negative",
        "above_upper_bound",
    )


@pytest.mark.slow
def test_tables_are_priced_in_float64_without_changing_the_setting():
    code = f"""
import cevjax, jax
frame = cevjax.price_table({{"strike": [95], "maturity": [0.2]}}, **{EUROPEAN | MARKET})
print(frame["price"][0], jax.config.jax_enable_x64)
"""
    price, is_enabled = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert (float(price), is_enabled) == (pytest.approx(european_put(), rel=1e-12), "False")


@pytest.mark.slow
def test_a_surface_sets_the_volatility_and_the_table_may_move_the_spot():
    fit = cevjax.load_calibration(VERSION_1.with_name("version_2.json"))
    frame = pd.DataFrame({"strike": [fit.spot], "maturity": 0.2, "spot": 0.95 * fit.spot, "sigma": 0.9})
    with pytest.warns(UserWarning, match="sigma is ignored"):
        result = cevjax.price_table(frame, model=fit, **EUROPEAN)
    assert result["price"][0] == pytest.approx(
        european_put(fit.model(spot=0.95 * fit.spot), fit.spot), rel=1e-9
    )
