"""Functions compiled ahead of their first call, so that the code can be kept on disk and freed."""

import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from contextlib import nullcontext, suppress
from pathlib import Path
from threading import Lock, Thread
from typing import Any, NamedTuple

import jax
import numpy as np

from cevjax.core.fields import float64_enabled, has_float64
from cevjax.runtime import cache
from cevjax.runtime.fingerprint import fingerprint
from cevjax.runtime.notice import compiling
from cevjax.runtime.placement import default_device

MOST_KERNELS = 64  # in memory, where a large one takes 25 MB
# A kernel holds hundreds of memory maps. Linux allows 65,530, and past that the compiler crashes.
_MOST_MAPS = 40_000
_FEW_KERNELS = 16  # these stay even so, since the maps may not be ours
# Our threads fill the cores, and handing half of a small loop to another costs more than the loop.
_ONE_THREAD: dict[str, str | bool] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_POLL = 0.2  # seconds; on Windows, Ctrl-C does not end a wait that has no timeout


class Kernel:
    """`function(*settings, *arguments)`, compiled in float64 for the calling thread's default device.

    The settings are static and hashable. The arguments are any pytrees of arrays, and each set of shapes
    compiles once, however many threads ask. Kernels of the same function and settings share their code.
    It is also kept on disk, unless the function is a closure or any part comes from outside the package.
    """

    def __init__(self, function: Callable[..., Any], *settings: Hashable) -> None:
        self._identity: tuple[Any, ...] = (function, *settings)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._identity == other._identity

    def __call__(self, *arguments: Any) -> Any:
        code, leaves = self._code(arguments)
        if not code.done():
            with compiling():
                while not wait([code], _POLL).done:
                    pass
        with nullcontext() if has_float64() else float64_enabled():
            return code.result()(*leaves)

    def prepare(self, *arguments: Any) -> bool:
        """Start to compile or load the code for such arguments, and do not wait. True if it is ready."""
        return self._code(arguments)[0].done()

    def _code(self, arguments: tuple) -> tuple[Future, list[Any]]:
        given, structure = jax.tree.flatten(arguments)
        leaves = [leaf if isinstance(leaf, np.ndarray | jax.Array) else np.asarray(leaf) for leaf in given]
        key = _Key(self, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), default_device())
        with _lock:
            if (code := _kept.get(key)) is None:
                _make_room()
                code = _kept[key] = Future()
                # A new thread is outside the caller's transformations, and leaves it open to Ctrl-C.
                Thread(target=_provide, args=(key, code), name="cevjax-compiler").start()
            else:
                _kept.move_to_end(key)
        return code, leaves


class _Key(NamedTuple):
    kernel: Kernel
    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]
    device: Any


_kept: OrderedDict[_Key, Future] = OrderedDict()  # the most recently used last
_lock = Lock()


def _make_room() -> None:
    while len(_kept) >= MOST_KERNELS or (len(_kept) > _FEW_KERNELS and _memory_maps() > _MOST_MAPS):
        _kept.popitem(last=False)


def _memory_maps() -> int:
    with suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0


def _provide(key: _Key, code: Future) -> None:
    try:
        with float64_enabled(), jax.default_device(key.device):
            code.set_result(_loaded_or_compiled(key))
    except BaseException as error:
        with _lock:
            _kept.pop(key, None)
        code.set_exception(error)


def _loaded_or_compiled(key: _Key) -> Any:
    function, *settings = key.kernel._identity
    is_storable = key.device.platform == "cpu" and cache.cache_folder() is not None
    name = fingerprint(function, settings, key.structure, key.types, key.device.id) if is_storable else None
    if name and (found := cache.load(name, key.device)):
        return found
    if not (name and cache.is_writable()):
        return _compiled(key, "cevjax_kernel")
    with cache.turn(name):
        if (found := cache.load(name, key.device)) is None:
            # Code that comes from JAX's persistent cache loses its machine code when it is stored again.
            # A name that no other program has keeps it from being found there.
            found = _compiled(key, f"cevjax_{uuid.uuid4().hex}")
            cache.store(name, found)
    return found


def _compiled(key: _Key, program_name: str) -> Any:
    function, *settings = key.kernel._identity

    # JAX's own caches refer to this function weakly, so they keep nothing once it is gone.
    def flat(*leaves: Any) -> Any:
        return function(*settings, *key.structure.unflatten(leaves))

    flat.__name__ = program_name
    lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*each) for each in key.types))
    return lowered.compile(compiler_options=_ONE_THREAD if key.device.platform == "cpu" else None)
