"""Compiled kernels on disk. Whatever goes wrong here costs only a compilation."""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_BYTES = 500 * 10**6
_ENTRIES = f"cevjax-{'[0-9a-f]' * 64}.kernel*"  # and drafts and locks that a killed process left
_PATIENCE = 120  # seconds, with another process that is compiling the same kernel
_CHECKSUM = hashlib.sha256().digest_size

_chosen: str | None = None  # by `enable_cache`


def enable_cache(folder: str | os.PathLike[str] | None = None) -> str | None:
    """Keep on disk the programs that you compile with `jax.jit`, as cevjax keeps its own kernels.

    This turns on JAX's persistent cache, for the whole process. That cache has no size limit by default.

    Args:
        folder: For both. By default `CEVJAX_CACHE_DIR`, or else the user's cache folder.

    Returns:
        The folder, or None if an empty `CEVJAX_CACHE_DIR` turns the cache off.
    """
    global _chosen
    chosen = _default_folder() if folder is None else os.path.expanduser(folder)
    if chosen and "://" not in chosen:
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
    _chosen = None if folder is None else chosen
    jax.config.update("jax_compilation_cache_dir", chosen)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()
    return chosen


def _default_folder() -> str | None:
    for variable in ("CEVJAX_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        if variable in os.environ:
            return os.path.expanduser(os.environ[variable]) or None
    return platformdirs.user_cache_dir("cevjax", appauthor=False)


def cache_folder() -> Path | None:
    """Where kernels are kept. None if the cache is off, or is a bucket that only JAX can read."""
    folder = _default_folder() if _chosen is None else _chosen
    return Path(folder) if folder and "://" not in folder else None


def _is_private(status: os.stat_result) -> bool:
    """Loading an entry runs its code, so nobody else may be able to write it. Windows has no such modes."""
    if sys.platform == "win32":
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_writable() -> bool:
    """Whether kernels can be stored. Makes the folder."""
    with suppress(OSError):
        if folder := cache_folder():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return _is_private(folder.stat()) and os.access(folder, os.W_OK)
    return False


def _path(name: str) -> Path:
    if (folder := cache_folder()) is None:
        raise FileNotFoundError("the cache is off")
    return folder / f"cevjax-{name}.kernel"


def _checksum(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()


def load(name: str, device: Any) -> Any:
    """The kernel that was stored under that fingerprint, or None."""
    with suppress(Exception):  # unpickling and XLA's loader raise errors of many kinds
        path = _path(name)
        with path.open("rb") as file:
            if not (_is_private(path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, body = file.read(_CHECKSUM), file.read()
        if checksum == _checksum(name, body):
            with suppress(OSError):
                os.utime(path)  # the least recently used go first
            if b"lapack_" in body:
                # JAX links LAPACK when it first lowers a call to it. Before that, such code would crash.
                jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            code, takes, gives = pickle.loads(body)
            return serialize_executable.deserialize_and_load(code, takes, gives, device.client, [device])
    return None


@contextmanager
def turn(name: str) -> Iterator[None]:
    """Of processes that want one kernel at once, the first compiles it and the others wait to load it."""
    import filelock  # slow to import, and needed only before a compilation

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a timeout too, or a file system without locks
            path = _path(name).with_suffix(".kernel-lock")
            stack.callback(_remove, path)
            stack.enter_context(filelock.FileLock(path, timeout=_PATIENCE))
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def store(name: str, compiled: Any) -> None:
    with suppress(Exception):
        path, body = _path(name), pickle.dumps(serialize_executable.serialize(compiled))
        handle, draft = tempfile.mkstemp(prefix=path.name, dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, body) + body)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    entries, total = [], 0
    for path in folder.glob(_ENTRIES):
        with suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
