"""Sets JAX up for a command: double precision, and a compilation cache that lasts between runs."""

import gc
import glob
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

# JAX reports a cache failure only as a warning, and then compiles as if it had no cache.
_CACHE_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@contextmanager
def _healing(folder: str | None) -> Iterator[None]:
    """Silence cache failures, and delete the entries concerned, which JAX would never overwrite."""
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (failure := re.match(_CACHE_FAILURE, str(message))):
            show_others(message, *details, **more)
        elif folder and failure[1] == "reading":
            for entry in Path(folder).glob(f"{glob.escape(failure[2])}-*-cache"):
                with suppress(OSError):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", message=_CACHE_FAILURE)
        warnings.showwarning = show
        yield


@contextmanager
def jax_session() -> Iterator[None]:
    """Configure JAX for the block, and restore its settings afterwards."""
    with _rare_collection(), _configured():
        yield


@contextmanager
def _rare_collection() -> Iterator[None]:
    """Importing and tracing make millions of lasting objects, which the collector would scan in vain."""
    thresholds = gc.get_threshold()
    gc.set_threshold(500_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _configured() -> Iterator[None]:
    import jax

    from cevjax.runtime.cache import configure, enable_cache

    names = (
        "compilation_cache_dir",
        "persistent_cache_min_compile_time_secs",
        "enable_x64",
        "traceback_in_locations_limit",
    )
    earlier = {f"jax_{name}": getattr(jax.config, f"jax_{name}") for name in names}
    # Source locations slow every lowering.
    configure(
        {"jax_enable_x64": True, "jax_traceback_in_locations_limit": 0, "jax_compilation_cache_dir": None}
    )
    folder = None
    with suppress(OSError):
        folder = enable_cache()
    try:
        with _healing(folder):
            yield
    finally:
        configure(earlier)
