"""Known parameters come back from exact quotes, and standard errors cover them under noise."""

import subprocess
import sys

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import cevjax
from cevjax.calibration.pricer import Pricer
from cevjax.pricing.verbs import price_slopes
from experiments.calibration_recovery import DIVIDEND_YIELD, coverage

pytestmark = pytest.mark.filterwarnings("error::cevjax.calibration.result.FitWarning")

TRUTH = cevjax.CEV(100, 0.3, -1.5, 0.05, 0.03)


def assert_recovered(result, sigma=0.3, alpha=-1.5):
    assert result.converged
    assert_allclose([fit.sigma for fit in result.fits], sigma, rtol=0, atol=1e-4, equal_nan=False)
    assert_allclose([fit.alpha for fit in result.fits], alpha, rtol=0, atol=1e-3, equal_nan=False)
    assert not any("began again" in note for note in result.notes)


@pytest.fixture(scope="module")
def american(make_chain):
    return make_chain(TRUTH, days=[36, 146], exercise="american", strikes=range(80, 125, 10))


@pytest.mark.parametrize("start", [None, (0.08, -6), (0.9, 1)])
def test_american_quotes_with_an_implied_yield(american, start):
    result = cevjax.calibrate(american, rate=0.05, start=start)
    assert_recovered(result)
    assert result.yield_source == "implied"
    assert (abs(result.expiries["dividend_yield"] - 0.03) < 1e-5).all()
    assert result.volatility_rmse < 0.005


def test_american_quotes_with_a_line_search(american):
    result = cevjax.calibrate(
        american, rate=0.05, dividend_yield=0.03, start=(0.12, 0), optimizer=optax.lbfgs()
    )
    assert_recovered(result)


@pytest.mark.slow
def test_cash_dividends_by_date_of_which_past_ones_do_not_count(make_chain):
    model = cevjax.CEV(100, 0.3, -1.5, 0.05, dividends=[(29 / 365, 1.5)])
    chain = make_chain(model, days=[91], strikes=[85, 100, 115], exercise="american")
    dividends = {"2023-12-01": 1.5, "2024-01-03": 1.5, "2024-02-02": 1.5}
    result = cevjax.calibrate(chain, rate=0.05, dividends=dividends, start=(0.6, 0.5))
    assert_recovered(result)
    assert result.market.dividends == ((pytest.approx(29 / 365, abs=1e-7), 1.5),)
    assert "left out 2" in result.notes[-1]
    assert result.volatility_rmse < 0.005


@pytest.mark.parametrize("robust", [False, True])
def test_a_first_order_optimiser(make_chain, robust):
    settings = {"rate": 0.05, "dividend_yield": 0.03, "exercise": "european", "robust": robust}
    assert_recovered(
        cevjax.calibrate(make_chain(TRUTH), **settings, start=(0.9, 1), optimizer=optax.adam(0.05))
    )


def test_a_start_on_a_plateau_is_abandoned(make_chain):
    chain = make_chain(TRUTH, strikes=[70, 80, 125, 135])
    result = cevjax.calibrate(chain, rate=0.05, dividend_yield=0.03, exercise="european", start=(0.002, 0))
    assert abs(result.sigma - 0.3) < 1e-4 and abs(result.alpha + 1.5) < 1e-3
    assert "began again" in result.notes[-1]


def test_each_expiry_has_its_own_parameters_and_alpha_reaches_minus_forty(make_chain):
    def model(maturity):
        is_short = maturity < 0.1
        return cevjax.CEV(100, np.where(is_short, 0.1, 0.15), np.where(is_short, -40, -3), 0.05, 0.015)

    chain = make_chain(model, days=[5, 180], strikes=np.arange(97, 103, 0.5))
    result = cevjax.calibrate(chain, rate=0.05, exercise="european", per_expiry=True)
    assert_recovered(result, [0.1, 0.15], [-40, -3])
    assert [str(fit.expiry) for fit in result.fits] == ["2024-01-08", "2024-07-01"]


def test_arrays_with_rates_by_maturity_and_another_reference_spot(exact_prices):
    option = cevjax.Option([80, 95, 105, 120], [[0.5], [1.0]], exercise=[["american"], ["european"]])

    def model(sigma, alpha):
        return cevjax.CEV(100, sigma, alpha, [[0.05], [0.04]], 0.01, reference_spot=90)

    prices = exact_prices(option, model(0.3, -1.5))
    result = cevjax.calibrate(option, prices, model(0.5, 0))
    assert_recovered(result)
    assert result.quotes_used == 8
    assert abs(exact_prices(option, result.model([[0.5], [1.0]])) - prices).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("method", "maker"), [("dcsl", None), ("moving-grid", None), ("dcu", "dcu")])
def test_the_papers_schemes_by_name(method, maker):
    # DCU's own error is worth 4e-4 of sigma, so it gets its own prices.
    option = cevjax.Option([90, 100, 110], [[0.25], [0.5]])
    prices = price_slopes(option, cevjax.CEV(100, 0.25, -0.6, 0.05), maker).price
    result = cevjax.calibrate(option, prices, cevjax.CEV(100, 0.4, 0, 0.05), method=method)
    assert result.converged and abs(result.sigma - 0.25) < 1e-4 and abs(result.alpha + 0.6) < 1e-2


@pytest.mark.slow
def test_a_named_method_leaves_to_the_default_what_it_does_not_cover(make_chain):
    chain = make_chain(cevjax.CEV(100, 0.25, -0.6, 0.05), [91], [90, 95, 105], "american")
    result = cevjax.calibrate(chain, rate=0.05, dividend_yield=0, method="dcsl")
    assert abs(result.sigma - 0.25) < 1e-4 and "DCSL priced 2 of the 3 quotes" in result.notes[-1]
    with pytest.raises(ValueError, match=r"cannot be priced by DCSL.*--dividend-yield 0"):
        cevjax.calibrate(chain, rate=0.05, dividend_yield=0.01, method="dcsl")


@pytest.mark.slow
def test_float64_need_not_be_enabled(example_fit):
    program = """
import importlib.resources, jax, cevjax
fit = cevjax.calibrate(importlib.resources.files("cevjax") / "examples" / "chain.csv", rate=0.05)
assert not jax.config.jax_enable_x64
print(fit.sigma)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    assert float(printed.stdout) == pytest.approx(example_fit.sigma, abs=1e-12)


def test_few_american_pricings(example_chain, monkeypatch):
    is_american, price = [], Pricer.slopes

    def counted(self, option, *others):
        is_american.append((option.exercise == "american").any())
        return price(self, option, *others)

    monkeypatch.setattr(Pricer, "slopes", counted)
    for per_expiry in (False, True):
        is_american.clear()
        assert cevjax.calibrate(example_chain, rate=0.05, per_expiry=per_expiry).converged
        assert sum(is_american) <= 7


@pytest.mark.parametrize(
    ("noise", "settings"), [("flat", {"dividend_yield": DIVIDEND_YIELD}), ("spread", {})]
)
def test_standard_errors_cover_the_truth(noise, settings):
    # Over 50 trials the shares have standard deviations of 0.07 and 0.03.
    one, two = coverage(50, noise, "european", **settings)
    assert ((one > 0.52) & (one < 0.86)).all()
    assert (two > 0.87).all()
