"""float32, and JAX's strict promotion rules."""

from functools import partial

import jax
import jax.experimental
import numpy as np
import pytest

import cevjax
from cevjax import Status
from experiments.contracts import everyday, objects, whole_range


def float32():
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(False)


def in_float32_program(book, method):
    with float32():
        result = jax.jit(lambda option, model: cevjax.solve(option, model, method))(*objects(book))
    assert result.price.dtype == np.float32
    rounded = book.assign(**{name: book[name].astype(np.float32) for name in book.select_dtypes(float)})
    errors = abs(np.asarray(result.price) - np.asarray(cevjax.price(*objects(rounded), method)))
    is_ok = np.asarray(result.status) == Status.OK
    assert np.isnan(np.asarray(result.price)[~is_ok]).all()
    return is_ok, (errors / np.maximum(book.spot, book.strike)).to_numpy()[is_ok]


def test_a_plain_call_needs_no_float64():
    option, model = cevjax.Option([90, 110], 1), cevjax.CEV(100, 0.2, -1, 0.05, dividends=[(0.3, 1)])
    expected = np.asarray(cevjax.price(option, model))
    with float32():
        prices = cevjax.price(option, model)
    assert prices.dtype == np.float32 and np.asarray(prices).tolist() == expected.astype(np.float32).tolist()


@pytest.mark.filterwarnings("ignore:.*results are NaN")
def test_the_closed_form_in_float32_is_right_or_says_so():
    is_ok, errors = in_float32_program(whole_range(4000)[0].assign(exercise="european"), "closed-form")
    assert is_ok.mean() > 0.9 and errors.max() < 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*results are NaN")
def test_the_boundary_integral_in_float32_is_right_or_says_so():
    is_ok, errors = in_float32_program(everyday(4000), "boundary-integral")
    # Rounding can take a contract to the other side of a check, which leaves no float64 price to compare.
    assert is_ok.mean() > 0.98 and np.nanmax(errors) < 1e-5 and np.isnan(errors).mean() < 0.01
    is_ok, errors = in_float32_program(whole_range(4000)[0], "boundary-integral")
    assert np.nanmax(errors) < 1e-5 and np.isnan(errors).mean() < 0.01


def test_a_float32_program_leaves_no_rounded_constant_to_a_float64_one():
    """While a program lives, JAX remembers the type that it gave each NumPy array, unless one is named."""
    option = cevjax.Option(100, 1, exercise=["american", "european"])
    methods = cevjax.ClosedForm(), cevjax.BoundaryIntegral()

    def lowered():
        model = partial(cevjax.CEV, 100, alpha=-1, rate=0.05)
        return jax.jit(lambda x: [cevjax.price(option, model(x), method) for method in methods]).lower(0.2)

    with float32():
        single = lowered()
    assert "f32>" in single.as_text() and "f32>" not in lowered().as_text()


def test_a_method_that_needs_float64_says_so_under_jit():
    with float32(), pytest.raises(RuntimeError, match=r"DCSL needs float64"):
        jax.jit(lambda spot: cevjax.price(cevjax.Option(10, 1), cevjax.CEV(spot, 0.2, 0, 0.05), "dcsl"))(10.0)


@pytest.mark.slow
@pytest.mark.parametrize("is_float64", [True, False])
def test_tracing_under_strict_promotion(is_float64):
    curve = cevjax.Curve([0.5, 2], [0.03, 0.05])
    option = cevjax.Option([[90], [110]], [0.5, 1, 2], "put", ["american", "european", "bermudan"], [0.25])

    def everything(sigma):
        model = cevjax.CEV(100, sigma, [-1, 0, 1], curve, [[0], [0.01]], dividends=[(0.7, 1)])
        prices = cevjax.greeks(option, model).price
        return cevjax.implied_sigma(
            option, model, prices, "boundary-integral"
        ).sigma, cevjax.exercise_boundary(option, model, [0, 0.1], "closed-form")

    with (
        float32() if not is_float64 else jax.numpy_rank_promotion("raise"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert jax.jit(everything).lower(0.2).out_info[1].shape == (2, 3, 2)
