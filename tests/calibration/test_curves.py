"""Calibration on curves of rates, and with proportional dividends."""

import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cevjax

pytestmark = pytest.mark.slow

CURVE = cevjax.Curve([0.25, 1.0, 2.0], [0.01, 0.03, 0.07])


def reloaded(fit):
    return cevjax.load_calibration(io.StringIO(fit.to_json()))


@pytest.mark.parametrize("rate", [CURVE, {0.25: 0.01, 1: "3%", 2: 0.07}], ids=["curve", "dict"])
def test_early_exercise_is_valued_on_the_curve(make_chain, exact_prices, rate):
    chain = make_chain(cevjax.CEV(100, 0.3, -1.5, CURVE), [365, 730], [80, 100, 120], "american")
    fit = cevjax.calibrate(chain, rate=rate, dividend_yield=0)
    assert abs(fit.sigma - 0.3) < 1e-4 and abs(fit.alpha + 1.5) < 1e-3
    assert json.loads(fit.to_json())["version"] == 1
    for model in (fit.model(), reloaded(fit).model(2.0)):
        assert_allclose(model.rate.rates, CURVE.rates)
    on_curve, flat = (
        exact_prices(cevjax.Option(100, 2.0), cevjax.CEV(100, 0.3, -1.5, r)) for r in (CURVE, 0.07)
    )
    assert (
        abs(exact_prices(cevjax.Option(100, 2.0), fit.model()) - on_curve) < 5e-3 < abs(flat - on_curve) / 20
    )


def test_proportional_dividends_are_fitted_and_saved(make_chain):
    model = cevjax.CEV(100, 0.3, -1.5, 0.05, dividends=[(29 / 365, "3%"), (0.2, 1.0)])
    chain = make_chain(model, [91], [85, 100, 115], "american")
    fit = reloaded(cevjax.calibrate(chain, rate=0.05, dividends={"2024-02-02": "3%", 0.2: 1.0}))
    assert abs(fit.sigma - 0.3) < 1e-4 and abs(fit.alpha + 1.5) < 1e-3
    assert np.sum(fit.model().dividends.fractions) == 0.03 and json.loads(fit.to_json())["version"] == 2
