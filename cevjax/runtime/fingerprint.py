"""The name of a kernel on disk: a digest of all that its machine code depends on."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from functools import cache
from importlib import resources
from importlib.metadata import version
from importlib.resources.abc import Traversable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

import cevjax

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy", "scipy")
_IDLE_SETTINGS = ("cache", "traceback", "_log", "default_device")  # parts of names; these change no code
_PROCESSOR_KEYS = ("model name", "flags", "Features", "CPU part")


class _ForeignCode(Exception):
    """A part depends on code outside this package, which could change without changing the digest."""


def fingerprint(*parts: Any) -> str | None:
    """Of the parts, our source, the libraries, JAX's settings and processor; or None if none is safe."""
    settings = [
        item for item in sorted(jax.config.values.items()) if not any(x in item[0] for x in _IDLE_SETTINGS)
    ]
    with suppress(_ForeignCode, OSError, ImportError):
        if source := _own_digest():
            whole = _described(parts), source, settings, os.environ.get("XLA_FLAGS"), _machine()
            return hashlib.sha256(repr(whole).encode()).hexdigest()
    return None


def _described(value: Any) -> Any:
    """`value` in plain types, whose `repr` is the same in every process."""
    if isinstance(value, IntEnum):  # it equals its number, and so must name the same kernel
        return int(value)
    if value is None or isinstance(value, int | float | str | range | np.dtype | np.generic):
        return value
    if type(value) in (tuple, list):
        return tuple(map(_described, value))
    if type(value) is dict:
        return _described(list(value.items()))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.unflatten([0] * value.num_leaves))
    if isinstance(value, type | FunctionType):
        is_local = "<" in value.__qualname__  # a closure or a lambda
        if not is_local and value.__module__.partition(".")[0] in ("cevjax", *_LIBRARIES):
            return value.__module__, value.__qualname__
    elif isinstance(value, tuple):
        return _described((type(value), *value))
    elif dataclasses.is_dataclass(value):
        return _described((type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))))
    raise _ForeignCode


@cache
def _machine() -> tuple:
    return *map(version, _LIBRARIES), sys.version, sys.platform, platform.machine(), _processor()


def _processor() -> Any:
    """Its model and instruction sets, or else the machine's name."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if lines := [line for line in first.splitlines() if line.startswith(_PROCESSOR_KEYS)]:
            return lines
    return platform.node(), platform.processor()


@cache
def _own_digest() -> str | None:
    return source_digest(resources.files(cevjax), cevjax._IMPORTED_AT)


def source_digest(package: Traversable, imported_at: float) -> str | None:
    """Of the source, zipped or not. None if there is none, or if it changed after the import."""
    files = list(_source_files(package))
    on_disk = [Path(str(getattr(getattr(file, "root", None), "filename", file))) for file in files]
    if not files or max(path.stat().st_mtime for path in on_disk) > imported_at:
        return None
    return hashlib.sha256(b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)).hexdigest()


def _source_files(folder: Traversable) -> Iterator[Traversable]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _source_files(entry)
        elif entry.name.endswith(".py"):
            yield entry
