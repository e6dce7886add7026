"""Keeps compiled code between processes."""

import os
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_ENABLED: set[str] = set()  # the folders that were asked for, and not just inherited from JAX's settings


def cache_folder() -> str | None:
    """Where compiled code is kept by default; None if the user has turned that off with an empty name."""
    import platformdirs

    for variable in ("CEVJAX_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        if variable in os.environ:
            return os.path.expanduser(os.environ[variable]) or None
    return platformdirs.user_cache_dir("cevjax", appauthor=False)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> str | None:
    """Keep compiled code on disk, so that later processes skip most of the first call's wait.

    This turns on JAX's own persistent cache, for the whole process, and keeps cevjax's traced programs
    beside it. Another version of cevjax or JAX, or another JAX setting, gets entries of its own.

    Args:
        folder: By default the command line's: `CEVJAX_CACHE_DIR`, or else the user's cache folder.

    Returns:
        The folder, or None if an empty `CEVJAX_CACHE_DIR` turns the cache off.
    """
    chosen = cache_folder() if folder is None else os.path.expanduser(folder)
    if chosen and "://" not in chosen:
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)  # private: it holds executable code
        _ENABLED.add(chosen)
    configure({"jax_compilation_cache_dir": chosen, "jax_persistent_cache_min_compile_time_secs": 0})
    return chosen


def program_folder() -> Path | None:
    """Where traced programs are kept, while the cache is on."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    return Path(folder) if folder in _ENABLED and settings["jax_enable_compilation_cache"] else None


def configure(settings: dict[str, Any]) -> None:
    """Update JAX's settings, and have it look at those of its cache again."""
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
