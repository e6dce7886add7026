"""The grid as an accelerator and a strict JAX get it."""

import jax
import numpy as np
import pytest

import cevjax
from cevjax.numerics import recurrences
from cevjax.pricing.batch import batch_of
from cevjax.pricing.inputs import Inputs


def chunk(model):
    batch = batch_of(cevjax.Option([90.0, 110.0], 1.0), model)
    return Inputs.of(batch.layout, batch.leaves, batch.shape).contracts


MARKET = {"dividend_yield": cevjax.Curve([0.5, 1], [0.01, 0.02]), "dividends": [(0.3, 1), (0.6, "2%")]}
MODELS = {
    "cev": cevjax.CEV(100, 0.2, -1, 0.05, **MARKET),
    "drift": cevjax.LocalVolatility(100, lambda t, s: 0.2 + t / s, 0.05, drift=lambda t, s: 100 - s),
    "regimes": cevjax.RegimeSwitchingCEV(100, [0.2, 0.4], -1, 0.05, [[-1, 1], [2, -2]], **MARKET),
}


@pytest.mark.parametrize(("name", "stage"), [("cev", 0), ("drift", 0), ("regimes", 1)])
def test_nothing_is_promoted_silently(name, stage):
    contracts = chunk(MODELS[name])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(cevjax.FixedGrid().stages()[stage].value, contracts).price.shape == (2,)


def test_on_cuda_no_loop_runs_over_the_nodes():
    price = jax.jit(lambda contracts: cevjax.FixedGrid().value(contracts).price)
    cuda, cpu = (
        jax.export.export(price, platforms=[name])(chunk(MODELS["cev"])).mlir_module()
        for name in ("cuda", "cpu")
    )
    # A CPU has one for each of the factorisation, the elimination and the substitution.
    assert cuda.count("stablehlo.while") == cpu.count("stablehlo.while") - 3


@pytest.mark.parametrize("name", ["AFFINE", "FLOORED", "SLACK"])
def test_an_accelerators_recurrences_are_a_cpus(name):
    a, b, c = np.random.default_rng(0).uniform(0.1, 1, (3, 7, 3, 1, 4))
    arrays = {"AFFINE": (a, b[:, :1]), "FLOORED": (a - 0.5, b, c), "SLACK": (a, 1e12 * b**20, 1e12 * c**20)}[
        name
    ]
    settings = {"family": getattr(recurrences, name), "maps": lambda *x: x, "reverse": name == "SLACK"}
    halves = jax.jit(lambda: recurrences.by_halves(*arrays, **settings))()
    np.testing.assert_allclose(halves, recurrences.by_rows(*arrays, **settings), rtol=1e-12)
