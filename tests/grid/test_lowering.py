"""The grid as an accelerator and a strict JAX get it."""

import re

import jax
import numpy as np
import pytest

import cevjax
from cevjax.numerics import recurrences
from cevjax.pricing.batch import batch_of
from cevjax.runtime.inputs import Inputs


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


def test_on_cuda_no_loop_runs_over_rows_and_only_blocks_branch():
    price = jax.jit(lambda contracts: cevjax.FixedGrid().value(contracts).price)
    text = jax.export.export(price, platforms=["cuda"])(chunk(MODELS["cev"])).mlir_module()
    assert text.count("stablehlo.while") == 4  # blocks, steps, stages, and the search of a dividend's cells
    assert len(re.findall(r"stablehlo\.case", text)) <= 2 + 3  # a block and its event; the platform's choices


def test_an_accelerators_recurrences_are_a_cpus():
    offset, factor, floor, own = np.random.default_rng(0).uniform(0.1, 1, (4, 37, 3))
    weights = own, 1e12 * offset**20, 1e12 * factor**20
    for maps, apply, compose in (
        ((offset, factor), recurrences._affine, recurrences._compose_affine),
        ((offset - 0.5, factor, floor), recurrences._floored, recurrences._compose_floored),
    ):
        halves = jax.jit(recurrences.by_halves, static_argnums=(0, 1, 3))(apply, compose, maps, False)
        np.testing.assert_allclose(halves, recurrences.by_rows(apply, maps, False), rtol=1e-12)
    np.testing.assert_allclose(
        jax.jit(recurrences._slack_by_halves)(weights), recurrences.slack(*weights), rtol=1e-12
    )
