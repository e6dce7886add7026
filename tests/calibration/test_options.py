"""The arguments of `calibrate`, its warnings and its refusals, on cheap European chains."""

import dataclasses
import io
from functools import partial

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import cevjax
from cevjax.calibration.result import FitWarning

MODEL = cevjax.CEV(100, 0.3, -1.5, 0.05, 0.03)
calibrate = partial(cevjax.calibrate, rate=0.05, dividend_yield=0.03, exercise="european")


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain(MODEL, half_spread=0.02)


def shifted(chain, kind, strike, maturity, shift, widening=0.0):
    """The chain with one quote moved."""
    quotes = chain.quotes.copy()
    is_chosen = (quotes["kind"] == kind) & (quotes["strike"] == strike) & (quotes["maturity"] == maturity)
    assert is_chosen.sum() == 1
    quotes.loc[is_chosen, ["bid", "price", "ask"]] += [shift - widening, shift, shift + widening]
    return dataclasses.replace(chain, quotes=quotes)


def test_every_source_of_a_chain(example_text, example_chain, tmp_path):
    (path := tmp_path / "chain.csv").write_text(example_text)
    frame = example_chain.quotes[["kind", "strike", "maturity", "bid", "ask"]].assign(spot=100.0)
    sigmas = [calibrate(x).sigma for x in (example_chain, path, str(path), io.StringIO(example_text), frame)]
    assert np.ptp(sigmas) < 1e-12


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
@pytest.mark.parametrize(("fixed", "free"), [("sigma", "alpha"), ("alpha", "sigma")])
def test_a_fixed_parameter_stays_and_the_other_minimises(chain, fixed, free, optimizer):
    value = {"sigma": 0.31, "alpha": -1.1}[fixed]
    result = calibrate(chain, **{fixed: value}, optimizer=optimizer, start=(0.5, 0))
    fit = result.fits[0]
    assert (getattr(fit, fixed), result.fixed, result.converged) == (value, (fixed,), True)
    assert np.isnan(getattr(fit, f"{fixed}_error"))
    best, error = getattr(fit, free), getattr(fit, f"{free}_error")
    losses = [result.loss(**{fixed: value, free: best + step * error}) for step in (-0.2, 0, 0.2)]
    assert losses[0] > losses[1] < losses[2]


def test_fixing_both_judges_a_given_model(chain):
    result = calibrate(chain, sigma=0.31, alpha=-1.5)
    assert (result.sigma, result.alpha, result.fits[0].steps) == (0.31, -1.5, 0)
    assert (abs(result.quotes["volatility_error"] - 1) < 0.25).all()


def test_outliers_pull_less_if_robust_or_wide(chain):
    stale, wide = shifted(chain, "put", 85, 1.0, 4.0), shifted(chain, "put", 85, 1.0, 4.0, widening=3.0)
    plain_error = abs(calibrate(stale).sigma - 0.3)
    assert abs(calibrate(stale, robust=True).sigma - 0.3) < plain_error / 5
    assert abs(calibrate(wide).sigma - 0.3) < plain_error / 20


def test_every_quote_is_fitted_or_counted(make_chain):
    chain = make_chain(MODEL, days=[7, 73, 365], strikes=[50, 90, 100, 110, 170])
    chain = shifted(chain, "put", 90, 1.0, 100.0)
    result = calibrate(chain, maturity=(0.1, None))
    assert (
        result.dropped_counts
        == {
            "outside the chosen maturity": (chain.quotes["maturity"] < 0.1).sum(),
            "in the money": 8,
            "outside the chosen moneyness": 2,
            "outside the no-arbitrage bounds": 1,
        }
        | chain.dropped_counts()
    )
    assert result.quotes_used + len(result.dropped) == 30
    assert abs(result.alpha + 1.5) < 1e-3


def test_moneyness_and_in_the_money(chain):
    quotes = calibrate(chain, moneyness=(0.9, 1.1), in_the_money=True).quotes
    assert len(quotes) == 20 and set(quotes["strike"]) == {90, 95, 100, 105, 110}


def test_an_expiry_with_too_few_quotes_gets_no_fit(chain):
    thin = chain.drop((chain.quotes["maturity"] < 1) & (chain.quotes["strike"] != 100), "thinned")
    result = calibrate(thin, per_expiry=True)
    assert [fit.maturity for fit in result.fits] == [1.0]
    assert result.dropped_counts["too few quotes at the expiry"] == 2


@pytest.mark.parametrize(
    "rate",
    [
        {0.2: 0.05, 1.0: "4%"},
        {"2025-01-02": 0.04, "2024-03-16": 0.05},
        pd.DataFrame({"days": [73, 365], "rate": [0.05, 0.04]}),
    ],
)
def test_a_rate_for_each_expiry(make_chain, rate):
    chain = make_chain(cevjax.CEV(100, 0.3, -1.5, cevjax.Curve([0.2, 1.0], [0.05, 0.04]), 0.03))
    result = calibrate(chain, rate=rate)
    assert result.expiries["rate"].tolist() == [0.05, 0.04]
    assert abs(result.alpha + 1.5) < 1e-3 and isinstance(result.model().rate, cevjax.Curve)


@pytest.mark.parametrize(
    "dividends",
    [
        [(2.0, 0.5), (3.0, 0.7)],
        ([2.0, 3.0], [0.5, 0.7]),
        {2: 0.5, 3: 0.7},
        cevjax.Dividends([0, 3, 2], [1, 0.7, 0.5]),
    ],
)
def test_spellings_of_dividends(chain, dividends):
    assert calibrate(chain, dividends=dividends).market.dividends == ((2.0, 0.5), (3.0, 0.7))


@pytest.mark.parametrize(
    ("ex_date", "calendar", "close"),
    [("2024-01-04", None, 0), ("2024-01-08", None, 2), ("2024-01-16", None, 12), ("2024-01-16", "XNYS", 9)],
    ids=["tomorrow", "a Monday", "a Tuesday", "after a holiday"],
)
@pytest.mark.slow
def test_a_dated_dividend_falls_after_the_last_close_before_it(chain, ex_date, calendar, close):
    fit = calibrate(chain, dividends={ex_date: 0.01}, calendar=calendar)
    ((time, _),) = fit.market.dividends
    assert close / 365 < time < close / 365 + 1e-7
    eve = pd.Timestamp(ex_date) - pd.Timedelta(days=1)
    assert [fit.model(1.0, date=day).dividends.times.size for day in (eve, ex_date)] == [1, 0]


def test_a_stale_pair_does_not_move_the_yield(chain):
    result = calibrate(shifted(chain, "call", 100, 1.0, 1.0), dividend_yield=None)
    assert (abs(result.expiries["dividend_yield"] - 0.03) < 1e-6).all()


def test_an_expiry_without_pairs_borrows_a_yield(chain):
    one_sided = chain.drop((chain.quotes["maturity"] < 1) & (chain.quotes["kind"] == "call"), "thinned")
    expiries = calibrate(one_sided, dividend_yield=None).expiries
    assert (abs(expiries["dividend_yield"] - 0.03) < 1e-6).all()
    assert expiries["yield_error"].isna().tolist() == [True, False]


@pytest.mark.parametrize(("spot", "warning"), [(100.3, "far from zero"), (99.0, "No supported yield")])
@pytest.mark.filterwarnings("ignore:alpha is not identified")
def test_a_wrong_spot_gives_supported_yields_and_a_warning(make_chain, spot, warning):
    chain = make_chain(MODEL, days=[2, 73], strikes=range(96, 105))
    result = calibrate(dataclasses.replace(chain, spot=spot), dividend_yield=None)
    assert result.converged and any(warning in text for text in result.warnings)
    assert result.expiries["dividend_yield"].between(-0.5, 2).all()


def test_no_pairs_means_no_yield_and_a_warning(chain):
    with pytest.warns(FitWarning, match="no yield can be implied"):
        result = calibrate(chain.drop(chain.quotes["kind"] == "call", "puts only"), dividend_yield=None)
    assert result.yield_source == "none"


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_alpha_on_a_bound(chain, optimizer):
    with pytest.warns(FitWarning, match="alpha sits on its bound, -1;"):
        result = calibrate(chain, alpha_bounds=(-1, None), start=(0.5, 1), optimizer=optimizer)
    assert result.converged and result.alpha == -1 and np.isnan(result.fits[0].alpha_error)
    assert abs(result.sigma - calibrate(chain, alpha=-1).sigma) < 1e-4


@pytest.mark.slow
def test_a_chain_marked_european_is_fitted_so_unless_the_user_says_otherwise(chain):
    marked = dataclasses.replace(chain, exercise="european")
    for given, expected in ((None, "european"), ("American", "american")):
        assert set(calibrate(marked, exercise=given).quotes["exercise"]) == {expected}


def test_sigma_on_its_bound_is_not_convergence(exact_prices):
    option = cevjax.Option([90, 100, 110], 0.02, exercise="european")
    prices = exact_prices(option, cevjax.CEV(100, 12, 0, 0.05))
    with pytest.warns(FitWarning) as caught:
        result = cevjax.calibrate(option, prices, cevjax.CEV(100, 5, 0, 0.05), alpha=0)
    assert any("sigma sits on its bound, 10" in str(each.message) for each in caught)
    assert not result.converged


def test_misses_of_tens_of_points_are_not_convergence(make_chain):
    chain = make_chain(lambda maturity: cevjax.CEV(100, np.where(maturity < 1, 0.9, 0.3), 0, 0.05, 0.03))
    with pytest.warns(FitWarning, match="tens of volatility points"):
        assert not calibrate(chain, alpha=0).converged
    assert calibrate(chain, alpha=0, per_expiry=True).converged


def test_to_frame_has_each_expirys_parameters(example_fit, example_by_expiry):
    assert example_fit.to_frame()["sigma"].tolist() == [example_fit.sigma] * 4
    assert example_by_expiry.to_frame()["alpha"].tolist() == [fit.alpha for fit in example_by_expiry.fits]


def test_one_strike_does_not_identify_alpha(chain):
    lone = chain.drop((chain.quotes["strike"] != 100) | (chain.quotes["maturity"] < 1), "thinned")
    with pytest.warns(FitWarning, match="alpha is not identified"):
        assert abs(calibrate(lone).sigma - 0.3) < 0.01


@pytest.mark.parametrize("optimizer", [None, optax.adam(1e-3), optax.sgd(np.nan)])
def test_stopping_early_is_not_convergence(chain, optimizer):
    with pytest.warns(FitWarning) as caught:
        result = calibrate(chain, start=(0.9, 1), max_steps=1, optimizer=optimizer)
    assert "did not converge" in str(caught[0].message)
    assert not result.converged and "NO" in str(result) and np.isfinite(result.sigma)
    with pytest.warns(FitWarning, match="did not converge"):
        result.model(1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rate": None}, "no interest rate"),
        ({"rate": 5.3}, "write 5.3% or 0.053"),
        ({"rate": [0.05, 0.04]}, "rate must be one number"),
        ({"rate": "no-such-rates.csv"}, "no-such-rates.csv"),
        ({"dividend_yield": -0.9}, "dividend_yield is -0.9"),
        ({"dividends": [1.5]}, "cannot read dividends"),
        ({"dividends": [("soon", 1.5)]}, "not a date"),
        ({"dividends": [(20240315, 1.5)]}, "YYYY-MM-DD"),
        ({"dividends": [(0.5, -1)]}, "dividend amount is -1"),
        ({"dividends": [(0.5, 150)]}, "not below the spot"),
        ({"sigma": 30}, "write 0.3"),
        ({"alpha": np.nan}, "alpha is nan"),
        ({"alpha": -1, "alpha_bounds": (-2, 0)}, "fixed"),
        ({"start": 0.3}, r"expected \(sigma, alpha\)"),
        ({"moneyness": (1.2, 0.8)}, "lower end must come first"),
        ({"moneyness": (80, 120)}, "too few quotes.*moneyness"),
        ({"maturity": (30, 90)}, "too few quotes.*maturit"),
        ({"max_steps": 0}, "max_steps is 0"),
        ({"exercise": "bermudan"}, "exercise is 'bermudan'"),
        ({"method": "tree"}, "method is 'tree'"),
        ({"method": "closed-form", "exercise": "american"}, "cannot be priced.*outside the domain"),
    ],
)
def test_bad_settings_are_refused(chain, settings, message):
    with pytest.raises(ValueError, match=message):
        calibrate(chain, **settings)


def test_misplaced_arguments_are_refused(chain):
    option, prices = cevjax.Option([90, 100, 110], 1.0, exercise="european"), [5.0, 10.0, 15.0]
    misuses = {
        "rate by name": lambda: cevjax.calibrate(chain, 0.05),
        "Optax optimiser": lambda: calibrate(chain, optimizer=optax.adam),
        "starting cevjax.CEV": lambda: cevjax.calibrate(option, prices),
        "come from the model": lambda: cevjax.calibrate(option, prices, MODEL, rate=0.05),
        "calibration_loss does": lambda: jax.grad(lambda p: cevjax.calibrate(option, p, MODEL).sigma)(
            np.ones(3)
        ),
        "prices is nan at position 1": lambda: cevjax.calibrate(option, [5, np.nan, 15], MODEL),
        "prices has shape": lambda: cevjax.calibrate(option, [5, 10], MODEL),
        "one positive spot": lambda: cevjax.calibrate(
            option, prices, cevjax.CEV([99, 100, 101], 0.3, 0, 0.05)
        ),
        "rate differs": lambda: cevjax.calibrate(option, prices, cevjax.CEV(100, 0.3, 0, [0.04, 0.05, 0.05])),
    }
    for message, misuse in misuses.items():
        with pytest.raises((TypeError, ValueError), match=message):
            misuse()
