"""DCU and DCSL through the public verbs and through `trace`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cevjax
from cevjax import CEV, DCSL, DCU, Option, Status
from cevjax.methods.cev.unit_put import UnitPut

COARSE = DCSL(h=0.1)
OPTION = Option(strike=[9, 10, 11], maturity=0.5)
MARKET = {"spot": 10, "sigma": 0.2, "alpha": -1 / 3, "rate": 0.05}
# The paper's first example, by an integral equation and by a fine obstacle grid, which agree.
TRUE_PRICES = [0.138452797, 0.464926981, 1.089434387]
TRUE_BOUNDARIES = [7.43681, 8.33947, 9.24673]


def contract(strike=10, maturity=0.5, kind="put", exercise="american", **changes):
    return Option(strike, maturity, kind, exercise), CEV(**MARKET | changes)


@pytest.mark.parametrize(
    ("method", "price_error", "boundary_error"),
    [
        ("dcsl", 1e-5, 1e-4),
        pytest.param(DCSL(closure="one_sided"), 1e-5, 1e-4, marks=pytest.mark.slow),
        ("dcu", 2e-3, 5e-3),
    ],
    ids=["DCSL", "one-sided", "DCU"],
)
def test_first_example_is_near_the_true_values(method, price_error, boundary_error):
    solution = cevjax.solve(OPTION, CEV(**MARKET), method=method)
    assert np.asarray(solution.price) == pytest.approx(TRUE_PRICES, abs=price_error)
    assert np.asarray(solution.boundary) == pytest.approx(TRUE_BOUNDARIES, abs=boundary_error)


def test_a_put_below_the_boundary_is_worth_its_payoff():
    solution = cevjax.solve(*contract(strike=14), method=COARSE)
    assert np.array([solution.price, solution.delta, solution.gamma]) == pytest.approx([4, -1, 0], abs=1e-12)


def test_steps_and_digits_are_those_of_an_exact_tridiagonal_solve():
    # Recorded with LAPACK's gtsv in place of cyclic reduction.
    solution = cevjax.solve(OPTION, CEV(**MARKET), method=DCSL())
    assert np.asarray(solution.price) == pytest.approx(
        [0.13845677066, 0.46493040929, 1.08944180019], abs=1e-10
    )
    assert solution.accepted_steps.tolist() == [765, 713, 671]
    assert solution.rejected_steps.tolist() == [177, 162, 153]


def test_a_stiff_contract_changes_nothing_for_the_others():
    together = cevjax.solve(*contract([9, 8.75], [0.5, 3], sigma=[0.2, 0.3], alpha=[-1 / 3, -1]), COARSE)
    alone = cevjax.solve(*contract(9), COARSE)
    assert together.accepted_steps[1] > 20 * together.accepted_steps[0]
    assert (together.price[0], together.accepted_steps[0]) == (alone.price, alone.accepted_steps)


def test_the_boundary_over_time_is_that_of_shorter_contracts():
    boundary = cevjax.exercise_boundary(*contract(), [0, 0.3, 0.5], "dcsl")
    shorter = cevjax.solve(*contract(maturity=[0.5, 0.2]), "dcsl").boundary
    assert np.asarray(boundary) == pytest.approx([*shorter.tolist(), 10], abs=1e-6)


def test_vmap_gives_what_a_batch_does():
    def priced(sigma):
        return cevjax.price(*contract(sigma=sigma), COARSE)

    sigmas = np.array([0.2, 0.3])
    assert jax.vmap(priced)(sigmas).tolist() == priced(sigmas).tolist()


@pytest.mark.parametrize(
    "method", [COARSE, pytest.param(DCU(rk4_steps=10), marks=pytest.mark.slow)], ids=["adaptive", "RK4"]
)
def test_solve_has_no_host_callback(method):
    yes = jnp.ones(1, bool)
    assert "callback" not in str(jax.make_jaxpr(method.value_put)(UnitPut(*jnp.ones((6, 1)), yes, ~yes)))


@pytest.mark.parametrize(
    "changes",
    [
        {"rate": 0.0, "dividend_yield": -0.05},
        {"rate": -0.01},
        {"rate": 0.0},
        {"dividend_yield": 0.01},
        {"dividends": {0.25: 0.1}},
        {"kind": "call", "rate": 0.0, "dividend_yield": 0.05},
        {"exercise": "european"},
    ],
    ids=str,
)
def test_contracts_outside_the_domain_are_refused(changes):
    solution = cevjax.solve(*contract(**changes), method=COARSE)
    assert solution.status == Status.OUTSIDE_DOMAIN
    assert np.isnan(solution.price)
    with pytest.raises(ValueError, match="covers only American puts"):
        COARSE.trace(*contract(**changes))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"maturity": 0.002}, "too coarse"),
        ({"sigma": 0.02, "rate": 0.2, "maturity": 5}, "too coarse"),
        ({"strike": 0.4, "alpha": 0}, "beyond the grid"),
        ({"sigma": 0.6, "alpha": 0.3, "maturity": 3}, "worth something at the far end"),
    ],
    ids=str,
)
def test_an_untrustworthy_solve_gives_no_number(changes, cause):
    solution = cevjax.solve(*contract(**changes), method=COARSE)
    assert solution.status == Status.NOT_CONVERGED
    assert np.isnan(solution.price)
    with pytest.raises(RuntimeError, match=cause):
        COARSE.trace(*contract(**changes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "cause"),
    [(DCSL(max_steps=20), "ran out of steps"), (DCSL(0.05, (1, 2, 3, 4), rk4_steps=4000), "blew up")],
)
def test_too_few_steps_are_reported(method, cause):
    with pytest.raises(RuntimeError, match=cause):
        method.trace(*contract(maturity=30))


def test_trace_is_the_solve_in_its_documented_units():
    # A dividend after expiry and a reference spot of its own must not disturb it.
    option, model = contract(reference_spot=12, dividends={0.75: 1.0})
    trace, solution = COARSE.trace(option, model), cevjax.solve(*contract(reference_spot=12), method=COARSE)
    assert (len(trace.times), trace.rejected_steps) == (solution.accepted_steps, solution.rejected_steps)
    assert trace.step_sizes.sum() == pytest.approx(0.5)
    assert trace.boundary[[0, -1]] == pytest.approx([10, float(solution.boundary)], rel=1e-5)
    assert trace.x[:10] == pytest.approx([*np.arange(9) * 0.025, 0.3])
    assert trace.x[-1] == pytest.approx(3)
    assert 10 * np.array([trace.u[0], trace.w[0]]) == pytest.approx([10, 0] - trace.boundary[-1])

    node = 6
    level = trace.boundary[-1] * np.exp(trace.x[node])
    moved = cevjax.solve(*contract(spot=level, reference_spot=12), method=COARSE)
    assert 10 * trace.u[node] == pytest.approx(float(moved.price), abs=1e-5)
    assert 10 * trace.w[node] == pytest.approx(float(moved.delta * level), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"strike": [9, 10]}, "single contract"), ({"maturity": 0}, "positive maturity")],
)
def test_trace_refuses_what_is_not_one_solve(changes, message):
    with pytest.raises(ValueError, match=message):
        COARSE.trace(*contract(**changes))


def test_trace_says_that_it_cannot_be_jitted():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(COARSE.trace)(*contract())


def test_trace_refuses_other_models():
    with pytest.raises(TypeError, match="takes a CEV model"):
        COARSE.trace(Option(10, 0.5), cevjax.LocalVolatility(10, lambda time, level: 0.2, 0.05))


@pytest.mark.slow
def test_float64_need_not_be_enabled():
    program = """
import jax, cevjax
arguments = cevjax.Option(10.0, 0.5), cevjax.CEV(10.0, 0.2, -1 / 3, 0.05)
print(cevjax.price(*arguments, "dcsl"), cevjax.DCSL().trace(*arguments).boundary[-1])
assert not jax.config.jax_enable_x64
"""
    price, boundary = map(float, subprocess.check_output([sys.executable, "-c", program]).split())
    assert (price, boundary) == pytest.approx((0.4649304, 8.3394337), abs=1e-7)
