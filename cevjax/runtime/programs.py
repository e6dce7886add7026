"""Traced programs kept on disk by `jax.export`, so that a later process need not trace them again.

JAX's own cache finds compiled code by its program, and tracing that is half of a short command's time.
"""

import hashlib
import os
import platform
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from importlib.metadata import version
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import export

import cevjax
from cevjax.runtime.inputs import Layout

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "numpy")
_CHECKSUM = hashlib.sha256().digest_size


class _ForeignCode(Exception):
    """The program depends on code that is not in this package, so no key could vouch for it."""


def stored(function: Callable, identity: Any, arguments: tuple, folder: Path) -> Callable:
    """`function`, from the folder if it is there. `identity` holds everything that it closes over."""
    if (source := _own_digest()) is None:
        return function
    try:
        parts = source, _described(identity), jax.tree.map(jax.typeof, arguments), _environment()
    except _ForeignCode:
        return function
    path = folder / f"cevjax-{hashlib.sha256(str(parts).encode()).hexdigest()}.program"
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
            return export.deserialize(bytearray(data[_CHECKSUM:])).call
    data = bytes(export.export(jax.jit(function), platforms=["cpu"])(*arguments).serialize())
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as draft:
            draft.write(hashlib.sha256(data).digest() + data)
        os.replace(draft.name, path)
    return export.deserialize(bytearray(data)).call


def _described(value: Any) -> Any:
    if isinstance(value, Layout):
        model = value.contracts([np.zeros(())] * len(value.slots)).model
        if any(map(callable, vars(model).values())):
            raise _ForeignCode
        return _described(type(model)), str(value.structure), value.slots
    if isinstance(value, eqx.Module):
        return _described(type(value)), _described(tuple(vars(value).items()))
    if isinstance(value, tuple):
        return tuple(map(_described, value))
    if callable(value):
        if not value.__module__.startswith("cevjax."):
            raise _ForeignCode
        return value.__module__, value.__qualname__
    return value


def _environment() -> Any:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    return sorted(settings.items()), _versions()


@cache
def _versions() -> list[str]:
    return [*map(version, _LIBRARIES), platform.machine()]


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
