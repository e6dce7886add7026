import json
import re
import socket
import subprocess
import sys
from functools import partial

import jax
import jax.export
import numpy as np
import pytest

import cevjax
from cevjax.pricing import devices
from cevjax.pricing.batch import batch_of
from cevjax.pricing.inputs import Inputs
from cevjax.pricing.request import Request
from cevjax.pricing.stage import Job
from cevjax.runtime import chunks, placement
from experiments.contracts import everyday, objects
from tests.pricing import on_devices


def run_all(*argument_lists):
    commands = [[sys.executable, on_devices.__file__, *arguments] for arguments in argument_lists]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_matches_one_device(report):
    assert report["devices"] == 2 and all(report["splits"]), report["splits"]
    for result in report["results"]:
        for name, expected in on_devices.plain_results().items():
            np.testing.assert_allclose(result[name], expected, rtol=1e-8, equal_nan=False)


@pytest.mark.slow
def test_two_devices_in_one_process():
    assert_matches_one_device(run_all([])[0])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for report in run_all([port, "0"], [port, "1"]):
        assert_matches_one_device(report)


OPTION = cevjax.Option(np.linspace(80, 120, 8), 0.5, exercise=["american", "european"] * 4)  # for every stage


def model(parameters):
    return cevjax.CEV(100, parameters[0], parameters[1], 0.05, dividends=[(0.7, 1.0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda p: cevjax.price(OPTION, model(p)),
        lambda p: cevjax.greeks(OPTION, model(p)).vega,
        jax.grad(lambda p: cevjax.calibration_loss(OPTION, model(p), np.full(8, 5.0))),
    ],
    ids=["price", "greeks", "calibration gradient"],
)
def test_lowers_for_cuda_without_callbacks_or_cpu_calls(function):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(np.array([0.25, -1.0])).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu", text)


def loops_that_depend_on_data(jaxpr):
    inner = [getattr(value, "jaxpr", value) for eqn in jaxpr.eqns for value in jax.tree.leaves(eqn.params)]
    found = [eqn.primitive.name for eqn in jaxpr.eqns if eqn.primitive.name in ("while", "cond")]
    return found + [
        name for each in inner if hasattr(each, "eqns") for name in loops_that_depend_on_data(each)
    ]


@pytest.mark.parametrize("on_cpu", [False, True])
def test_on_an_accelerator_the_default_path_has_static_trip_counts(on_cpu):
    batch = batch_of(OPTION, model([0.25, -1.0]))
    request = Request((cevjax.ClosedForm(), cevjax.BoundaryIntegral()), (0,))
    inputs = Inputs.of(batch.layout, batch.leaves, batch.shape)
    program = jax.make_jaxpr(partial(devices.route_on_devices, request, on_cpu, None))(inputs)
    assert bool(loops_that_depend_on_data(program.jaxpr)) == on_cpu


def test_an_accelerators_chunks_follow_the_batch_the_memory_and_the_dates(monkeypatch):
    def lanes(method, count, memory, option=OPTION):
        monkeypatch.setattr(chunks, "device_memory", lambda: memory)
        batch = batch_of(option, cevjax.CEV(100, 0.2, 0, 0.05))
        column = Inputs.of(batch.layout, batch.leaves, batch.shape).taken([0])
        inputs = column.with_columns(np.broadcast_to(column.columns, (len(column.columns), count)))
        return devices.accelerator_lanes(Job(method, (), False), inputs)

    method = cevjax.BoundaryIntegral()
    assert lanes(method, 100, 2**33) == 100
    small, large = (lanes(method, 10**7, memory) for memory in (2**30, 2**35))
    assert 100 < small < large / 20 and small * method.tuning.bytes_per_lane < 2**30 / 4
    daily = cevjax.Option(100, 2, "put", "bermudan", np.arange(1, 500) / 250)
    assert lanes(cevjax.FixedGrid(), 10**4, 2**33, daily) < lanes(cevjax.FixedGrid(), 10**4, 2**33) / 20


def test_on_an_accelerator_constant_contracts_may_stand_inside_jit(monkeypatch):
    option, plain = cevjax.Option([90, 110], 1, exercise="european"), cevjax.CEV(100, 0.2, 0, 0.05)
    monkeypatch.setattr(placement, "is_on_cpu", lambda leaves: False)

    def scaled(x):
        sigma = cevjax.implied_sigma(option, plain, [2.0, 11.0], "closed-form").sigma
        return x * cevjax.price(option, plain).sum() * sigma

    assert jax.eval_shape(scaled, 2.0).shape == (2,)


@pytest.mark.slow
def test_the_accelerators_path_gives_what_the_hosts_does(monkeypatch):
    book = everyday(150).assign(maturity=lambda book: book.maturity * (book.index > 0))
    dividends = cevjax.Dividends([0.01], (book.index % 50 == 1)[:, None] * 1.0)
    expected = cevjax.solve(*objects(book, dividends))
    monkeypatch.setattr(placement, "is_on_cpu", lambda leaves: False)
    monkeypatch.setattr(chunks, "device_memory", lambda: 2**23)
    result = cevjax.solve(*objects(book, dividends))
    assert result.method.tolist() == expected.method.tolist()
    np.testing.assert_allclose(result.price, expected.price, atol=1e-9, equal_nan=False)
