"""No-arbitrage properties, each to within the accuracy target."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cevjax
from experiments.contracts import objects, whole_range

TOLERANCE = 100 * 5e-6

contracts = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(["put", "call"]),
        "exercise": st.just("american"),
        "spot": st.just(100.0),
        "strike": st.floats(50, 160),
        "maturity": st.floats(0, 5),
        "sigma": st.floats(0, 1.2),
        "alpha": st.floats(-8, 2),
        "rate": st.floats(-0.03, 0.15),
        "dividend_yield": st.floats(-0.03, 0.1),
    }
)


def solved(contract, method=None, **changes):
    terms = contract | changes
    terms["maturity"] = np.atleast_1d(
        terms["maturity"]
    )  # so that every example shares the kernels of a batch
    option = cevjax.Option(*(terms.pop(name) for name in ("strike", "maturity", "kind", "exercise")))
    return cevjax.solve(option, cevjax.CEV(**terms), method)


def prices(contract, **changes):
    return np.asarray(solved(contract, **changes).price)


def side(contract):
    return 1 if contract["kind"] == "call" else -1


@given(contracts, st.sampled_from([None, [(0.3, 2.0), (0.8, 2.0)]]))
def test_american_is_worth_at_least_european_and_intrinsic(contract, dividends):
    american, european = prices(contract, exercise=["american", "european"], dividends=dividends)
    assert american >= european - TOLERANCE
    assert american >= max(side(contract) * (100 - contract["strike"]), 0) - 1e-12


@given(contracts)
def test_monotone_and_convex_in_strike(contract):
    values = prices(contract, strike=contract["strike"] + np.arange(-6, 7, 2))
    assert (-side(contract) * np.diff(values) >= -TOLERANCE).all()
    assert (np.diff(values, 2) >= -TOLERANCE).all()


@given(contracts, st.sampled_from(["sigma", "maturity"]))
def test_monotone_in_sigma_and_maturity(contract, field):
    assert (
        np.diff(prices(contract, **{field: contract[field] + np.array([0, 1e-4, 0.01, 0.2])})) >= -TOLERANCE
    ).all()


@given(contracts)
def test_signs_of_delta_and_gamma(contract):
    """Against the prices either side, which the clamps on delta and gamma do not touch."""
    step = 0.5
    result = solved(contract, spot=100 + step * np.arange(-1, 2), reference_spot=100)
    slopes, deltas = np.diff(result.price) / step, np.asarray(result.delta)
    slack = 2 * TOLERANCE / step
    assert (side(contract) * slopes >= -slack).all()
    assert (deltas[:-1] - slack <= slopes).all() and (slopes <= deltas[1:] + slack).all()
    if contract["sigma"] ** 2 * contract["maturity"] > 0.01 and not 99 < result.boundary[1] < 101:
        assert abs(result.gamma[1] - (deltas[2] - deltas[0]) / (2 * step)) < 0.05 * result.gamma[1] + 1e-4


@given(contracts, st.floats(1e-6, 1e6))
def test_scaling_spot_and_strike_scales_the_price(contract, factor):
    scaled = prices(contract, spot=100 * factor, strike=contract["strike"] * factor)
    assert abs(scaled / factor - prices(contract)) <= TOLERANCE


@given(contracts)
def test_put_call_symmetry(contract):
    """The mirror image goes to the grid, since the other methods reduce both to the same put."""
    mirrored = prices(
        contract,
        method="fixed-grid",
        kind="put" if contract["kind"] == "call" else "call",
        spot=contract["strike"],
        strike=100,
        rate=contract["dividend_yield"],
        dividend_yield=contract["rate"],
        alpha=-contract["alpha"],
    )
    assert abs(mirrored - prices(contract)) <= 2 * TOLERANCE


@given(contracts)
def test_the_fixed_grid_confirms_the_default(contract):
    option = cevjax.Option(contract["strike"], [contract["maturity"]], contract["kind"])
    model = cevjax.CEV(*(contract[name] for name in ("spot", "sigma", "alpha", "rate", "dividend_yield")))
    assert abs(cevjax.price(option, model, "fixed-grid") - cevjax.price(option, model)) <= 2 * TOLERANCE


@pytest.mark.slow
def test_a_sample_of_the_whole_range_has_no_failure():
    result = cevjax.greeks(*objects(*whole_range(250, seed=2)))
    assert (result.status == cevjax.Status.OK).all()
    assert np.isfinite(
        [result.price, result.delta, result.gamma, result.theta, result.vega, result.rho, result.dalpha]
    ).all()
