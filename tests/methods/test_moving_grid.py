"""The moving grid by name, against values that do not come from it."""

import jax
import numpy as np
import pytest

import cevjax
from cevjax import CEV, MethodUsed, Option, Status
from experiments.accuracy import load, scaled_errors
from experiments.contracts import objects

NAME = "moving-grid"
OPTION = Option(strike=[9, 10, 11.5, 9.5], maturity=[0.5, 0.5, 0.5, 2], kind=["put", "put", "put", "call"])
MARKET = {"spot": 10.0, "sigma": 0.2, "alpha": -1 / 3, "rate": 0.05, "dividend_yield": [0, 0, 0, 0.07]}


def model(**changes):
    return CEV(**MARKET | changes, reference_spot=10.0)


def test_the_papers_first_example():
    solution = cevjax.solve(Option([9, 10, 11], 0.5), model(dividend_yield=0), NAME)
    assert (solution.method == MethodUsed.MOVING_GRID).all()
    assert np.asarray(solution.price) == pytest.approx([0.138452797, 0.464926981, 1.089434387], abs=1e-6)
    assert np.asarray(solution.boundary) == pytest.approx([7.43681, 8.33947, 9.24673], abs=1e-4)


def test_everyday_contracts_match_the_reference_table():
    table, *_ = load("core")
    solution = cevjax.solve(*objects(table), NAME)
    is_solved = np.asarray(solution.status) == Status.OK
    assert is_solved.mean() > 0.95
    assert scaled_errors(table, "price", solution.price)[is_solved].max() < 1e-5
    assert scaled_errors(table, "delta", solution.delta)[is_solved].max() < 1e-3


def test_a_boundary_that_runs_into_zero_gives_no_number():
    solution = cevjax.solve(Option(10, [0.5, 3]), model(sigma=[0.2, 0.28], alpha=-2, dividend_yield=0), NAME)
    assert solution.status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    assert np.isnan(solution.price).tolist() == [False, True]


def test_the_boundary_over_time_is_that_of_shorter_contracts():
    boundary = cevjax.exercise_boundary(Option(10, 0.5), model(dividend_yield=0), [0, 0.3, 0.5], NAME)
    shorter = cevjax.solve(Option(10, [0.5, 0.2]), model(dividend_yield=0), NAME).boundary
    assert np.asarray(boundary) == pytest.approx([*shorter.tolist(), 10], abs=1e-6)


def test_vmap_gives_what_a_batch_does():
    sigmas = np.array([0.2, 0.3])
    mapped = jax.vmap(lambda sigma: cevjax.price(OPTION, model(sigma=sigma), NAME))(sigmas)
    assert mapped.tolist() == cevjax.price(OPTION, model(sigma=sigmas[:, None]), NAME).tolist()


@pytest.mark.slow
def test_first_and_second_derivatives_match_bumps():
    def extended(**changes):
        return cevjax.greeks(OPTION, model(**changes), NAME, extended=True)

    def bumped(field, result, step=2e-4):
        up, down = (extended(**{field: np.add(MARKET[field], sign * step)}) for sign in (1, -1))
        return np.asarray(getattr(up, result) - getattr(down, result)) / (2 * step)

    greeks = extended()
    for greek, (field, result) in {
        "vega": ("sigma", "price"),
        "rho": ("rate", "price"),
        "dalpha": ("alpha", "price"),
        "dividend_rho": ("dividend_yield", "price"),
        "vanna": ("sigma", "delta"),
        "volga": ("sigma", "vega"),
        "charm": ("spot", "theta"),
    }.items():
        assert np.asarray(getattr(greeks, greek)) == pytest.approx(
            bumped(field, result), rel=2e-3, abs=1e-5
        ), greek


@pytest.mark.slow
def test_unfused_and_under_strict_promotion_it_gives_the_same(monkeypatch):
    fused, asked = np.asarray(cevjax.price(OPTION, model(), NAME)), []

    def cannot_fuse():
        asked.append(True)
        return False

    monkeypatch.setattr("cevjax.numerics.fusion.can_fuse", cannot_fuse)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        lowered = jax.jit(lambda sigma: cevjax.price(OPTION, model(sigma=sigma), NAME)).lower(0.2)
    assert asked and "xla_cpu_small_call" not in lowered.as_text()
    assert np.asarray(lowered.compile()(0.2)) == pytest.approx(fused, abs=1e-10)
