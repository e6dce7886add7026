import jax
import numpy as np
import pytest

import cevjax
from cevjax import MethodUsed, Status
from cevjax.pricing.verbs import compile_price_slopes, price_slopes
from cevjax.runtime import kernel
from experiments.contracts import everyday, objects


def test_each_contract_gets_the_cheapest_method_that_is_right():
    option = cevjax.Option(100, [0, 1, 1, 1, 1], ["put", "call", "put", "put", "put"])
    model = cevjax.CEV(100, 0.2, [0, 0, 0, -9, 0], 0.05, dividends=cevjax.Dividends(0.5, [[0]] * 4 + [[1]]))
    labels = MethodUsed.labels(cevjax.solve(option, model).method)
    assert labels.tolist() == ["limit", "closed_form", "boundary_integral", "boundary_integral", "fixed_grid"]


def test_what_the_boundary_integral_cannot_vouch_for_fails_alone_and_is_retried():
    option, model = cevjax.Option(100, [1, 10]), cevjax.CEV(100, 0.2, 0, 0.08)
    named = cevjax.solve(option, model, "boundary-integral")
    assert named.status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    assert np.isnan([named.price[1], named.delta[1], named.boundary[1]]).all()
    default = cevjax.solve(option, model)
    assert default.method.tolist() == [MethodUsed.BOUNDARY_INTEGRAL, MethodUsed.FIXED_GRID]
    assert default.price[0] == named.price[0] and default.price[1] > default.price[0]


def test_a_named_method_outside_its_domain_says_so():
    option, model = cevjax.Option(100, 1, exercise=["european", "american"]), cevjax.CEV(100, 0.2, 0, 0.05)
    assert cevjax.solve(option, model, "closed-form").status.tolist() == [Status.OK, Status.OUTSIDE_DOMAIN]
    with pytest.warns(
        RuntimeWarning, match="1 of 2 results are NaN; the first at position 1: outside the domain"
    ):
        assert np.isnan(cevjax.price(option, model, "closed-form")[1])


@pytest.mark.slow
def test_prices_and_greeks_are_continuous_where_the_method_changes():
    low, high = 1, 10
    for _ in range(8):
        points = np.linspace(low, high, 16)
        result = cevjax.greeks(cevjax.Option(100, points), cevjax.CEV(100, 0.2, -0.5, 0.08))
        switch = np.argmax(np.asarray(result.method) == MethodUsed.FIXED_GRID)
        low, high = points[switch - 1 : switch + 1]
    assert result.method[switch - 1] == MethodUsed.BOUNDARY_INTEGRAL
    for name, tolerance in {"price": 5e-4, "delta": 2e-4, "vega": 3e-2, "rho": 1e-1, "dalpha": 1e-2}.items():
        assert abs(np.diff(getattr(result, name))[switch - 1]) < tolerance, name


def test_a_batch_equals_a_loop():
    book = everyday(40)
    batch = cevjax.price(*objects(book))
    loop = [cevjax.price(*objects(book.iloc[[i]]))[0] for i in range(len(book))]
    np.testing.assert_allclose(batch, loop, atol=100 * 1e-13, rtol=0, equal_nan=False)


def test_a_scalar_call_equals_a_batch():
    model = cevjax.CEV(10, 0.2, -1 / 3, 0.05)
    alone, batch = (cevjax.price(cevjax.Option(strike, 0.5), model) for strike in (10, [10, 11]))
    assert alone.shape == () and abs(alone - batch[0]) < 1e-13


@pytest.fixture
def compiled(monkeypatch):
    """The kernels that are compiled or loaded from now on."""
    keys, provide = [], kernel._provide
    monkeypatch.setattr(kernel, "_provide", lambda key, code: (keys.append(key), provide(key, code)))
    return keys


def test_a_new_batch_size_compiles_nothing(compiled):
    cevjax.solve(*objects(everyday(700)))
    compiled.clear()
    for size in (1, 37, 300):
        cevjax.solve(*objects(everyday(700).head(size)))
    assert not compiled


def test_schedules_that_a_method_never_reads_compile_nothing_for_it(compiled):
    plain = cevjax.greeks(cevjax.Option(100, 1, "call"), cevjax.CEV(100, 0.2, 0, 0.05))
    compiled.clear()
    late = cevjax.CEV(100, 0.2, 0, 0.05, dividends=[(2, 1.0), (3, "2%")])
    result = cevjax.greeks(cevjax.Option(100, 1, "call", "bermudan", [0.5]), late)
    assert not compiled and result.to_frame().equals(plain.to_frame())


def test_derivatives_in_other_fields_compile_nothing_and_agree(compiled):
    option, model = cevjax.Option(104, 0.8, exercise="european"), cevjax.CEV(100, 0.25, -0.7, 0.05)
    greeks = cevjax.greeks(option, model)
    compiled.clear()
    vega = jax.grad(lambda sigma: cevjax.price(option, cevjax.CEV(100, sigma, -0.7, 0.05)))(0.25)
    every = jax.grad(lambda model: cevjax.price(option, model))(model)
    assert not compiled
    found, wanted = [vega, every.sigma, every.rate], [greeks.vega, greeks.vega, greeks.rho]
    np.testing.assert_allclose(found, wanted, rtol=1e-12, equal_nan=False)


def test_compiling_ahead_starts_the_kernels_that_the_call_then_uses(compiled, monkeypatch):
    monkeypatch.setattr(kernel, "_kept", type(kernel._kept)())
    option, model = cevjax.Option(104, 0.8, exercise="european"), cevjax.CEV(100, 0.25, -0.7, 0.05)
    compile_price_slopes(option, model)
    started = list(kernel._kept)
    assert price_slopes(option, model).status == 0
    assert len(started) == 1 and compiled == started


def test_a_new_model_compiles_only_the_stage_that_it_reaches(compiled):
    cevjax.price(cevjax.Option(1, [0]), cevjax.LocalVolatility(1, lambda t, s: 0.123, 0))
    assert len(compiled) == 1


def test_the_stages_that_some_contract_must_reach_compile_side_by_side(monkeypatch):
    ahead = []
    monkeypatch.setattr(
        kernel.Kernel, "prepare", lambda self, *_: ahead.append(self._identity[1].method.code)
    )
    option = cevjax.Option(100, 1, exercise=["european", "american"])
    cevjax.price(option, cevjax.CEV(100, 0.2, 0, 0.05))
    assert ahead == [MethodUsed.BOUNDARY_INTEGRAL]


def test_a_book_of_several_slabs_keeps_its_order_and_shows_progress(capsys):
    strikes = np.linspace(50, 150, 70_000)
    prices = cevjax.price(cevjax.Option(strikes, 0), cevjax.CEV(100, 0.2, 0, 0.05), progress=True)
    np.testing.assert_allclose(prices, np.maximum(strikes - 100, 0), atol=1e-12)
    assert "100%" in capsys.readouterr().err


class TestBoundary:
    option, model = cevjax.Option([9, 10, 11], 0.5), cevjax.CEV(10, 0.2, -1 / 3, 0.05)

    @pytest.mark.parametrize(("method", "tolerance"), [("auto", 1e-5), ("fixed-grid", 1e-3)])
    def test_runs_from_today_to_the_strike(self, method, tolerance):
        boundary = cevjax.exercise_boundary(self.option, self.model, [0, 0.2, 0.4, 0.5, 0.6], method)
        np.testing.assert_allclose(boundary[:, 0], [7.43681, 8.33947, 9.24673], rtol=tolerance)
        np.testing.assert_allclose(boundary[:, 3], [9, 10, 11])
        assert (np.diff(boundary[:, :4]) > 0).all() and np.isnan(boundary[:, 4]).all()

    def test_a_call_is_exercised_only_just_before_a_dividend(self):
        model = cevjax.CEV(100, 0.2, 0, 0.05, dividends=[(0.5, 5)])
        boundary = cevjax.exercise_boundary(cevjax.Option(100, 1, "call"), model, [0.2, 0.5, 0.7])
        assert np.isinf(boundary[::2]).all()
        held = cevjax.price(cevjax.Option(100, 0.5, "call"), cevjax.CEV(boundary[1] - 5, 0.2, 0, 0.05))
        assert abs(held - (boundary[1] - 100)) < 0.01
