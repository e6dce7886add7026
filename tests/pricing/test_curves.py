import jax
import numpy as np
import pytest
import QuantLib as ql

import cevjax
from cevjax import MethodUsed

DAYS, RATES, YIELDS = np.array([30, 180, 365, 1095]), [0.054, 0.052, 0.045, 0.035], [0.0, 0.01, 0.02, 0.03]


def model(alpha=0.0, rates=RATES):
    return cevjax.CEV(100, 0.25, alpha, cevjax.Curve(DAYS / 365, rates), cevjax.Curve(DAYS / 365, YIELDS))


def quantlib_price(kind, strike, exercise, size):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2025)
    dates, count = [today + int(days) for days in (0, *DAYS)], ql.Actual365Fixed()
    curves = [ql.DiscountCurve(dates, [1, *np.exp(-DAYS / 365 * zeros)], count) for zeros in (YIELDS, RATES)]
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count)),
    )
    payoff, is_american = (
        ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), strike),
        exercise == "american",
    )
    option = ql.VanillaOption(
        payoff, ql.AmericanExercise(today, today + 730) if is_american else ql.EuropeanExercise(today + 730)
    )
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(process, size, 1500)
        if is_american
        else ql.AnalyticEuropeanEngine(process)
    )
    return option.NPV()


@pytest.mark.parametrize("kind", ["put", "call"])
@pytest.mark.parametrize(("exercise", "tolerance"), [("european", 1e-9), ("american", 100 * 5e-6)])
def test_curves_agree_with_quantlib(kind, exercise, tolerance):
    result = cevjax.solve(cevjax.Option([100], 2, kind, exercise), model())
    assert result.method == (MethodUsed.CLOSED_FORM if exercise == "european" else MethodUsed.FIXED_GRID)
    # QuantLib's American price is of first order in the time step.
    expected = 2 * quantlib_price(kind, 100, exercise, 1460) - quantlib_price(kind, 100, exercise, 730)
    assert abs(result.price - expected) < tolerance


def test_the_closed_form_on_curves_agrees_with_the_grid_under_a_skew():
    option = cevjax.Option([[80], [115]], [0.3, 2, 4], ["put", "call", "put"], "european")
    formula, grid = (
        cevjax.solve(option, model(alpha=-2), method) for method in ("closed-form", "fixed-grid")
    )
    np.testing.assert_allclose(formula.price, grid.price, atol=100 * 5e-6, equal_nan=False)
    np.testing.assert_allclose(formula.theta, grid.theta, atol=5e-3, equal_nan=False)


@pytest.mark.slow
def test_each_pillar_of_a_flat_curve_has_its_own_derivative():
    def put(rates):
        return cevjax.price(
            cevjax.Option([105], 0.9), cevjax.CEV(100, 0.25, -1, cevjax.Curve(DAYS / 365, rates))
        )[0]

    flat = np.full(4, 0.05)
    bumped = [(put(flat + bump) - put(flat - bump)) / 2e-3 for bump in 1e-3 * np.eye(4)[:3]]
    np.testing.assert_allclose(jax.grad(put)(flat), [*bumped, 0], atol=100 * 3e-4, equal_nan=False)
