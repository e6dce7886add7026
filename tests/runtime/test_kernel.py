"""Kernels in memory, and the wait for one."""

import gc
import io
import signal
import subprocess
import sys
import threading
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cevjax.runtime import kernel, notice
from cevjax.runtime.kernel import Kernel
from cevjax.runtime.threads import run_tasks


def test_each_set_of_shapes_compiles_once_in_float64():
    traces = []

    def scaled(factor, parts):
        traces.append(1)
        return {"sum": factor * (parts["x"] + parts["y"])}

    def call(size):
        return Kernel(scaled, 2)({"x": np.full(size, 1e-12), "y": 1.0})["sum"]

    results = run_tasks([partial(call, size) for size in (3, 3, 4, 3)])
    assert len(traces) == 2 and results[2].tolist() == [2 * (1 + 1e-12)] * 4
    assert jax.jit(lambda x: x * call(3))(1.0).shape == (3,) and len(traces) == 2


def test_an_error_reaches_each_caller():
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            Kernel(divmod, 1, 0)()


def test_the_least_recently_used_are_freed(forget, monkeypatch):
    class Setting:
        pass

    def shifted(setting, x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) + (setting is None), x)

    forget()
    monkeypatch.setattr(kernel, "MOST_KERNELS", 3)
    gc.collect()
    client, settings, favourite = jax.devices()[0].client, weakref.WeakSet(), Setting()
    before = len(client.live_executables())
    for _ in range(8):
        settings.add(setting := Setting())
        Kernel(shifted, setting)(1.0), Kernel(shifted, favourite)(1.0)
    gc.collect()
    assert len(settings) == 2 and len(client.live_executables()) - before <= 3


def test_kernels_are_freed_before_the_memory_maps_run_out(forget, monkeypatch):
    forget()
    monkeypatch.setattr(kernel, "_FEW_KERNELS", 1)
    monkeypatch.setattr(kernel, "_memory_maps", lambda: 15_000 * len(kernel._kept))
    for size in range(6):
        Kernel(jax.lax.neg)(np.ones(size))
    assert len(kernel._kept) == 3


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_line = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.has_line.set()


def test_a_long_wait_shows_one_line_on_a_terminal(monkeypatch):
    monkeypatch.setattr(notice, "_wait", notice._Wait())
    monkeypatch.setattr(notice, "PATIENCE", 0.01)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    for size in (1, 2):
        Kernel(lambda x: x + terminal.has_line.wait(30))(np.ones(size))
    assert terminal.getvalue().count("\n") == 1 and "compiling" in terminal.getvalue()


def test_a_log_gets_no_line(monkeypatch, capsys):
    monkeypatch.setattr(notice, "_wait", notice._Wait())
    monkeypatch.setattr(notice, "PATIENCE", 0.0)
    Kernel(lambda x: x + threading.Event().wait(0.1))(1.0)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform == "win32", reason="signals")
def test_ctrl_c_ends_a_command_whose_compilation_never_would():
    code = """if True:
        import signal, threading, cevjax.cli.main, cevjax.runtime.kernel
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def forever(key):
            print("compiling", flush=True)
            threading.Event().wait()
        cevjax.runtime.kernel._loaded_or_compiled = forever
        cevjax.cli.main.run_and_exit()
    """
    flags = ["--spot=10", "--strike=10", "--maturity=1", "--sigma=0.2", "--alpha=0", "--rate=5%"]
    with subprocess.Popen([sys.executable, "-c", code, "price", *flags], stdout=subprocess.PIPE) as command:
        try:
            assert command.stdout.readline().startswith(b"compiling")
            command.send_signal(signal.SIGINT)
            assert command.wait(60) == 130
        finally:
            command.kill()
