"""The JSON form of a result, and the model that a result gives."""

import datetime as dt
import io
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import cevjax

# Each written by the first release to have it. Never regenerate them: later ones must go on reading them.
VERSION_1 = Path(__file__).with_name("version_1.json")
VERSION_2 = Path(__file__).with_name("version_2.json")
VERSION_3 = Path(__file__).with_name("version_3.json")


def assert_round_trip(result, path):
    result.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = cevjax.load_calibration(path)
    for name, value in vars(result).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, name), value, check_exact=True)
        elif name == "surface" and value is not None:
            assert eqx.tree_equal(vars(loaded.surface), vars(value))
        else:
            assert repr(getattr(loaded, name)) == repr(value)


def test_results_round_trip_whole(example_fit, example_by_expiry, smile_fit, tmp_path):
    assert_round_trip(smile_fit, tmp_path / "fit.json")
    assert_round_trip(example_fit, tmp_path / "fit.json")
    assert_round_trip(example_by_expiry, tmp_path / "fit.json")


def test_a_result_without_dates_spreads_or_drops_round_trips(exact_prices, tmp_path):
    option, model = cevjax.Option([90, 100, 110], 1.0, exercise="european"), cevjax.CEV(100, 0.3, -1, 0.05)
    result = cevjax.calibrate(option, exact_prices(option, model), model, alpha=-1)
    assert result.dropped.empty and result.date is None and np.isnan(result.inside_spread)
    assert_round_trip(result, tmp_path / "fit.json")


def test_version_1_still_loads():
    result = cevjax.load_calibration(VERSION_1)
    assert (result.spot, result.date, result.quotes_used) == (100.0, dt.date(2024, 1, 3), len(result.quotes))
    model = result.model(result.expiries["maturity"])
    assert (abs(model.sigma - 0.3) < 1e-4).all() and (abs(model.alpha + 1.5) < 1e-3).all()
    assert model.rate.tolist() == [0.05, 0.04] and model.dividend_yield.tolist() == [0.01, 0.01]
    assert (model.dividends.times.tolist(), model.dividends.amounts.tolist()) == ([2.0], [1.5])


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2, VERSION_3], ids=["1", "2", "3"])
def test_a_stored_file_is_written_back_as_it_was(path):
    assert json.loads(cevjax.load_calibration(path).to_json()) == json.loads(path.read_text())


@pytest.mark.parametrize("path", [VERSION_2, VERSION_3], ids=["2", "3"])
def test_a_stored_surface_gives_the_prices_that_it_stored(path):
    result = cevjax.load_calibration(path)
    quotes = result.quotes
    prices = cevjax.price(
        cevjax.Option(quotes["strike"], quotes["maturity"], quotes["kind"], quotes["exercise"]),
        result.model(),
    )
    assert (abs(np.asarray(prices) - quotes["model_price"]) < 2e-5 * result.spot).all()


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved.pop("surface"),
        lambda saved: saved["surface"]["volatility"]["coefficients"].pop(),
        lambda saved: saved["surface"]["volatility"]["coefficients"][0].pop(),
        lambda saved: saved["surface"]["volatility"]["expiries"].reverse(),
        lambda saved: saved["surface"]["volatility"].update(sigma=None),
    ],
)
def test_a_damaged_surface_is_refused(damage):
    damage(saved := json.loads(VERSION_2.read_text()))
    with pytest.raises(ValueError, match="is damaged"):
        cevjax.load_calibration(io.StringIO(json.dumps(saved)))


def test_the_model_between_and_beyond_expiries(example_by_expiry):
    first, second, *_, last = example_by_expiry.fits
    middle = (first.maturity + second.maturity) / 2
    model = example_by_expiry.model([0.0, first.maturity, second.maturity, middle, 5.0])
    variance = (first.sigma**2 * first.maturity + second.sigma**2 * second.maturity) / 2
    assert model.sigma == pytest.approx(
        [first.sigma, first.sigma, second.sigma, (variance / middle) ** 0.5, last.sigma]
    )
    assert model.alpha == pytest.approx(
        [first.alpha, first.alpha, second.alpha, (first.alpha + second.alpha) / 2, last.alpha]
    )
    with pytest.raises(ValueError, match="parameters of its own"):
        _ = example_by_expiry.sigma
    with pytest.raises(ValueError, match="maturity is -1"):
        example_by_expiry.model(-1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: saved.update(version=4), "version 4.*upgrade"),
        (lambda saved: saved.update(version="one"), "damaged"),
        (lambda saved: saved.pop("format"), "not a saved calibration"),
        (lambda saved: saved.pop("market"), "damaged: it lacks 'market'"),
        (lambda saved: saved.update(fits=[]), "no fits"),
        (lambda saved: saved["fits"].reverse(), "not in order"),
        (lambda saved: saved["fits"][0].update(sigma=None), "damaged: sigma is nan"),
        (lambda saved: saved["market"]["rate"]["values"].pop(), "damaged: a curve"),
        (lambda saved: saved.update(spot="high"), "damaged"),
        (lambda saved: saved.update(quotes_used=np.inf), "damaged"),
        (lambda saved: saved["fits"][0].update(steps=np.inf), "damaged"),
        (lambda saved: saved["dropped_counts"].update(stale=np.inf), "damaged"),
        (lambda saved: saved["quotes"][0].update(line=np.inf), "damaged"),
    ],
)
def test_newer_and_damaged_files_are_refused(damage, message):
    damage(saved := json.loads(VERSION_1.read_text()))
    with pytest.raises(ValueError, match=message):
        cevjax.load_calibration(io.StringIO(json.dumps(saved)))


@pytest.mark.parametrize("content", [b"", b"kind,strike\n", b"[1, 2]", b"\xff\xfe\x00", b'{"version": 1}'])
def test_foreign_files_are_refused(content):
    with pytest.raises(ValueError, match="not a saved calibration"):
        cevjax.load_calibration(io.BytesIO(content))
