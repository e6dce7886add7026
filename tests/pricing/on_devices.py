"""Prices a book, and takes a calibration gradient, on two CPU devices. Prints the results as JSON.

With no arguments both devices are in this process. With a port and a rank, each of two processes has one.
"""

import json
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cevjax
from cevjax.runtime import placement
from cevjax.runtime.kernel import Kernel
from cevjax.runtime.threads import run_tasks

STRIKES = np.linspace(80, 120, 6)
QUOTES = np.maximum(STRIKES - 100, 0) + 5
PARAMETERS = np.array([0.25, -1.0])


def objects(parameters, strikes):
    return cevjax.Option(strikes, 0.5, exercise="european"), cevjax.CEV(
        100, parameters[0], parameters[1], 0.05
    )


def prices(strikes):
    return cevjax.price(*objects(PARAMETERS, strikes), "closed-form")


def loss(parameters, strikes, quotes):
    return cevjax.calibration_loss(*objects(parameters, strikes), quotes, method="closed-form")


def plain_results(strikes=STRIKES, quotes=QUOTES):
    return {
        "prices": prices(strikes).tolist(),
        "gradient": jax.grad(loss)(PARAMETERS, strikes, quotes).tolist(),
    }


def is_split(lowered):
    return "manual_computation" in lowered.as_text()


def main(port=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    if port is None:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=60
        )
    results, splits = [], []
    for axis_type in (AxisType.Auto, AxisType.Explicit)[: 1 if port else 2]:
        mesh = jax.make_mesh((2,), ("contracts",), axis_types=(axis_type,))
        split, whole = NamedSharding(mesh, PartitionSpec("contracts")), NamedSharding(mesh, PartitionSpec())
        strikes, quotes = (
            jax.make_array_from_callback(x.shape, split, x.__getitem__) for x in (STRIKES, QUOTES)
        )
        lowered = jax.jit(
            lambda *given: (prices(given[1]), jax.grad(loss)(*given)), out_shardings=whole
        ).lower(PARAMETERS, strikes, quotes)
        compiled = lowered.compile()(PARAMETERS, strikes, quotes)
        results.append({"prices": compiled[0].tolist(), "gradient": compiled[1].tolist()})
        splits += [is_split(lowered), prices(strikes).sharding.is_equivalent_to(split, 1)]
        if port is None:
            with jax.set_mesh(mesh):
                results.append(plain_results(strikes, quotes))
            placed = jax.jit(prices, in_shardings=split)
            splits += [is_split(placed.lower(STRIKES)), placed(STRIKES).sharding.is_equivalent_to(split, 1)]
    if port is None:
        second = jax.devices()[1]
        with jax.default_device(second):
            where = run_tasks([lambda: Kernel(jax.lax.neg)(1.0).devices()] * 2)
            splits += [where == [{second}] * 2, prices(STRIKES).devices() == {second}]
        splits.append(prices(jax.device_put(STRIKES, second)).devices() == {second})
        placement.is_on_cpu = lambda leaves: False  # the accelerators' path
        results.append(plain_results())
        splits.append(prices(strikes).sharding.is_equivalent_to(split, 1))
    print(json.dumps({"devices": jax.device_count(), "splits": splits, "results": results}))


if __name__ == "__main__":
    main(*sys.argv[1:])
