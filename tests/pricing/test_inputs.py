import os
import subprocess
import sys
import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import cevjax

OPTION, MODEL = cevjax.Option(10, 0.5), cevjax.CEV(10, 0.2, -1 / 3, 0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cevjax.Option([9, -1], 1), "strike is -1 at position 1"),
        (lambda: cevjax.Option(9, [[1, np.nan]]), r"maturity is nan at position \(0, 1\)"),
        (lambda: cevjax.Option(9, 1, ["put", "straddle"]), "kind is 'straddle' at position 1"),
        (lambda: cevjax.Option(9, 1, exercise="bermudan"), "exercise is 'bermudan'"),
        (lambda: cevjax.Option("nine", 1), "strike must be a number"),
        (lambda: cevjax.Option([1, 2], [1, 2, 3]), r"strike has shape \(2,\), maturity has shape \(3,\)"),
        (lambda: cevjax.CEV(np.inf, 0.2, 0, 0), "spot is inf"),
        (lambda: cevjax.CEV(10, 20, 0, 0), "sigma is 20.*percentage, write 0.2"),
        (lambda: cevjax.CEV(10, 0.2, -101, 0), "alpha is -101.*-100 to 10"),
        (lambda: cevjax.CEV(10, 0.2, 0, 0, dividends=[(0.5, -1)]), "dividend amount is -1"),
        (
            lambda: cevjax.price(cevjax.Option([1, 2], 1), cevjax.CEV([1, 2, 3], 0.2, 0, 0)),
            "do not broadcast",
        ),
        (
            lambda: cevjax.price(cevjax.Option(1, [1, 50]), cevjax.CEV(1, 0.2, 0, -0.1)),
            "rate is -0.1 .* position 1",
        ),
        (lambda: cevjax.price(OPTION, cevjax.CEV(10, 0.2, 0, 0, reference_spot=0)), "reference_spot is 0"),
        (lambda: cevjax.price(OPTION, eqx.tree_at(lambda m: m.sigma, MODEL, -0.2)), "sigma is -0.2"),
        (lambda: cevjax.price(OPTION, MODEL, "tree"), "method is 'tree'"),
        (lambda: cevjax.Option(9, 1, "put", "bermudan", [0.5, 1.5]), "a date past the maturity"),
        (
            lambda: cevjax.Option(9, 1, "put", "bermudan", [[0.2], [0.5, 0.3]]),
            "position 1 are not in ascending",
        ),
        (lambda: cevjax.Option(9, 1, exercise_times=[0.5]), "for Bermudan options"),
        (lambda: cevjax.Curve([1, 0.5], [0.01, 0.02]), "times must rise, but 0.5 follows 1"),
        (lambda: cevjax.Curve([1, 2], [0.01]), "2 times and 1 rates"),
        (lambda: cevjax.Curve([1], [5]), "rate is 5.*percentage"),
        (lambda: cevjax.Dividends([1], fractions=[3]), "dividend fraction is 3.*percentage"),
        (
            lambda: cevjax.RegimeSwitchingCEV(1, 0.2, 0, 0, [[1, -1], [1, -1]]),
            "generator has a negative entry",
        ),
        (
            lambda: cevjax.RegimeSwitchingCEV(1, 0.2, 0, 0, [[-1, 2], [1, -1]]),
            "generator has a row that does not sum",
        ),
        (lambda: cevjax.RegimeSwitchingCEV(1, [0.2] * 3, 0, 0, [[-1, 1], [1, -1]]), "sigma has 3 regimes"),
        (
            lambda: cevjax.RegimeSwitchingCEV(1, 0.2, 0, 0, [[-1, 1], [1, -1]], regime=2),
            "regime is not a whole",
        ),
        (lambda: cevjax.LocalVolatility(1, max, 0, 0.1, drift=max), "`drift` replaces it"),
        (lambda: cevjax.Auto("best"), "accuracy is 'best'"),
        (lambda: cevjax.exercise_boundary(OPTION, MODEL, [0, -1]), "times is -1 at position 1"),
        (lambda: cevjax.implied_sigma(OPTION, MODEL, np.nan), "price is nan"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_wrong_types_are_named():
    with pytest.raises(TypeError, match="got CEV and Option"):
        cevjax.price(MODEL, OPTION)
    with pytest.raises(TypeError, match="maturity must hold real numbers"):
        cevjax.Option(10, pd.to_timedelta([30], unit="D"))


def test_lists_arrays_and_columns_broadcast():
    frame = pd.DataFrame({"strike": [9, 10, 11], "kind": ["Put", "put ", "PUT"]}, index=[7, 3, 5])
    model = cevjax.CEV(np.float32(10), jax.numpy.array([[0.2], [0.3]]), -1 / 3, 0.05)
    prices = cevjax.price(cevjax.Option(frame.strike, 0.5, frame.kind), model)
    assert isinstance(prices, jax.Array) and prices.shape == (2, 3)
    np.testing.assert_allclose(prices[0], [0.138452797, 0.464926981, 1.089434387], atol=1e-6)


def test_the_textbook_form():
    model = cevjax.CEV.from_textbook(spot=100, delta=3, beta=0.5, rate=0.05)
    np.testing.assert_allclose([model.sigma, model.alpha, model.local_volatility(25)], [0.3, -0.5, 0.6])
    np.testing.assert_allclose(model.to_textbook(), [3, 0.5])


def test_importing_changes_nothing_and_needs_no_float64():
    program = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import cevjax
for name in cevjax.__all__:
    getattr(cevjax, name)
assert (dict(jax.config.values), dict(os.environ))[1] == before[1]
assert all(jax.config.values[name] == value for name, value in before[0].items())
print(cevjax.price(cevjax.Option(10, 0.5), cevjax.CEV(10, 0.2, -1 / 3, 0.05)))
assert not jax.config.jax_enable_x64
"""
    # An import by this process may have set a variable already, which the child must not inherit.
    settings = {name: value for name, value in os.environ.items() if not name.startswith("KMP_")}
    command = [sys.executable, "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, check=True, env=settings)
    assert abs(float(result.stdout) - 0.464927) < 1e-6


def test_kinds_and_styles_may_be_letters():
    option = cevjax.Option(10, 1, ["c", "P", "Call"], ["E", "a", "american"])
    assert option.kind.tolist() == ["call", "put", "call"] and option.exercise[0] == "european"


def test_series_with_different_indexes_are_paired_by_position_with_a_warning():
    strikes, others = pd.Series([9.0, 11.0], ["a", "b"]), pd.Series([0.2, 0.3], ["b", "a"])
    with pytest.warns(UserWarning, match="strike and maturity are Series with different indexes"):
        cevjax.Option(strikes, others)
    with pytest.warns(UserWarning, match="strike and sigma .* paired by position"):
        prices = cevjax.price(cevjax.Option(strikes, 0.5), cevjax.CEV(10, others, 0, 0.05))
    with warnings.catch_warnings(action="error"):
        aligned = cevjax.price(
            cevjax.Option(strikes, 0.5), cevjax.CEV(10, others.set_axis(strikes.index), 0, 0.05)
        )
    np.testing.assert_array_equal(prices, aligned)


def test_objects_print_their_numbers_and_results_become_frames():
    option = cevjax.Option([[9], [10]], [0.5, 0])
    result = cevjax.solve(option, MODEL)
    assert "sigma=0.2" in repr(MODEL) and "kind='put'" in repr(option) and "0.46492" in repr(result)
    frame = result.to_frame()
    assert frame.loc[(1, 0), ["status", "method"]].tolist() == ["ok", "boundary_integral"]
    assert frame.price.tolist() == result.price.ravel().tolist() and "error" not in frame


def test_a_function_that_jax_cannot_trace_is_named():
    with pytest.raises(TypeError, match=r"cannot trace volatility\(time, level\)"):
        cevjax.price(OPTION, cevjax.LocalVolatility(10, lambda t, s: 0.2 if s > 10 else 0.3, 0.05))
